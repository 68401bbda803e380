"""The lowest eigenpairs of many small shapes of one size, found together by filtered subspace iteration.

A block of ``m > k`` vectors on each shape is multiplied by the Chebyshev polynomial that stays within ±1 on
``[cut, top]``, where ``cut`` is the block's greatest Ritz value and ``top`` bounds the spectrum. Under the cut, degree
``d`` gains about ``exp(2 d √((cut − λ) / top))``. The Rayleigh–Ritz method then gives new vectors and a new cut.
All shapes share one sparse product and one batched dense one, and nothing is factored.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.linalg.basics import fix_signs, seeded_randn, tolerance
from torchft.linalg.groups import Found, Group
from torchft.linalg.normalized import spectral_bounds
from torchft.ops.chebyshev import chebyshev
from torchft.ops.sparse import Csr

LARGEST = 8192  # points of a shape, beyond which its sparse factor is the faster way
_ROUNDS = 6
_PASSES = (2, 2, 8)  # the most filters between two Rayleigh–Ritz steps, which cost several times as much
_MARGIN = 10.0  # by which a round aims under the tolerance: each fresh filter gives up a factor of two
_MOST_TERMS = 600  # that a shape may still need, before it is left to its sparse factor
_LONGEST = 120  # degree of one filter
# The greatest gain of one round. More would drown the block's last vectors in its first: in random vectors at once,
# and in Ritz vectors only through their rounding.
_FIRST_GAIN, _GAIN = {torch.float32: 3e2, torch.float64: 1e5}, {torch.float32: 1e5, torch.float64: 1e9}


def block_width(k: int) -> int:
    return 16 * math.ceil((1.25 * k + 6) / 16)


def lowest_together(group: Group, k: int, dtype: torch.dtype, tol: float) -> Found:
    """A shape that is in pieces, that has no null vector, or that converges too slowly, is not done."""
    vectors, is_done = _iterate(group, k, block_width(k), dtype, tol)

    # The constant is known exactly, and Rayleigh quotients in float64 have twice the digits of the vectors.
    constant = group.null[..., None]
    others = vectors[..., 1:k].double()
    others = torch.nn.functional.normalize(others - constant * (constant.mT @ others), dim=1)
    quotients = (others * group.times(others)).sum(1)
    values, order = torch.nn.functional.pad(quotients, (1, 0)).sort(dim=1, stable=True)
    vectors = torch.cat([constant, others], 2).to(dtype).gather(2, order[:, None].expand(-1, others.shape[1], -1))
    is_one_piece = ((group.piece == 0) == group.is_real).all(1)
    return Found(values, vectors, is_done & is_one_piece & (order[:, 0] == 0))


def _times(matrix: Csr, blocks: Tensor) -> Tensor:
    return matrix.matmul(blocks.flatten(0, 1)).view(blocks.shape)


def _ritz(matrix: Csr, blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Ritz values, vectors and residual norms in the span of each block. Infinite residuals mark a failure."""
    images = _times(matrix, blocks)
    gram = (blocks.mT @ blocks).double()
    projected = (blocks.mT @ images).double()
    factor, failed = torch.linalg.cholesky_ex(gram)
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    whiten = torch.linalg.solve_triangular(factor.where(failed[:, None, None] == 0, identity), identity, upper=False)
    values, mix = torch.linalg.eigh((whiten @ projected @ whiten.mT).nan_to_num(0.0, 0.0, 0.0))
    mix = (whiten.mT @ mix).to(blocks.dtype)
    vectors = blocks @ mix
    residuals = torch.addcmul(images @ mix, vectors, -values[:, None].to(blocks.dtype)).square_().sum(1).sqrt()
    return values, vectors, residuals.where(failed[:, None] == 0, torch.inf)


def _orthonormal(blocks: Tensor) -> Tensor:
    """Columns that are orthonormal enough for ``_ritz`` to lose no digits. The ridge lets no factorisation fail."""
    gram = (blocks.mT @ blocks).double()
    ridge = 30 * torch.finfo(blocks.dtype).eps * torch.diag_embed(gram.diagonal(dim1=1, dim2=2))
    factor = torch.linalg.cholesky_ex(gram + ridge, upper=True)[0]
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    return blocks @ torch.linalg.solve_triangular(factor, identity, upper=True).to(blocks.dtype)


def _iterate(laplacian: Group, k: int, width: int, dtype: torch.dtype, tol: float) -> tuple[Tensor, Tensor]:
    shapes, size = laplacian.points.shape
    rows = laplacian.matrix.rows()
    owner = (rows // size).long()
    is_diagonal = rows == laplacian.matrix.col
    # Each shape is scaled to a spectrum in [0, 1].
    tops = spectral_bounds(laplacian.matrix, shapes, steps=6).clamp(min=1e-100)
    scaled = laplacian.matrix.with_values((laplacian.matrix.values / tops[owner]).to(dtype))

    def filtered(blocks: Tensor, cuts: Tensor, degree: int) -> Tensor:
        cut = cuts.to(dtype)[owner]
        mapped = (2 * scaled.values - (1 + cut) * is_diagonal) / (1 - cut)
        last = torch.zeros(degree + 1, 1, dtype=dtype, device=blocks.device)
        last[degree] = 1
        return chebyshev(scaled.crow, scaled.col, mapped, last, blocks.flatten(0, 1)).view(blocks.shape)

    # On a surface, eigenvalues grow evenly up to about twice the typical diagonal entry.
    typical = scaled.diagonal().view(shapes, size).sort(1).values[:, size // 2].double()
    cuts = (2.5 * typical * width / size).clamp(1e-12, 0.5)
    vectors = seeded_randn(size, width, scaled.values) * laplacian.is_real[..., None]
    gain = _FIRST_GAIN[dtype]
    needed = math.inf
    for round_ in range(_ROUNDS):
        # The first rounds are short, because their cuts are still far too high.
        longest = max(2, min(_LONGEST, int(math.log(2 * gain) / float(_growth(0 * cuts, cuts).max()))))
        total = math.ceil(min(needed, longest * _PASSES[min(round_, len(_PASSES) - 1)]))
        passes = math.ceil(total / longest)
        for _ in range(passes):
            vectors = _orthonormal(filtered(vectors, cuts, math.ceil(total / passes)))
        values, vectors, residuals = _ritz(scaled, vectors)

        # The residual lies outside the block, where the inverse shrinks it by the cut at least.
        cuts = values[:, -1].clamp(1e-12, 0.9)
        gain = _GAIN[dtype]
        excess = (residuals[:, :k] / (tol * cuts[:, None])).nan_to_num(torch.inf)
        is_done = (excess <= 1).all(1)
        degrees = ((_MARGIN * excess).log() / _growth(values[:, :k], cuts[:, None])).amax(1)
        is_hopeful = ~is_done & ((degrees <= _MOST_TERMS) | (round_ == 0))
        if not is_hopeful.any():
            break
        needed = max(2.0, float(degrees[is_hopeful].max()))
    return vectors, is_done


def _growth(values: Tensor, cuts: Tensor) -> Tensor:
    """The logarithm of the filter's gain for each degree, at eigenvalues under the cut."""
    return (1 + 2 * (cuts - values).clamp(min=1e-15) / (1 - cuts)).acosh()
