"""The lowest eigenpairs without a factor, for graphs on which one would fill in, such as social and citation graphs.

Chebyshev's polynomial for ``[cut, bound]`` stays within 1 there and grows quickly below. So in it the lowest
eigenvalues are the largest and lie apart, as they do in the shifted inverse. On such graphs they are far from zero, and
a low degree is enough.
"""

import math

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, seeded_randn
from torchft.linalg.lanczos import lanczos
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.ops.chebyshev import chebyshev

_LARGE = 4000  # nodes, under which even a full factor is quick
_HOPS, _REACHED = 6, 0.3  # from a hub, that share of a mesh's or a grid's nodes takes dozens of hops
_GROWTH = 3e3  # of the polynomial at zero: with more, float32 would lose the last pair beside the first
_MOST_DEGREE = 40
_SPARE, _ROUNDS = 8, 3  # vectors and rounds of filtering with which the cut is found


def would_fill_in(laplacian: NormalizedLaplacian) -> bool:
    """Whether it is a small world with cycles, which no small separator cuts."""
    matrix = laplacian.matrix
    if laplacian.size < _LARGE or len(matrix.col) < 4 * laplacian.size or not laplacian.trusted:
        return False
    links = matrix.with_values(matrix.values.float().abs())
    reached = (torch.arange(laplacian.size, device=matrix.col.device) == matrix.crow.diff().argmax()).float()[:, None]
    for _ in range(_HOPS):
        reached = links.matmul(reached).sign()
    return bool(reached.mean() > _REACHED) and bool(laplacian.root_mass.all())


def _polynomial(laplacian: NormalizedLaplacian, cut: float, known: Tensor) -> Operator | None:
    """Of an even degree, so that it is positive below the cut. None if that would be too high."""
    bound = laplacian.bound()
    degree = 2 * round(math.acosh(_GROWTH) / math.acosh((bound + cut) / (bound - cut)) / 2)
    if degree > _MOST_DEGREE:
        return None
    matrix = laplacian.scaled(cut, bound, known.dtype)
    last = known.new_zeros(max(2, degree) + 1, 1)
    last[-1] = 1

    def apply(x: Tensor) -> Tensor:
        image = chebyshev(*matrix[:3], last, x)
        return image.addmm_(known, known.mT @ image, alpha=-1)

    return apply


def lowest_unfactored(
    laplacian: NormalizedLaplacian, known: Tensor, count: int, tol: float
) -> tuple[Tensor, Tensor] | None:
    """Beside the ``known`` vectors, and in their type. None if the eigenvalues are too near to zero for this way."""
    bound = laplacian.bound()
    matrix = laplacian.matrix.with_values(laplacian.matrix.values.to(known.dtype))
    block = seeded_randn(laplacian.size, count + _SPARE, known)
    cut = bound / 2
    for _ in range(_ROUNDS):  # the largest Ritz value of any block lies above as many eigenvalues as that has columns
        if (polynomial := _polynomial(laplacian, cut, known)) is None:
            return None
        block = torch.linalg.qr(polynomial(block)).Q
        ritz = torch.linalg.eigvalsh((block.mT @ matrix.matmul(block)).double())
        cut = min(float(ritz[-1]), 0.9 * bound)
    if not cut > 0 or (polynomial := _polynomial(laplacian, 1.02 * cut, known)) is None:
        return None

    try:
        vectors = lanczos(polynomial, known, count, tol * max(float(ritz[0]) / bound, 1e-3), block)[1]
    except ConvergenceError:
        return None
    images = matrix.matmul(vectors)
    values, order = torch.linalg.vecdot(vectors.double(), images.double(), dim=0).sort()
    residuals = (images[:, order] - vectors[:, order] * values.to(vectors)).norm(dim=0)
    return (values, vectors[:, order]) if (residuals <= tol * values).all() and values[-1] < 1.02 * cut else None
