"""Denoising by projection on a kernel's leading eigenfunctions: the paper's ``T† T`` at a chosen rank."""

import torch
from torch import Tensor

from torchft._tracing import constants, plain, tracked
from torchft.kernels import Kernel, Multiquadric
from torchft.linalg.basics import orthonormal
from torchft.linalg.dominant import Matrix, dominant, leading
from torchft.ops.gram import root
from torchft.transforms.kernel import spread_out

MOST_RANK = 300
_LANDMARKS = 1000


def kernel_basis(points: Tensor, present: Tensor, kernel: Kernel | None, rank: int) -> Tensor:
    """Orthonormal columns ``(n, at most rank)`` in float64: the constant, then Nyström eigenfunctions in order.

    Noise is alike at every sample, so samples weigh alike here, whatever their mass.
    """
    points = points.double()[present]
    if kernel is None:
        points = points - (points.amax(0) + points.amin(0)) / 2
        points, kernel = (
            points / root(points.square().sum(1).max()).clamp(min=1e-300),
            Multiquadric(points.new_tensor(0.5)),
        )
    with constants():
        chosen = spread_out(len(points), max(_LANDMARKS, 2 * rank)).to(points.device)
    landmarks = points[chosen]
    gram = kernel(landmarks, landmarks)
    gram = (gram + gram.mT) / 2
    gram = gram - gram.mean(0)
    gram = gram - gram.mean(1, keepdim=True)
    fixed, size = plain(gram), len(gram)
    with constants():
        matrix = Matrix(lambda x: gram @ x, None, lambda: fixed, size, size, fixed)
        values, vectors = dominant(matrix, size)
        count = min(rank - 1, int((values.abs() > 1e-11 * values[0].abs()).sum()))
    basis = points.new_ones(len(points), 1)
    if count:
        values, vectors = leading(matrix, values, vectors, size, tracked(gram), False).pairs()
        weights = (vectors[:, :count] - vectors[:, :count].mean(0)) / values[:count]
        functions = kernel.gram_product(points, landmarks, weights)
        basis = torch.cat([basis, functions - functions.mean(0)], 1)
    return basis.new_zeros(len(present), basis.shape[1]).index_put((present,), orthonormal(basis))


def tapers(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Candidate ranks, and for each the gains of ``count`` vectors, ``(ranks, count)``. The last keeps them all.

    A cut that fades over a few vectors has a tenth less error than a sharp one, and depends less on its exact place.
    """
    places = torch.arange(count, dtype=torch.float64, device=device)
    ranks = torch.cat([places + 1, count * 1.3 ** torch.arange(1, 5, device=device), places[:1] + torch.inf])
    return ranks.clamp(max=count).round(), 1 / (1 + (places / (ranks[:, None] - 0.5)) ** 6)


def cross_validate(errors: Tensor, gains: Tensor, count: int) -> Tensor:
    """The noise variance at the candidate that generalised cross-validation prefers."""
    # Degrees of freedom count 1.4 times, since the least estimate tends to overfit.
    best = (errors / (count - 1.4 * gains.sum(1, keepdim=True)).clamp(min=1e-3) ** 2).argmin(0, keepdim=True)
    return (errors / (count - (gains * (2 - gains)).sum(1, keepdim=True)).clamp(min=1)).gather(0, best)[0]
