"""The continuous F-transform of a kernel."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, holds, require_choice
from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.modes import is_compiling, is_tracing, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, Points, coordinates
from torchft.domains.grid import Grid
from torchft.domains.laplacian import as_domain
from torchft.kernels import Kernel, Radial, as_kernel
from torchft.kernels.base import KernelLike
from torchft.summation.sums import LEAST_TOL, OnGrid, Scattered, Sums
from torchft.transforms.base import Transform
from torchft.transforms.gram import Gram, NormalizedGram, Side
from torchft.transforms.interpolation import as_target
from torchft.transforms.linear_operator import LinearOperator
from torchft.transforms.shifted import finer_by

_CONVOLVED_FROM = 1024  # points of a grid
_CANCELLING = 0.01  # of the tolerance, for each part of a difference of kernels, which may be far larger than it


class KernelTransform(Transform):
    """The continuous F-transform ``(T f)(p) = Σ_j K(p, q_j) w_j f_j``, in linear memory.

    By default the result is exact to rounding, and takes quadratic time, but for a compact kernel or on a ``Grid``.

    Args:
        kernel: One of ``ft.kernels``, or a function of two sets of points.
        domain: Gives the points ``q`` and their mass ``w``. It may be a tensor of points ``(..., n, d)``.
        normalize: With ``S(p) = Σ_j kernel(p, q_j) w_j``, ``"row"`` divides by ``S(p)``, and ``"symmetric"`` by
            ``√(S(p) S(q))``. For a Gaussian or an exponential that is right at any distance.
        target: The points ``p``. The default is the domain's own.
        mass: Weights ``(..., n)`` for a tensor of points. The default is 1.
        landmarks: Asks for Nyström's approximation on that many of the points, which takes linear time.
        tol: Sums radial kernels in near-linear time, in one to three dimensions. The error is then under
            ``tol · ‖T‖ · ‖f‖``, and for a random signal under ``tol`` of the result.

    Examples:
        >>> from torchft.kernels import Triangular
        >>> KernelTransform(Triangular(2.0), [0.0, 1.0, 2.0], normalize="row")(torch.tensor([0.0, 3.0, 0.0]))
        tensor([1.0000, 1.5000, 1.0000])
    """

    def __init__(
        self,
        kernel: KernelLike,
        domain: DomainLike,
        normalize: str | None = None,
        *,
        target: DomainLike | None = None,
        mass: Array | None = None,
        landmarks: int | None = None,
        tol: float | None = None,
    ) -> None:
        _require_approximation(tol, landmarks)
        require_choice(normalize, "normalize", (None, "row", "symmetric"))
        source = _source_of(domain, mass)
        if landmarks is not None and source.is_batch:
            raise ValueError("landmarks are for one shape at a time, not a batch")
        domains = {"domain": source}
        if target is not None:
            domains["target"] = _target_of(target, source)
        super().__init__(**domains)
        self.kernel = as_kernel(kernel)
        self.normalize = normalize
        self.landmarks = None if landmarks is None else as_count(landmarks, "landmarks", 1, len(source))
        self.tol = tol
        self._plans = Cache(8)

    def summed_to(self) -> float | None:
        return self.tol

    def at(self, points: DomainLike) -> Transform:
        return KernelTransform(
            self.kernel, self.held_domain(), self.normalize, target=points, landmarks=self.landmarks, tol=self.tol
        )

    def end_domains(self) -> tuple[Domain, Domain]:
        source = self.held_domain()
        return source, self.held_domain("target") if self.holds_domain("target") else source

    def cache_inputs(self) -> Inputs | None:
        if (own := self.kernel.cache_inputs()) is None:
            return None
        source, target = self.end_domains()
        others = [] if target is source else target.cache_inputs()
        return [*own, *source.cache_inputs(), *others, (self.normalize, self.landmarks, self._tolerance())]

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        source_domain, target_domain = self.end_domains()
        if self.tol is not None and self.tol < LEAST_TOL[dtype]:
            advice = "use a float64 signal" if dtype == torch.float32 else "leave it out, to be exact"
            raise ValueError(f"tol={self.tol:g} is beyond {dtype}, which reaches {LEAST_TOL[dtype]:g}; {advice}")
        sums = self._sums(source_domain, target_domain)
        if isinstance(sums, OnGrid) and self.normalize is None and (action := self._convolution(sums, dtype)):
            return action
        source = Side.of(source_domain, dtype)
        target = source if target_domain is source_domain else Side.of(target_domain, dtype)
        kernel = self.kernel if self.landmarks is None else self._approximation(source.points)
        gram = Gram(kernel, target, source, sums)
        if self.normalize is not None:
            gram = NormalizedGram(gram, self.normalize, self._cache, self.cache_inputs())
        return LinearOperator(
            lambda x: target.joined(gram.forward(source.laid_out(x))),
            lambda y: source.joined(gram.adjoint(target.laid_out(y))),
            source.given_mass,
            target.given_mass,
            None if source_domain.is_batch else gram.rows,
        )

    def _tolerance(self) -> float | None:
        return None if self.tol is None else max(self.tol * finer_by(), LEAST_TOL[torch.float64])

    def _sums(self, source: Domain, target: Domain) -> Sums:
        """What may sum the kernel faster than pair by pair."""
        is_large = target is source and len(source) >= _CONVOLVED_FROM
        if isinstance(source, Grid) and is_large and not is_tracing():
            return OnGrid(self._plans, source.shape, source.spacing)
        tol = self._tolerance()
        if tol is None:
            return Scattered(self._plans, None, False)

        numbers = self.kernel.named_numbers()
        factors = [value for name, value in numbers if name.endswith("factor")]
        shaping = [value for name, value in numbers if not name.endswith("factor")]
        if not is_compiling() and not all(holds(factor >= 0) for factor in factors):
            tol = max(tol * _CANCELLING, LEAST_TOL[torch.float64])
        needs_slopes = requires_grad(source.points, target.points, *shaping)
        return Scattered(self._plans, tol, needs_slopes)

    def _convolution(self, sums: OnGrid, dtype: torch.dtype) -> LinearOperator | None:
        """The whole action of one radial kernel, which needs neither the grid's points nor their masses of one."""
        grid = self.held_domain()
        like = torch.empty(0, len(sums.shape), dtype=dtype, device=grid.device)
        if not isinstance(self.kernel, Radial) or (form := self.kernel.radial_form(like)) is None:
            return None

        def product(x: Tensor) -> Tensor:
            return sums.product(form, like, like, x, False)

        def rows(index: Tensor) -> Tensor:
            side = Side.of(grid, dtype)
            return Gram(self.kernel, side, side).rows(index)

        mass = like.new_ones(1, 1).expand(len(grid), 1)
        return LinearOperator(product, product, mass, mass, rows)

    def _approximation(self, points: Tensor) -> Kernel:
        order = self._cache.constant(
            "landmarks", [self.landmarks], lambda: spread_out(points.shape[-2], self.landmarks or 1)
        )
        landmarks = points[..., order.to(points.device), :].double()
        self.kernel.require_pointwise(points.double(), landmarks)
        gram = self.kernel(landmarks, landmarks)
        return _Nystrom(
            self.kernel, landmarks, self._cache.get("core", [gram], lambda: torch.linalg.pinv(gram, rtol=1e-11))
        )


def _require_approximation(tol: object, landmarks: int | None) -> None:
    if tol is None:
        return
    if not (isinstance(tol, int | float) and 0 < tol < 1):
        raise ValueError(f"tol must be a number between 0 and 1, or None; got {tol!r}")
    if landmarks is not None:
        raise ValueError("give tol or landmarks, not both: the error of landmarks is not bounded")


def _source_of(domain: DomainLike, mass: Array | None) -> Domain:
    source = as_domain(domain)
    coordinates(source, "a kernel transform")
    if mass is None:
        return source
    if not isinstance(source, Points):
        raise ValueError("mass goes with a tensor of points; a mesh, a cloud or a graph takes its own")
    return Points(source.points, mass)


def _target_of(points: DomainLike, source: Domain) -> Domain:
    target = as_target(points, source)
    if target.is_batch != source.is_batch or len(target.shape_offsets()) != len(source.shape_offsets()):
        raise ValueError("a batch of shapes must be read at a batch of as many")
    return target


def spread_out(total: int, count: int) -> Tensor:
    """A fixed random choice of indices."""
    return torch.randperm(total, device="cpu", generator=torch.Generator().manual_seed(0))[:count]


class _Nystrom(Kernel):
    """``K(x, z) K(z, z)⁺ K(z, y)``, in float64 because the middle factor is badly conditioned."""

    def __init__(self, kernel: Kernel, landmarks: Tensor, core: Tensor) -> None:
        super().__init__()
        self.kernel, self.landmarks, self.core = kernel, landmarks, core

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.kernel(x, self.landmarks) @ self.core @ self.kernel(self.landmarks, y)

    def require_pointwise(self, *arguments: Any, **keywords: Any) -> None:
        """The kernel within has been checked."""

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        if transpose:
            at_landmarks = self.kernel.gram_product(x, self.landmarks, v.double(), transpose=True)
            out = self.kernel.gram_product(self.landmarks, y, self.core.mT @ at_landmarks, transpose=True)
        else:
            at_landmarks = self.kernel.gram_product(self.landmarks, y, v.double())
            out = self.kernel.gram_product(x, self.landmarks, self.core @ at_landmarks)
        return out.to(v.dtype)
