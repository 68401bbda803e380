"""Filters on a grid, exactly: cosines are the eigenvectors of its Laplacian, so the DCT-II diagonalises it.

A long axis takes Makhoul's algorithm (1980). With the odd samples first and the even ones after them in reverse,
Fourier's ``k``-th term is ``X_k + i X_(n−k)``, up to a phase. A filter leaves the coefficients *packed* in those pairs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft.linalg.basics import cosine_matrix

_LONGEST_MATRIX = 256  # samples along an axis, up to which a matrix product beats the Fourier transform


class _Axis(NamedTuple):
    frequencies: Tensor  # of the packed coefficients
    places: Tensor  # of each frequency among those
    forward: Tensor  # the transform's matrix; or, for a long axis, the orthonormal phases
    backward: Tensor
    order: Tensor | None = None  # in which Fourier's transform takes the samples
    ranks: Any = None  # of each sample in that order


@per_shape
def _axis(size: int, dtype: torch.dtype, device: torch.device) -> _Axis:
    steps = torch.arange(size, device=device)
    if size <= _LONGEST_MATRIX:
        matrix = cosine_matrix(size, steps.double()).to(dtype)
        return _Axis(steps, steps, matrix.mT, matrix)
    low = steps[: size // 2 + 1]
    frequencies = torch.stack([low, -low % size], 1).flatten()
    places = torch.where(2 * steps <= size, 2 * steps, 2 * (size - steps) + 1)
    scales = torch.where(low > 0, 2.0, 1.0).double().div(size).sqrt()
    angles = math.pi / (2 * size) * low.double()
    phases = torch.stack([angles.cos(), angles.sin()], 1)
    forward, backward = (torch.view_as_complex((own[:, None] * phases).to(dtype)) for own in (scales, 1 / scales))
    order = torch.cat([steps[1::2], steps[::2].flip(0)]).roll(1)
    return _Axis(frequencies, places, forward, backward.conj_physical(), order, order.argsort())


@per_shape
def eigenvalues(shape: tuple[int, ...], weights: tuple[float, ...], device: torch.device, packed: bool) -> Tensor:
    """``Σ_a 4 w_a sin²(π k_a / 2 n_a)``, flat and in float64, where the edges along axis ``a`` weigh ``w_a``."""
    values = torch.zeros((), dtype=torch.float64, device=device)
    for size, weight in zip(shape, weights, strict=True):
        frequencies = _axis(size, torch.float64, device).frequencies if packed else torch.arange(size, device=device)
        values = values[..., None] + _along_axis(frequencies, size, weight)
    return values.flatten()


def _along_axis(frequencies: Tensor, size: int, weight: float) -> Tensor:
    return (math.pi / (2 * size) * frequencies.double()).sin().square() * (4 * weight)


def lowest_frequencies(
    shape: tuple[int, ...], weights: tuple[float, ...], count: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The ``count`` least eigenvalues, or all, and their ``k_a`` as ``(count, axes)``. Each axis adds its own least."""
    values = torch.zeros(1, dtype=torch.float64, device=device)
    frequencies = torch.zeros(1, 0, dtype=torch.long, device=device)
    for size, weight in zip(shape, weights, strict=True):
        own = _along_axis(torch.arange(min(size, count), device=device), size, weight)
        values, order = (values[:, None] + own).flatten().sort(stable=True)
        values, order = values[:count], order[:count]
        frequencies = torch.cat([frequencies[order // len(own)], (order % len(own))[:, None]], 1)
    return values, frequencies


def eigenvectors(shape: tuple[int, ...], frequencies: Tensor, dtype: torch.dtype) -> Tensor:
    """``Π_a cos(π k_a (i_a + ½) / n_a)`` as unit columns ``(n, count)``, for ``frequencies (count, axes)``."""
    vectors = frequencies.new_ones(1, len(frequencies), dtype=dtype)
    for size, own in zip(shape, frequencies.double().unbind(1), strict=True):
        centres = torch.arange(size, dtype=own.dtype, device=own.device) + 0.5
        cosines = torch.outer(centres, own * (math.pi / size)).cos_().mul_(((1 + own.sign()) / size).sqrt())
        vectors = (vectors[:, None] * cosines.to(dtype)).flatten(0, 1)
    return vectors


def _taken(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def _analysed(x: Tensor, axis: _Axis) -> Tensor:
    if axis.order is None:
        return x @ axis.forward
    return torch.view_as_real(torch.fft.rfft(_taken(x, axis.order)) * axis.forward).flatten(-2)


def _synthesised(packed: Tensor, axis: _Axis) -> Tensor:
    if axis.order is None:
        return packed @ axis.backward
    terms = torch.view_as_complex(packed.contiguous().unflatten(-1, (-1, 2)))
    return _taken(torch.fft.irfft(terms * axis.backward, axis.order.shape[0]), axis.ranks)


def _along_each_axis(step: Callable[[Tensor, _Axis], Tensor], images: Tensor, shape: tuple[int, ...]) -> Tensor:
    for size in reversed(shape):  # each turn transforms the last axis, and leaves it first
        images = step(images, _axis(size, images.dtype, images.device)).movedim(-1, -len(shape))
    return images


def transform(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The orthonormal DCT-II of signals ``(..., n, c)`` on a grid of that shape."""
    images = x.mT.unflatten(-1, shape)
    coefficients = _along_each_axis(lambda x, axis: _taken(_analysed(x, axis), axis.places), images, shape)
    return coefficients.flatten(-len(shape)).mT


def filtered(shape: tuple[int, ...], gains: Tensor, x: Tensor) -> Tensor:
    """``Cᵀ diag(gains) C x``, for ``gains (..., m, c or 1)`` at the packed ``eigenvalues``."""
    if not x.numel():
        return x * gains[..., :1, :]
    packed = _along_each_axis(_analysed, x.mT.unflatten(-1, shape), shape)
    weighted = gains.mT.unflatten(-1, packed.shape[-len(shape) :]) * packed
    return _along_each_axis(_synthesised, weighted, shape).flatten(-len(shape)).mT
