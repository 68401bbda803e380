"""Filters on a grid, exactly: cosines are the eigenvectors of its Laplacian, so the DCT-II diagonalises it.

A long axis takes Makhoul's algorithm (1980). With the odd samples first and the even ones after them in reverse,
Fourier's ``k``-th term is ``X_k + i X_(n−k)``, up to a phase. A filter leaves the coefficients *packed* in those pairs.

Along a periodic axis the eigenvectors are the sines and cosines of whole turns, and the transform is Fourier's own.
Frequencies count half turns on either kind of axis. ``periodic`` has a flag for each axis, or is empty.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft.domains.base import GridWeights
from torchft.linalg.basics import cosine_matrix

_LONGEST_MATRIX = 256  # samples along an axis, up to which a matrix product beats the Fourier transform


class _Axis(NamedTuple):
    frequencies: Tensor  # of the packed coefficients
    places: Any  # of each frequency among those
    forward: Any  # the transform's matrix; for a long axis, the orthonormal phases; None if that is periodic
    backward: Any
    order: Tensor | None = None  # in which Fourier's transform takes the samples
    ranks: Any = None  # of each sample in that order


@per_shape
def _axis(size: int, wraps: bool, dtype: torch.dtype, device: torch.device) -> _Axis:
    steps = torch.arange(size, device=device)
    if size <= _LONGEST_MATRIX:
        matrix = (_waves(size, steps, wraps).mT if wraps else cosine_matrix(size, steps.double())).to(dtype)
        return _Axis(_frequencies(steps, wraps), steps, matrix.mT, matrix)
    low = steps[: size // 2 + 1]
    if wraps:
        return _Axis((2 * low).repeat_interleave(2), None, None, None)
    frequencies = torch.stack([low, -low % size], 1).flatten()
    places = torch.where(2 * steps <= size, 2 * steps, 2 * (size - steps) + 1)
    scales = torch.where(low > 0, 2.0, 1.0).double().div(size).sqrt()
    angles = math.pi / (2 * size) * low.double()
    phases = torch.stack([angles.cos(), angles.sin()], 1)
    forward, backward = (torch.view_as_complex((own[:, None] * phases).to(dtype)) for own in (scales, 1 / scales))
    order = torch.cat([steps[1::2], steps[::2].flip(0)]).roll(1)
    return _Axis(frequencies, places, forward, backward.conj_physical(), order, order.argsort())


def _frequencies(modes: Tensor, wraps: bool) -> Tensor:
    """Of an axis's modes, which are numbered by their eigenvalue. Those of a ring come in pairs."""
    return modes + modes % 2 if wraps else modes


def _waves(size: int, modes: Tensor, wraps: bool) -> Tensor:
    """``cos(π k (i + ½) / n)`` as unit columns ``(n, modes)`` in float64. A ring's odd modes are the sines."""
    frequencies = _frequencies(modes, wraps)
    centres = torch.arange(size, dtype=torch.float64, device=modes.device) + 0.5
    angles = torch.outer(centres, frequencies.double() * (math.pi / size))
    if wraps:
        angles -= (modes % 2).double() * (math.pi / 2)
    return angles.cos_().mul_(((1 + (frequencies % size).sign()).double() / size).sqrt())


def _flags(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[bool, ...]:
    return periodic or (False,) * len(shape)


@per_shape
def eigenvalues(
    shape: tuple[int, ...], weights: tuple[float, ...], periodic: tuple[bool, ...], device: torch.device, packed: bool
) -> Tensor:
    """``Σ_a 4 w_a sin²(π k_a / 2 n_a)``, flat and in float64, where the edges along axis ``a`` weigh ``w_a``."""
    values = torch.zeros((), dtype=torch.float64, device=device)
    for size, weight, wraps in zip(shape, weights, _flags(shape, periodic), strict=True):
        if packed:
            frequencies = _axis(size, wraps, torch.float64, device).frequencies
        else:
            frequencies = _frequencies(torch.arange(size, device=device), wraps)
        values = values[..., None] + _along_axis(frequencies, size, weight)
    return values.flatten()


def _along_axis(frequencies: Tensor, size: int, weight: float) -> Tensor:
    return (math.pi / (2 * size) * frequencies.double()).sin().square() * (4 * weight)


def lowest_modes(grid: GridWeights, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The ``count`` least eigenvalues, or all, and their modes as ``(count, axes)``. Each axis adds its own least."""
    values = torch.zeros(1, dtype=torch.float64, device=device)
    modes = torch.zeros(1, 0, dtype=torch.long, device=device)
    for size, weight, wraps in zip(grid.shape, grid.weights, _flags(grid.shape, grid.periodic), strict=True):
        own = _along_axis(_frequencies(torch.arange(min(size, count), device=device), wraps), size, weight)
        values, order = (values[:, None] + own).flatten().sort(stable=True)
        values, order = values[:count], order[:count]
        modes = torch.cat([modes[order // len(own)], (order % len(own))[:, None]], 1)
    return values, modes


def eigenvectors(grid: GridWeights, modes: Tensor, dtype: torch.dtype) -> Tensor:
    """The products of a wave along each axis, as unit columns ``(n, count)``, for ``modes (count, axes)``."""
    vectors = modes.new_ones(1, len(modes), dtype=dtype)
    for size, own, wraps in zip(grid.shape, modes.unbind(1), _flags(grid.shape, grid.periodic), strict=True):
        vectors = (vectors[:, None] * _waves(size, own, wraps).to(dtype)).flatten(0, 1)
    return vectors


def _taken(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(-1, index.expand(*x.shape[:-1], -1))


def _analysed(x: Tensor, size: int, axis: _Axis) -> Tensor:
    if size <= _LONGEST_MATRIX:
        return x @ axis.forward
    terms = torch.fft.rfft(x) if axis.order is None else torch.fft.rfft(_taken(x, axis.order)) * axis.forward
    return torch.view_as_real(terms).flatten(-2)


def _synthesised(packed: Tensor, size: int, axis: _Axis) -> Tensor:
    if size <= _LONGEST_MATRIX:
        return packed @ axis.backward
    terms = torch.view_as_complex(packed.contiguous().unflatten(-1, (-1, 2)))
    if axis.order is None:
        return torch.fft.irfft(terms, size)
    return _taken(torch.fft.irfft(terms * axis.backward, size), axis.ranks)


def _along_each_axis(
    step: Callable[[Tensor, int, _Axis], Tensor], images: Tensor, shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> Tensor:
    """Each turn transforms the last axis, and leaves it first."""
    for size, wraps in zip(shape[::-1], _flags(shape, periodic)[::-1], strict=True):
        images = step(images, size, _axis(size, wraps, images.dtype, images.device)).movedim(-1, -len(shape))
    return images


def _in_order(x: Tensor, size: int, axis: _Axis) -> Tensor:
    return _taken(_analysed(x, size, axis), axis.places)


def transform(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The orthonormal DCT-II of signals ``(..., n, c)`` on an open grid of that shape."""
    return _along_each_axis(_in_order, x.mT.unflatten(-1, shape), shape, ()).flatten(-len(shape)).mT


def filtered(shape: tuple[int, ...], gains: Tensor, x: Tensor, periodic: tuple[bool, ...] = ()) -> Tensor:
    """``Cᵀ diag(gains) C x``, for ``gains (..., m, c or 1)`` at the packed ``eigenvalues``."""
    if not x.numel():
        return x * gains[..., :1, :]
    packed = _along_each_axis(_analysed, x.mT.unflatten(-1, shape), shape, periodic)
    weighted = gains.mT.unflatten(-1, packed.shape[-len(shape) :]) * packed
    return _along_each_axis(_synthesised, weighted, shape, periodic).flatten(-len(shape)).mT
