"""The matrix of a kernel between two sets of points, plain or normalised, known by its products.

With ``S(p) = Σ_j K(p, q_j) w_j``, the normalised matrix is ``K(p, q) / (S(p)^α S(q)^(1 − α))``, where α is 1 for rows
and ½ for the symmetric form. Far from every source, ``S(p)`` underflows although the quotient is of ordinary size.
Such rows are taken apart, and computed in float64 from the kernel's logarithm, as a softmax is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import holds, require
from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.modes import constants, detach, follows_trace_input, is_batched
from torchft._runtime.tiles import by_tile
from torchft.domains.base import Domain
from torchft.domains.padding import EvenPadding, Padding
from torchft.kernels import Kernel
from torchft.linalg.basics import as_columns, from_columns
from torchft.ops.gram import TILE, squared_distances
from torchft.summation.outside import Outside
from torchft.summation.sums import LEAST_TOL, Scattered, Sums

# A row is far if its sum is under this, with the largest mass as the unit. Rounding in the exponent grows with the
# distance, and has reached a few millionths in float32 by then.
_FAR = {torch.float32: 1e-8, torch.float64: 1e-30}
_FIRST_SHARE = 0.1  # of the largest sum: the rows of evenly spread points stay above it
_FEW_ROWS = 64  # that may be summed directly
_FINEST = 1e-11  # the tolerance of a fast sum, beyond which more rows are summed directly instead
_UNREACHED = "normalize needs positive row sums, but the kernel does not reach some point; widen it"


class Side(NamedTuple):
    """Points ``(..., n, d)`` and their mass ``(..., n, 1)``. A batch has an axis of shapes, padded with no mass."""

    points: Tensor
    mass: Tensor
    given_mass: Tensor  # as the domain lays it out
    padding: Padding | EvenPadding | None

    @staticmethod
    def of(domain: Domain, dtype: torch.dtype) -> "Side":
        mass = domain.mass.to(dtype)[..., None]
        padding = domain.padding()
        if padding is None:
            return Side(domain.points, mass, mass, None)
        return Side(padding.pad(domain.points), padding.pad(mass) * padding.real[..., None], mass, padding)

    def of_shapes(self, shapes: Tensor, longest: int) -> "Side":
        """Some shapes of a ragged batch, padded no further than they need. Signals come whole, and leave as theirs."""
        assert isinstance(self.padding, Padding)
        real = self.padding.real[shapes, :longest]
        padding = Padding(self.padding.sources[shapes, :longest], real, real.flatten().nonzero()[:, 0])
        return Side(self.points[shapes, :longest], self.mass[shapes, :longest], self.given_mass, padding)

    def laid_out(self, x: Tensor) -> Tensor:
        return x if self.padding is None else self.padding.pad(x)

    def joined(self, x: Tensor) -> Tensor:
        return x if self.padding is None else self.padding.unpad(x)


class Gram:
    """``K(target, source)``, with the masses that make it an integral operator."""

    def __init__(self, kernel: Kernel, target: Side, source: Side, sums: Sums | None = None) -> None:
        self.kernel = kernel
        self.target = target
        self.source = source
        self.sums = sums

    def _times(self, x: Tensor) -> Tensor:
        return self.kernel.gram_product(self.target.points, self.source.points, x, False, self.sums)

    def _transposed_times(self, y: Tensor) -> Tensor:
        self.kernel.require_pointwise(self.target.points, self.source.points, repeat_only=True)
        return self.kernel.gram_product(self.target.points, self.source.points, y, True, self.sums)

    def forward(self, x: Tensor) -> Tensor:
        return self._times(self.source.mass * x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed_times(self.target.mass * y)

    def rows(self, index: Tensor) -> Tensor:
        """Those rows of the matrix, without the masses."""
        dtype, points = self.source.mass.dtype, self.target.points
        if index.shape[0] != points.shape[-2]:
            self.kernel.require_pointwise(points, self.source.points)
        wide = torch.promote_types(points.dtype, dtype)
        return self.kernel(points[..., index, :].to(wide), self.source.points.to(wide)).to(dtype)


class NormalizedGram(Gram):
    """The normalised matrix. Its sums are kept in ``cache`` while the ``inputs`` stay the same, if there are any."""

    def __init__(self, plain: Gram, normalize: str, cache: Cache, inputs: Inputs | None) -> None:
        kernel, target, source = plain.kernel, plain.target, plain.source
        super().__init__(kernel, target, source, plain.sums)
        kernel.require_pointwise(target.points, source.points, repeat_only=True)
        self.symmetric = normalize == "symmetric"
        self.log_kernel = kernel.log_kernel()
        # The result does not depend on the unit of mass, so one is chosen in which nothing underflows.
        self.unit = source.mass.detach().amax(-2, keepdim=True).clamp(min=torch.finfo(source.mass.dtype).tiny)
        self.weights = source.mass / self.unit
        dtype = source.mass.dtype
        self.least_share = self._tighten(cache, inputs)
        sums = self._sums() if inputs is None else cache.get(("sums", dtype), inputs, self._sums)
        self.far = self._far_rows(sums[0], cache)
        self.near = self._near(sums[0], self.far)
        self.row_divisors = self._divisors(sums[0], self.near, target.mass)
        self.column_divisors = (
            self._divisors(sums[1], None, source.mass) if self.symmetric else torch.ones_like(self.weights)
        )

    def _sums(self) -> tuple[Tensor, Tensor]:
        """``S`` at the targets and at the sources."""
        at_targets = self._times(self.weights)
        if not self.symmetric or self.target is self.source:
            return at_targets, at_targets
        points = self.source.points
        return at_targets, self.kernel.gram_product(points, points, self.weights, False, self.sums)

    def _tighten(self, cache: Cache, inputs: Inputs | None) -> float:
        """A fast sum's error is a share of the largest row's, so it is made finer until only a few rows are too small.

        Returns the share of the largest sum under which a row is far.
        """
        fast, x, y = self.sums, self.target.points, self.source.points
        if not isinstance(fast, Scattered) or fast.tol is None or not fast.may_serve(None, x, y):
            return 0.0
        tol = fast.tol

        def least_share(_: object = None) -> float:
            share = _FIRST_SHARE
            while True:
                fast.tol = max(tol * share, LEAST_TOL[torch.float64])
                with torch.no_grad():
                    at_targets, at_sources = (part[..., 0].abs() for part in self._sums())
                few = min(_FEW_ROWS, at_targets.shape[-1])
                low = (at_targets.topk(few, largest=False).values[..., -1] / at_targets.amax(-1)).min()
                if self.symmetric:  # every source's sum divides its column
                    weighty = torch.where(self.weights[..., 0] > 0, at_sources, torch.inf)
                    low = torch.minimum(low, (weighty.amin(-1) / at_sources.amax(-1)).min())
                if not low < share or share <= _FINEST / tol:
                    return share
                share = max(10 ** math.floor(math.log10(max(float(low), fast.tol))), _FINEST / tol)

        share = least_share() if inputs is None else cache.decision("least share", lambda: [*inputs, tol], least_share)
        fast.tol = max(tol * share, LEAST_TOL[torch.float64])
        return share

    def _far_rows(self, sums: Tensor, cache: Cache) -> Tensor | None:
        """The rows that are far in any item of a batch. Compiled code takes those of the last plain call."""
        if self.log_kernel is None and not self.least_share:
            return None
        is_far = sums[..., 0] < (0 if self.log_kernel is None else _FAR[sums.dtype])
        if self.least_share:
            sizes = sums[..., 0].detach().abs()
            is_small = sizes < self.least_share * sizes.amax(-1, keepdim=True)
            is_far = is_small if self.log_kernel is None else is_small | is_far
        # The rows may differ between the calls of a trace, or the items of a vmap, so all of them are taken.
        is_mapped = is_batched(is_far)
        if is_mapped and holds(~is_far):
            return None
        if is_mapped or follows_trace_input(sums):
            with constants():
                return torch.arange(int(sums.shape[-2]), device=sums.device)

        def rows(_: object) -> Tensor | None:
            flags = detach(is_far)
            with constants():
                return flags.reshape(-1, flags.shape[-1]).any(0).nonzero()[:, 0] if flags.any() else None

        return cache.decision("far rows", lambda: [is_far], rows)

    @staticmethod
    def _near(sums: Tensor, far: Tensor | None) -> Tensor | None:
        if far is None:
            return None
        return torch.ones(sums.shape[-2], 1, device=sums.device).index_fill(0, far, 0) > 0

    def _divisors(self, sums: Tensor, near: Tensor | None, mass: Tensor) -> Tensor:
        """``S^α``, and infinity where the result is to be zero: in far rows, and at unreached points without mass."""
        least = 1e4 * torch.finfo(sums.dtype).tiny  # terms that were flushed to zero would show under this
        usable = (sums if self.symmetric else sums.abs()) > least
        wanted = (mass > 0) & ~sums.isnan() if near is None else (mass > 0) & ~sums.isnan() & near
        require(usable | ~wanted, _UNREACHED)
        usable = usable | sums.isnan() if near is None else usable & near
        safe = torch.where(usable, sums, 1)
        return torch.where(usable, safe.sqrt() if self.symmetric else safe, torch.inf)

    def _far_block(self, index: Tensor) -> Tensor:
        """Those rows of the normalised matrix, in float64. With the largest exponent taken out, none underflows."""
        points = (self.target.points[..., index, :].double(), self.source.points.double())
        weights = self.weights.double().mT
        if self.log_kernel is None:  # they are small only beside a fast sum's error
            values = self.kernel(*points)
            divisors = self._divisors((values * weights).sum(-1, keepdim=True), None, self.target.mass[..., index, :])
            return values / divisors / self.column_divisors.double().mT
        exponents = self.log_kernel(*points)
        # Sources without mass must not set the scale of a row. They may be much nearer, so they are capped instead.
        peak = torch.where(weights > 0, exponents, -torch.inf).detach().amax(-1, keepdim=True)
        values = (exponents - peak).clamp(max=80).exp()
        sums = (values * weights).sum(-1, keepdim=True)
        if not self.symmetric:
            return values / sums
        return values * ((peak / 2).exp() / sums.sqrt()) / self.column_divisors.double().mT

    def _by_far_tile(self, use: Callable[[Tensor, Tensor], Tensor]) -> list[Tensor]:
        """``use(block, index)`` for the far rows, a few at a time."""
        assert self.far is not None
        lead = max(self.target.points.shape[:-2].numel(), self.source.points.shape[:-2].numel())
        tiles = self.far.split(max(1, TILE // (lead * self.source.points.shape[-2])))
        return by_tile(lambda index: use(self._far_block(index), index), tiles)

    def forward(self, x: Tensor) -> Tensor:
        out = self._times(self.weights / self.column_divisors * x) / self.row_divisors
        if self.far is None:
            return out
        weighted = self.weights.double() * x
        parts = self._by_far_tile(lambda block, index: block @ weighted)
        return out.index_add(-2, self.far, torch.cat(parts, -2).to(out.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        weighted = self.target.mass / self.unit * y
        out = self._transposed_times(weighted / self.row_divisors) / self.column_divisors
        if self.far is None:
            return out
        parts = self._by_far_tile(lambda block, index: block.mT @ weighted[..., index, :].double())
        return out + sum(parts[1:], parts[0]).to(out.dtype)

    def rows(self, index: Tensor) -> Tensor:
        if self.far is not None:
            return (self._far_block(index) / self.unit).to(self.unit.dtype)
        return super().rows(index) / self.row_divisors[..., index, :] / self.column_divisors.mT / self.unit


class RowsOutside(Gram):
    """A Gaussian's matrix with normalised rows, for many targets outside the sources."""

    def __init__(self, plain: Gram, boxes: Outside, x: Tensor, y: Tensor) -> None:
        super().__init__(plain.kernel, plain.target, plain.source)
        self.boxes = boxes
        self.points = x, y
        self.weights = plain.source.mass.double()

    def forward(self, x: Tensor) -> Tensor:
        columns = torch.cat([self.weights, self.weights * as_columns(x)], 1)
        sums = self.boxes.product(*self.points, columns)
        return from_columns(sums[:, 1:] / sums[:, :1], x.shape).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        shares = as_columns(self.target.mass * y) / self.boxes.product(*self.points, self.weights)
        return from_columns(self.boxes.transposed_product(*self.points, shares), y.shape).to(y.dtype)

    def rows(self, index: Tensor) -> Tensor:
        exponents = -0.5 * squared_distances(self.points[0][index], self.points[1])
        return ((exponents + self.weights.mT.log()).softmax(1) / self.weights.mT).to(self.source.mass.dtype)
