"""The lowest eigenpairs of a group of clouds, found together by filtered subspace iteration.

A block of ``m > k`` vectors on each shape is multiplied by the Chebyshev polynomial that stays within ±1 on
``[cut, top]``, where ``cut`` is near the ``m``-th eigenvalue and ``top`` bounds the spectrum. Under the cut, degree
``d`` gains about ``exp(2 d √((cut − λ) / top))``. The eigenvalues are first counted roughly, which fixes the cut and
the whole schedule of filters. One Rayleigh–Ritz step ends it, and the residuals are checked; a miss takes further
rounds. A second eigenvalue near zero shows a cloud that is in pieces. All shapes share one sparse product and
one batched dense one, and nothing is factored.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchft._runtime.cache import per_shape
from torchft._runtime.copies import uploaded
from torchft.linalg.basics import seeded_randn
from torchft.linalg.groups import Found, Group
from torchft.linalg.normalized import spectral_bounds
from torchft.ops.chebyshev import polynomial_of_blocks
from torchft.ops.eigh import constant_eigh
from torchft.ops.smoothing import multiply, sparse_step
from torchft.ops.sparse import Csr

# Points of a cloud, beyond which a solver of its own is the faster way: on a CPU its factor, and else the multigrid.
LARGEST, LARGEST_ON_A_GPU = 3072, 8192
_STRAGGLER = 1.5  # times the median degree
_ROUNDS, _MOST_FILTERS = 5, 8
_MARGIN = 10.0  # by which a round aims under the tolerance: each fresh filter gives up a factor of two
_SPARE = 1.3  # a factor on the first round's degree on a GPU, where a second round costs more launches than that
_LEAK = 1e-14  # of a unit constant, under a matrix of norm 1: more than rounding shows a potential
_LEAST_GAP = 1e-4  # the second eigenvalue over the block's last, under which a shape may be in pieces
_RANDOM = 100.0  # about the residual of random vectors, and a margin
_ROUNDING = 3.0  # the residual that rounding leaves, in units of the last digit
_SOUND = 100.0  # the most by which the Rayleigh–Ritz step may magnify rounding
_MOST_TERMS = 600  # that a shape may still need, before it is left to a solver of its own
_ENDLESS = 1e6  # a degree that stands for any that is too great, or is no number
_LONGEST = 120  # degree of one filter
# The greatest gain of one filter. More would drown the block's last vectors in its first: in random vectors at once,
# and in filtered ones only through their rounding.
_FIRST_GAIN, _GAIN = {torch.float32: 3e2, torch.float64: 1e5}, {torch.float32: 1e5, torch.float64: 1e9}
_PROBES = 16  # a count of m eigenvalues errs by √(2 m / probes)
_WAVES = 1.5  # of the last polynomial that counts, under the cut
_ANGLES = 256  # at which the counts are read


def block_width(k: int) -> int:
    return 16 * math.ceil((1.25 * k + 6) / 16)


class _Scaled:
    """A group's matrix, with the spectrum of each shape scaled into [0, 1]."""

    def __init__(self, group: Group, dtype: torch.dtype) -> None:
        shapes, size = group.points.shape
        rows = group.matrix.rows()
        self.owner = rows // size
        self.is_diagonal = rows == group.matrix.col
        self.tops = spectral_bounds(group.matrix, shapes, steps=6).clamp(min=1e-100)[:, None]
        self.exact = group.matrix.with_values(group.matrix.values / self._by_entry(self.tops))
        self.matrix = self.exact.with_values(self.exact.values.to(dtype))

    def _by_entry(self, values: Tensor) -> Tensor:
        return values[:, 0].index_select(0, self.owner)

    def mapped(self, cuts: Tensor) -> Csr:
        """With each ``[cut, 1]`` mapped to [−1, 1]."""
        cut = self._by_entry(cuts.to(self.matrix.values))
        return self.matrix.with_values((2 * self.matrix.values - (1 + cut) * self.is_diagonal) / (1 - cut))


class _Round(NamedTuple):
    """Where a round starts: its ``block (shapes, n, m)`` and its ``cuts (shapes, 1)``.

    On the host are each shape's total degree, and its ``limits (shapes, 2)``: those of the first filter and of others.
    """

    block: Tensor
    cuts: Tensor
    degrees: Tensor
    limits: Tensor
    number: int = 0


def lowest_together(group: Group, k: int, dtype: torch.dtype, tol: float) -> Found:
    """A shape that is in pieces, that has no null vector, or that converges too slowly, is not done."""
    width = block_width(k)
    scaled = _Scaled(group, dtype)
    block = seeded_randn(group.points.shape[1], width, scaled.matrix.values) * group.is_real[..., None]
    last, cuts = _estimated(scaled, block[..., :_PROBES].sign(), k, width).split(1, 1)
    has_null_vector = _times(scaled.exact, group.null[..., None]).abs().amax(1) <= _LEAK
    growths = _growth(pad(last, (0, 1)), cuts)
    wanted = math.log(_RANDOM / tol) * (1 if block.is_cpu else _SPARE)
    degrees, limits, flags = _on_the_host(wanted / growths[:, :1], growths[:, 1:], has_null_vector, dtype)
    start = _Round(block, cuts, degrees, limits)
    is_hopeful = flags[:, 0] & (degrees <= _MOST_TERMS)
    if is_hopeful.all():
        return _iterated(group, scaled, start, k, tol)
    nothing = Found(cuts.new_zeros(len(cuts), k), torch.zeros_like(block[..., :k]), torch.zeros_like(is_hopeful))
    return _continued(nothing, group, is_hopeful, start, tol)


def _iterated(group: Group, scaled: _Scaled, start: _Round, k: int, tol: float) -> Found:
    """One round, and further ones on the shapes that it leaves unfinished. It waits once, for its verdict."""
    block, dtype = start.block, start.block.dtype
    mapped = scaled.mapped(start.cuts)
    schedule = _schedule(start)
    for place, degree in enumerate(schedule):
        block = polynomial_of_blocks(mapped, degree, _orthonormal(block) if place else block)
    values, block, is_sound = _ritz(scaled.matrix, block, k)
    constant = group.null[..., None].to(dtype)
    overlaps = constant.mT @ block
    quotients, vectors, residuals = _checked(scaled.exact, constant, overlaps[..., :k], values[:, :k], block[..., :k])
    pairs = quotients.sort(1).values * scaled.tops, vectors

    # The residual lies outside the block, where the inverse shrinks it by the cut at least. What outlasts a round that
    # was sized to remove it is rounding, which is rough, and so is shrunk far more.
    cuts = values[:, -1:].clamp(1e-12, 0.9)
    was_sized = (start.degrees <= sum(schedule)) & (start.number > 0)
    rounding = uploaded(_ROUNDING * torch.finfo(dtype).eps * was_sized[:, None], cuts.device)
    excess = (residuals / (tol * cuts).clamp(min=rounding)).nan_to_num(torch.inf)
    growths = _growth(pad(values[:, :k], (0, 1)), cuts)
    needed = ((_MARGIN * excess).log() / growths[:, :-1]).amax(1, keepdim=True)
    # With a second null vector, the constant is spread over both, however well rounding has hidden its eigenvalue.
    is_sound &= torch.linalg.vector_norm(overlaps[:, 0, 1:], dim=1) <= math.sqrt(tol)
    verdicts = torch.stack([(excess.amax(1) <= 1) & is_sound, values[:, 1] > _LEAST_GAP * values[:, -1]], 1)
    degrees, limits, verdicts = _on_the_host(needed, growths[:, -1:], verdicts, dtype)

    is_connected = verdicts[:, 1]
    found = Found(*pairs, verdicts.all(1))
    if start.number + 1 == _ROUNDS:
        return found
    is_hopeful = ~found.is_done & is_connected & (degrees <= _MOST_TERMS)
    return _continued(found, group, is_hopeful, _Round(block, cuts, degrees, limits, start.number + 1), tol)


def _on_the_host(degrees: Tensor, growths: Tensor, flags: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """A round's degrees and limits, from columns of those and of the growth at zero; and the flags. All in one wait."""
    gains = uploaded([math.log(2 * gain[dtype]) for gain in (_FIRST_GAIN, _GAIN)], growths.device, growths.dtype)
    table = torch.cat([degrees.ceil(), gains / growths, flags], 1).nan_to_num(_ENDLESS).clamp(-1, _ENDLESS).int().cpu()
    return table[:, 0], table[:, 1:3].clamp(2, _LONGEST), table[:, 3:].bool()


def _continued(found: Found, group: Group, is_hopeful: Tensor, start: _Round, tol: float) -> Found:
    """Replaces the pairs of the hopeful shapes by what that round, and any after it, make of them."""
    if len(on_host := is_hopeful.nonzero()[:, 0]):
        part, chosen = group.part(on_host), uploaded(on_host, start.block.device)
        own = _Round(
            start.block[chosen], start.cuts[chosen], start.degrees[on_host], start.limits[on_host], start.number
        )
        better = _iterated(part, _Scaled(part, own.block.dtype), own, found.values.shape[1], tol)
        found.values[chosen], found.vectors[chosen], found.is_done[on_host] = better
    return found


def _estimated(scaled: _Scaled, probes: Tensor, *counts: int) -> Tensor:
    """``(shapes, counts)``: about the eigenvalues with so many under them, by the kernel polynomial method.

    With ``λ = sin²(θ / 2)``, the ``probes (shapes, n, p)`` estimate the traces ``μ_j = Σ cos(j θ_i)`` of Chebyshev's
    polynomials. By the Fourier series of a step, ``(μ_0 θ + 2 Σ μ_j sin(j θ) / j) / π`` eigenvalues lie under ``θ``.
    """
    shapes, size, count = probes.shape
    # On a surface, eigenvalues grow evenly up to about twice the typical diagonal entry.
    typical = float(scaled.matrix.diagonal().median())
    angle = 2 * math.asin(math.sqrt(min(max(2 * typical * counts[-1] / size, 1e-12), 0.5)))
    steps = min(math.ceil(math.pi * _WAVES / angle), _LONGEST)

    twice = scaled.matrix.with_values(torch.add(2 * scaled.is_diagonal, scaled.matrix.values, alpha=-4))  # 2 cos θ
    terms = probes.new_empty(steps + 1, shapes * size, count)
    terms[0] = probes.flatten(0, 1)
    sparse_step(twice, terms[0], terms[1], step=-0.5)
    for degree in range(2, steps + 1):  # T_j = 2 cos θ T_(j−1) − T_(j−2)
        sparse_step(twice, terms[degree - 1], terms[degree], b=terms[degree - 2], step=-1.0)
    by_shape = terms.view(steps + 1, shapes, -1).transpose(0, 1)
    products = (by_shape @ by_shape.mT).double() / count
    # T_2j = 2 T_j² − T_0 and T_(2j+1) = 2 T_j T_(j+1) − T_1
    pairs = torch.stack([products.diagonal(0, 1, 2)[:, :-1], products.diagonal(1, 1, 2)], 2)
    moments = (2 * pairs - pairs[:, :1]).flatten(1)

    orders = torch.arange(2 * steps, dtype=torch.float64, device="cpu")[:, None]
    angles = torch.linspace(0, 1, _ANGLES + 1, dtype=torch.float64, device="cpu")[1:] * min(4 * angle, 2.5)
    series = angles * torch.sinc(orders * angles / math.pi) * (1 + orders.sign()) / math.pi
    under = (moments @ uploaded(series, probes.device)).cummax(1).values
    places = torch.searchsorted(under, uploaded([counts] * shapes, probes.device, torch.float64)).clamp(max=_ANGLES - 1)
    return uploaded((angles / 2).sin().square(), probes.device)[places]


def _growth(values: Tensor, cuts: Tensor) -> Tensor:
    """The logarithm of the filter's gain for each degree, at eigenvalues under the cut."""
    return (1 + 2 * (cuts - values).clamp(min=1e-15) / (1 - cuts)).acosh()


def _schedule(start: _Round) -> list[int]:
    """The degrees of a round's filters. A few shapes that need far more than the others are left to the next."""
    total = min(int(start.degrees.max()), _STRAGGLER * int(start.degrees.sort().values[len(start.degrees) // 2]))
    first, longest = start.limits.amin(0).tolist()
    opening = [] if start.number else [first]
    rest = max(2, total - sum(opening))
    filters = math.ceil(rest / longest)
    return opening + [math.ceil(rest / filters)] * min(filters, _MOST_FILTERS)


def _times(matrix: Csr, blocks: Tensor) -> Tensor:
    return multiply(matrix, blocks.flatten(0, 1)).view(blocks.shape)


def _whitening(gram: Tensor) -> tuple[Tensor, Tensor]:
    """``R⁻¹`` for the Cholesky factor of each ``Rᵀ R``, and which have one."""
    factor, failed = torch.linalg.cholesky_ex(gram, upper=True)
    identity, has_factor = _identity(gram.shape[1], gram.dtype, gram.device), failed == 0
    factor = factor.where(has_factor[:, None, None], identity)
    return torch.linalg.solve_triangular(factor, identity, upper=True), has_factor


@per_shape
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def _orthonormal(blocks: Tensor) -> Tensor:
    """Columns that are orthonormal enough for the next filter. The ridge lets no factorisation fail."""
    gram = blocks.mT @ blocks
    gram.diagonal(0, 1, 2).mul_(1 + 30 * torch.finfo(blocks.dtype).eps)
    return blocks @ _whitening(gram)[0]


def _ritz(matrix: Csr, blocks: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The Ritz values and vectors in the span of each block, and for which blocks the first ``k`` are orthonormal."""
    gram = (blocks.mT @ blocks).double()
    projected = (blocks.mT @ _times(matrix, blocks)).double()
    whiten, has_factor = _whitening(gram)
    values, mix = constant_eigh((whiten.mT @ projected @ whiten).nan_to_num(0.0, 0.0, 0.0))
    mix = whiten @ mix
    cancellation = (mix[..., :k].square() * gram.diagonal(0, 1, 2)[..., None]).sum(1).amax(1)
    return values, blocks @ mix.to(blocks.dtype), has_factor & (cancellation <= _SOUND)


def _checked(
    matrix: Csr, constant: Tensor, overlaps: Tensor, values: Tensor, ritz: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The Rayleigh quotients, the vectors with the exact ``constant`` as their first, and the norms of residuals.

    ``A v`` is summed in float64, so the quotient ``θ + vᵀ (A v − θ v)`` is right to a share of itself, as ``θ`` is not.
    """
    values = values.to(ritz, copy=True)
    vectors = torch.baddbmm(ritz, constant, overlaps, alpha=-1)
    vectors[..., :1] = constant
    values[:, 0] = 0
    residuals = _times(matrix, vectors).addcmul_(vectors, values[:, None], value=-1)
    quotients = values.double() + torch.linalg.vecdot(vectors, residuals, dim=1)
    quotients[:, 0] = 0
    return quotients, vectors, residuals.square_().sum(1).sqrt_().double()
