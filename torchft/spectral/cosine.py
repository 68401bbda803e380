"""Filters on a grid, exactly: cosines are the eigenvectors of its Laplacian, so the DCT-II diagonalises it."""

import math

import torch
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft.linalg.basics import cosine_matrix

_LONGEST_MATRIX = 256  # samples along an axis, up to which a matrix product beats the Fourier transform


@per_shape
def eigenvalues(shape: tuple[int, ...], weights: tuple[float, ...], device: torch.device) -> Tensor:
    """``Σ_a 4 w_a sin²(π k_a / 2 n_a)``, flat and in float64, where the edges along axis ``a`` weigh ``w_a``."""
    values = torch.zeros((), dtype=torch.float64, device=device)
    for size, weight in zip(shape, weights, strict=True):
        angles = math.pi / (2 * size) * torch.arange(size, dtype=torch.float64, device=device)
        values = values[..., None] + angles.sin().square() * (4 * weight)
    return values.flatten()


@per_shape
def _factors(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The transform's matrix; or, for a long axis, the orthonormal phases of Makhoul's algorithm (1980)."""
    steps = torch.arange(size // 2 + 1, dtype=torch.float64, device=device)
    if size <= _LONGEST_MATRIX:
        return cosine_matrix(size, steps).to(dtype)
    scales = torch.where(steps > 0, 2.0, 1.0).double().div(size).sqrt()
    angles = -math.pi / (2 * size) * steps
    return torch.complex((scales * angles.cos()).to(dtype), (scales * angles.sin()).to(dtype))


def _along_last_axis(x: Tensor, inverse: bool) -> Tensor:
    """Makhoul's: of the even samples and then the odd ones reversed, Fourier's ``k``-th term is ``X_k − i X_(n−k)``."""
    size = int(x.shape[-1])
    factors = _factors(size, x.dtype, x.device)
    if size <= _LONGEST_MATRIX:
        return x @ (factors if inverse else factors.mT)
    half, evens = size // 2 + 1, (size + 1) // 2
    if not inverse:
        terms = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * factors
        return torch.cat([terms.real, -terms.imag[..., 1:evens].flip(-1)], -1)
    mirrored = torch.nn.functional.pad(x[..., evens:].flip(-1), (1, 0))
    reordered = torch.fft.irfft(torch.complex(x[..., :half], -mirrored) / factors, size)
    return torch.stack([reordered[..., :evens], reordered[..., -evens:].flip(-1)], -1).flatten(-2)[..., :size]


def transform(x: Tensor, shape: tuple[int, ...], inverse: bool = False) -> Tensor:
    """The orthonormal DCT-II of signals ``(..., n, c)`` on a grid of that shape, or its inverse."""
    if not x.numel():
        return x
    images = x.mT.unflatten(-1, shape)
    for _ in shape:  # each turn transforms the last axis, and leaves it first
        images = _along_last_axis(images, inverse).movedim(-1, -len(shape))
    return images.flatten(-len(shape)).mT


def filtered(shape: tuple[int, ...], gains: Tensor, x: Tensor) -> Tensor:
    """``Cᵀ diag(gains) C x``, for ``gains (..., n, c or 1)`` in the order of the ``eigenvalues``."""
    return transform(transform(x, shape) * gains, shape, inverse=True)
