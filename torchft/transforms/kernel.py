"""The continuous F-transform of a kernel."""

from typing import Any

import torch
from torch import Tensor

from torchft._cache import Cache, Inputs
from torchft._checks import as_count, holds, require_choice
from torchft._tracing import tracked
from torchft.domains.base import Domain, Points, coordinates
from torchft.domains.grid import Grid
from torchft.domains.laplacian import as_domain
from torchft.kernels import Kernel, Radial, as_kernel
from torchft.summation.sums import LEAST_TOL, OnGrid, Scattered, Sums
from torchft.transforms.action import Action
from torchft.transforms.base import Transform
from torchft.transforms.gram import Gram, NormalizedGram, Side
from torchft.transforms.interpolation import as_target
from torchft.transforms.shifted import finer_by

_CONVOLVED_FROM = 1024  # points of a grid
_CANCELLING = 0.01  # of the tolerance, for each part of a difference of kernels, which may be far larger than it


class KernelTransform(Transform):
    """``(T f)(p) = Σ_j K(p, q_j) w_j f_j``, in linear memory.

    ``domain`` may be a tensor of points ``(..., n, d)``, with unit ``mass`` unless one is given. The points ``p`` are
    the domain's own, or those of ``target``. With ``S(p) = Σ_j kernel(p, q_j) w_j``, ``normalize="row"`` divides by
    ``S(p)`` and ``"symmetric"`` by ``√(S(p) S(q))``. For a Gaussian or an exponential that is right at any distance.
    ``landmarks`` asks for Nyström's approximation on that many of the points, which takes linear time.

    By default the result is exact to rounding, and takes quadratic time, but for a compact kernel or on a ``Grid``.
    With ``tol``, radial kernels and their sums take near-linear time in one to three dimensions. The error is then
    under ``tol · ‖T‖ · ‖f‖``, and for a random signal under ``tol`` of the result.

    >>> from torchft.kernels import Triangular
    >>> KernelTransform(Triangular(2.0), [0.0, 1.0, 2.0], normalize="row")(torch.tensor([0.0, 3.0, 0.0]))
    tensor([1.0000, 1.5000, 1.0000])
    """

    def __init__(
        self,
        kernel: Any,
        domain: Any,
        normalize: str | None = None,
        *,
        target: Any = None,
        mass: Any = None,
        landmarks: int | None = None,
        tol: float | None = None,
    ) -> None:
        if tol is not None and not (isinstance(tol, int | float) and 0 < tol < 1):
            raise ValueError(f"tol must be a number between 0 and 1, or None; got {tol!r}")
        if tol is not None and landmarks is not None:
            raise ValueError("give tol or landmarks, not both: the error of landmarks is not bounded")
        require_choice(normalize, "normalize", (None, "row", "symmetric"))
        source = as_domain(domain)
        coordinates(source, "a kernel transform")
        if mass is not None:
            if not isinstance(source, Points):
                raise ValueError("mass goes with a tensor of points; a mesh, a cloud or a graph takes its own")
            source = Points(source.points, mass)
        domains = {"domain": source} if target is None else {"domain": source, "target": as_target(target, source)}
        if (
            len({len(end.shape_offsets()) for end in domains.values()}) > 1
            or len({end.is_batch for end in domains.values()}) > 1
        ):
            raise ValueError("a batch of shapes must be read at a batch of as many")
        if landmarks is not None and source.is_batch:
            raise ValueError("landmarks are for one shape at a time, not a batch")
        super().__init__(**domains)
        self.kernel, self.normalize = as_kernel(kernel), normalize
        self.landmarks = None if landmarks is None else as_count(landmarks, "landmarks", 1, len(source))
        self.tol, self._plans = tol, Cache(8)

    def summed_to(self) -> float | None:
        return self.tol

    def at(self, points: Any) -> Transform:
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

    def bind_action(self, dtype: torch.dtype) -> Action:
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
        return Action(
            lambda x: target.joined(gram.forward(source.laid_out(x))),
            lambda y: source.joined(gram.adjoint(target.laid_out(y))),
            source.given_mass,
            target.given_mass,
            None if source_domain.is_batch else gram.rows,
        )

    def _tolerance(self) -> float | None:
        return None if self.tol is None else max(self.tol * finer_by(), LEAST_TOL[torch.float64])

    def _sums(self, source: Domain, target: Domain) -> Sums:
        is_own_grid = isinstance(source, Grid) and target is source and len(source) >= _CONVOLVED_FROM
        if isinstance(source, Grid) and is_own_grid and not torch.jit.is_tracing():
            return OnGrid(self._plans, source.shape, source.spacing)
        if (tol := self._tolerance()) is None:
            return Scattered(self._plans, None, False)
        numbers = self.kernel.named_numbers()
        if any(
            name.endswith("factor") and not holds(value >= 0)
            for name, value in numbers
            if not torch.compiler.is_compiling()
        ):
            tol = max(tol * _CANCELLING, LEAST_TOL[torch.float64])
        shaping = [value for name, value in numbers if not name.endswith("factor")]
        return Scattered(self._plans, tol, tracked(source.points, target.points, *shaping))

    def _convolution(self, sums: OnGrid, dtype: torch.dtype) -> Action | None:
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
        return Action(product, product, mass, mass, rows)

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
        first, second = ((x, self.landmarks), (self.landmarks, y))[:: 1 if transpose else -1]
        middle = (self.core.mT if transpose else self.core) @ self.kernel.gram_product(*first, v.double(), transpose)
        return self.kernel.gram_product(*second, middle, transpose).to(v.dtype)
