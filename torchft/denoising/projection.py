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
PENALTY = 1.4  # degrees of freedom count this much more, since the least estimate tends to overfit
_LANDMARKS = 1000


def kernel_basis(points: Tensor, present: Tensor, kernel: Kernel | None, rank: int) -> Tensor:
    """Orthonormal columns ``(n, at most rank)`` in float64: the constant, then Nyström eigenfunctions in order.

    Noise is alike at every sample, so samples weigh alike here, whatever their mass.
    """
    points = points.double()[present]
    if kernel is None:
        points = points - (points.amax(0) + points.amin(0)) / 2
        points, kernel = points / root(points.square().sum(1).max()).clamp(min=1e-300), Multiquadric(0.5)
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
        functions = kernel._multiply(points, landmarks, weights)
        basis = torch.cat([basis, functions - functions.mean(0)], 1)
    return basis.new_zeros(len(present), basis.shape[1]).index_put((present,), orthonormal(basis))


def residuals(coefficients: Tensor, beyond: Tensor) -> Tensor:
    """The squared error at each rank from 1 up, ``(ranks, signals)``, given what no rank captures."""
    energies = coefficients.double().square()
    return beyond + torch.cat([energies[1:].flip(0).cumsum(0).flip(0), torch.zeros_like(energies[:1])])


def cross_validate(errors: Tensor, count: int) -> Tensor:
    """The noise variance at the rank that generalised cross-validation prefers."""
    ranks = torch.arange(1, errors.shape[0] + 1, device=errors.device)[:, None]
    best = (errors / (count - PENALTY * ranks).clamp(min=1e-3) ** 2).argmin(0, keepdim=True)
    return (errors / (count - ranks).clamp(min=1)).gather(0, best)[0]
