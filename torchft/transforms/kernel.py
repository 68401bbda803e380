"""The continuous F-transform of a kernel."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_count, holds, require_choice
from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.copies import shallow_copy
from torchft._runtime.deferred import must_not_wait
from torchft._runtime.guard import Guard
from torchft._runtime.modes import detach, full_precision, is_plain_call, is_tracing
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, Points, coordinates
from torchft.domains.grid import Grid
from torchft.domains.padding import Padding
from torchft.domains.reading import as_domain
from torchft.domains.signals import takes_complex
from torchft.kernels import Radial, as_kernel
from torchft.kernels.base import KernelLike
from torchft.linalg.preconditioners import Entries
from torchft.summation.outside import Outside
from torchft.summation.sums import LEAST_TOL, OnGrid, Scattered, Sums
from torchft.transforms.base import Transform
from torchft.transforms.gram import Gram, NormalizedGram, RowsOutside, Side
from torchft.transforms.interpolation import as_target
from torchft.transforms.linear_operator import LinearOperator
from torchft.transforms.nystrom import Nystrom, NystromKernel
from torchft.transforms.shifted import FINER

_CONVOLVED_FROM = 1024  # points of a grid
_WASTED_PAIRS = 2e6  # of a ragged batch's padding, from which its shapes go in groups
_KINDS_IN_AN_OCTAVE = 2  # of their sizes
_CHECKED_FROM, _CHECKED_ROWS = 1 << 16, 8  # pairs, from which some rows of a result are checked
_ROUNDING = 1e-5  # what float32 may lose of an exact sum
_SLACK = 2.0  # by which those few rows may exceed the tolerance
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
            ``tol · ‖T‖ · ‖f‖``, and for a random signal under ``tol`` of the result. Gradients in the points, the
            widths and the kernel's parameters meet it too. Where a signal cancels, as solved weights do, the sum is
            made finer.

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

    def extra_repr(self) -> str:
        return f"{self.held_domain()}, {super().extra_repr()}"

    @property
    def route(self) -> str:
        """How it is applied: ``"landmarks"``, ``"convolution"`` on a grid, ``"planned"`` fast sums, or ``"direct"``."""
        if self.landmarks is not None:
            return "landmarks"
        sums = self._sums(*self.end_domains())
        y, x = (Side.of(domain, domain.dtype).points for domain in self.end_domains())
        if sums is None or not any(sums.may_serve(form.name, x, y) for form in self.kernel.radial_terms(x)):
            return "direct"
        return "convolution" if isinstance(sums, OnGrid) else "planned"

    def summed_to(self) -> float | None:
        return self.tol

    def has_slow_products(self) -> bool:
        return (
            self.kernel.has_slow_product()
            and self.route == "direct"
            and self.kernel.support(self.held_domain().points) is None
        )

    def symmetrised(self) -> tuple[Transform, Callable[[], Tensor]] | None:
        """``K W / S`` is ``S^−½ (S^−½ K S^−½ W) S^½``."""
        source, target = self.end_domains()
        if self.normalize != "row" or target is not source:
            return None
        twin = shallow_copy(self)  # with the same kernel and domain, and in no state dict
        vars(twin).update(normalize="symmetric", _guard=Guard(), _cache=self._plans.constant("symmetric", (), Cache))
        return twin, twin._root_sums

    def _root_sums(self) -> Tensor:
        """``S^½ (..., n, 1)`` in float64, of a symmetric transform of a domain to itself."""
        domain = self.held_domain()
        side = Side.of(domain, torch.float64)
        plain = self._gram(side, side, self._sums(domain, domain))
        gram = NormalizedGram(plain, "symmetric", self._cache, self.cache_inputs())
        divisors = gram.column_divisors * gram.unit.sqrt()
        return side.joined(torch.where(divisors.isinf(), 1, divisors))  # at a point without mass that none reaches

    def matrix_entries(self) -> Entries | None:
        source, target = self.end_domains()
        if self.normalize or self.landmarks or source.is_batch or target is not source or source.points.ndim > 2:
            return None
        points = detach(source.points).double()
        if (form := self.kernel.radial_form(points)) is None:
            return None
        return Entries(points / detach(form.width), lambda index: self.kernel(points[index], points[index]))

    def symmetric_entries(self) -> Callable[[slice, slice], Tensor] | None:
        if self.matrix_entries() is None:
            return None
        points = self.held_domain().points.double()
        return lambda rows, columns: self.kernel(points[rows], points[columns])

    def at(self, points: DomainLike) -> Transform:
        return KernelTransform(
            self.kernel, self.held_domain(), self.normalize, target=points, landmarks=self.landmarks, tol=self.tol
        )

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
        plain = self._gram(target, source, sums)
        is_plain = is_plain_call()  # the next two ways look at the sizes and the values
        if is_plain and (groups := self._groups_of_like_size(source_domain, target_domain)) is not None:
            return self._group_by_group(groups, target, source)
        gram = (self._from_outside(plain) if is_plain else None) or self._normalized(plain, self._cache)
        return LinearOperator(
            lambda x: target.joined(gram.forward(source.laid_out(x))),
            lambda y: source.joined(gram.adjoint(target.laid_out(y))),
            source.given_mass,
            target.given_mass,
            None if source_domain.is_batch else gram.rows,
        )

    def _gram(self, target: Side, source: Side, sums: Sums | None) -> Gram:
        kernel = self.kernel
        if self.landmarks is not None:
            kernel = NystromKernel(Nystrom(kernel, source.points, self.landmarks, self._cache), self._cache)
        return Gram(kernel, target, source, sums)

    def _normalized(self, plain: Gram, cache: Cache) -> Gram:
        return plain if self.normalize is None else NormalizedGram(plain, self.normalize, cache, self.cache_inputs())

    def _from_outside(self, plain: Gram) -> Gram | None:
        """A Gaussian's normalised rows, if many are so far from the data that a convolution would lose them."""
        x, y, tol = plain.target.points, plain.source.points, self._tolerance()
        if tol is None or self.normalize != "row" or x is y or x.ndim + y.ndim + plain.source.mass.ndim > 6:
            return None
        if plain.sums is None or not plain.sums.may_serve(None, x, y):
            return None
        if (form := self.kernel.radial_form(x)) is None or form.name != "gaussian" or not holds(plain.source.mass > 0):
            return None
        centre = y.detach().double().mean(0)
        x, y = (x - centre) / form.width, (y - centre) / form.width
        fixed = x.detach(), y.detach(), plain.source.mass.detach()
        boxes = self._cache.constant("outside", [*fixed, tol], lambda: Outside.of(*fixed, tol))
        return None if boxes is None else RowsOutside(plain, boxes, x, y)

    def _groups_of_like_size(self, source: Domain, target: Domain) -> list[tuple[list[int], int, int]] | None:
        """The shapes of each group, and its longest target and source; or None, if padding all alike wastes little."""
        if not isinstance(source.padding(), Padding) or not isinstance(target.padding(), Padding):
            return None
        if any(number.ndim > 2 for _, number in self.kernel.named_numbers()):  # one for each shape
            return None
        sizes = [np.diff(domain.shape_offsets()) for domain in (target, source)]
        waste = len(sizes[0]) * int(sizes[0].max()) * int(sizes[1].max()) - 1.5 * int(sizes[0] @ sizes[1])
        if waste < _WASTED_PAIRS or not (sizes[0] * sizes[1]).all():
            return None
        octaves = np.ceil(_KINDS_IN_AN_OCTAVE * np.log2(np.maximum(sizes, 32)))
        kinds = np.unique(octaves.T, axis=0, return_inverse=True)[1]
        members = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        return [(own.tolist(), int(sizes[0][own].max()), int(sizes[1][own].max())) for own in members]

    def _group_by_group(self, groups: list[tuple[list[int], int, int]], target: Side, source: Side) -> LinearOperator:
        grams = []
        self._plans.size = max(self._plans.size, len(groups) + 8)
        for place, (shapes, height, width) in enumerate(groups):
            index = torch.tensor(shapes, device=source.points.device)
            columns = source.of_shapes(index, width)
            rows = columns if target is source else target.of_shapes(index, height)
            cache = self._plans.constant(("group", place), (), Cache)
            grams.append(self._normalized(Gram(self.kernel, rows, columns, self._scattered(cache)), cache))

        def in_order(parts: list[Tensor], sides: list[Side]) -> Tensor:
            numbers = torch.arange(len(sides[0].given_mass), device=parts[0].device)[:, None]
            places = torch.cat([side.joined(side.laid_out(numbers)) for side in sides])[:, 0]
            joined = torch.cat([side.joined(part) for side, part in zip(sides, parts, strict=True)], -2)
            return joined.index_select(-2, places.argsort())

        targets, sources = [gram.target for gram in grams], [gram.source for gram in grams]
        return LinearOperator(
            lambda x: in_order([gram.forward(gram.source.laid_out(x)) for gram in grams], targets),
            lambda y: in_order([gram.adjoint(gram.target.laid_out(y)) for gram in grams], sources),
            source.given_mass,
            target.given_mass,
        )

    @takes_complex("signal")
    def forward(self, signal: Array) -> Tensor:
        """Applies the transform to ``(..., *domain_shape, channels)``, or to one signal without channels."""
        out = super().forward(signal)
        if (self.tol is None and not self.holds_domain("target")) or not self._can_be_checked(out):
            return out
        source, target = self.signal_spaces()
        x, form = source.read(signal, "signal", self._device)
        result = target.read(out, "result", self._device)[0]
        # A fast sum and one in float32 err in different ways, so their agreement is proof enough.
        is_narrow = self.tol is not None and x.dtype == self.held_domain().dtype == torch.float32
        if is_narrow and self._excess(x, result, torch.float32) <= 1:
            return out
        if not (excess := self._excess(x, result, torch.float64)) > _SLACK:
            return out
        with FINER.set(1 / (10 * excess)), full_precision(x.device):
            return target.write(self.bind_action(torch.float64).forward(x.double()), form)

    def _can_be_checked(self, out: Tensor) -> bool:
        """Whether this result may have lost digits, and a few rows of a direct sum can tell."""
        source, target = self.end_domains()
        if not is_plain_call() or must_not_wait():  # the check reads values
            return False
        if self.normalize is not None or self.landmarks is not None or source.is_batch:  # not one plain sum
            return False
        if self.tol is None and out.dtype == torch.float64:  # exact
            return False
        if isinstance(source, Grid) and not self.holds_domain("target"):  # a convolution
            return False
        if len(source) * len(target) < _CHECKED_FROM or not out.numel():
            return False
        return self.kernel.radial_form(source.points) is not None

    @torch.no_grad()
    def _excess(self, x: Tensor, out: Tensor, dtype: torch.dtype) -> float:
        """The worst signal's relative error over the tolerance, in a few rows, against their direct sum."""
        source, target = self.end_domains()
        count = len(target)
        rows = torch.arange(_CHECKED_ROWS, device=x.device) * count // _CHECKED_ROWS
        weighted = source.mass.to(dtype)[..., None] * x
        with full_precision(x.device):
            exact = self.kernel.gram_product(target.points[..., rows, :].to(dtype), source.points.to(dtype), weighted)
        exact = exact.double()
        errors = (out[..., rows, :] - exact).square().mean(-2)
        energies = out[..., :: 1 + count // 4096, :].double().square().mean(-2)
        sizes = torch.maximum(energies - errors, exact.square().mean(-2))
        return float((errors / sizes.clamp(min=1e-300)).max().sqrt()) / (self.tol or _ROUNDING)

    def _tolerance(self) -> float | None:
        return None if self.tol is None else max(self.tol * FINER.get(), LEAST_TOL[torch.float64])

    def _sums(self, source: Domain, target: Domain) -> Sums | None:
        """What may sum the kernel faster than pair by pair. ``torch.jit.trace`` can follow none of them."""
        if is_tracing():
            return None
        if isinstance(source, Grid) and target is source and len(source) >= _CONVOLVED_FROM:
            return OnGrid(self._plans, source.shape, source.spacing)
        return self._scattered(self._plans)

    def _scattered(self, cache: Cache) -> Scattered:
        tol = self._tolerance()
        if tol is not None and self.kernel.may_cancel():
            tol = max(tol * _CANCELLING, LEAST_TOL[torch.float64])
        return Scattered(cache, tol)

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
