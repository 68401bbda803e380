"""Convolution with an even kernel on a regular grid, by the fast Fourier transform or axis by axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_LONGEST_MATRIX = 1024  # samples along an axis, up to which a matrix product beats the Fourier transform


def fast_period(least: int) -> int:
    """The first even length from there on whose only factors are 2, 3 and 5."""
    odd_parts = (3**threes * 5**fives for threes in range(5) for fives in range(3))
    return min(odd * 2 ** max(1, math.ceil(math.log2(least / odd))) for odd in odd_parts)


def octant_radii(periods: Sequence[int], steps: Sequence[float] | Tensor, device: torch.device) -> Tensor:
    """The distance of each node from the first, up to half of each period."""
    squares = torch.zeros((), dtype=torch.float64, device=device)
    for period, step in zip(periods, steps, strict=True):
        squares = squares[..., None] + (step * torch.arange(period // 2 + 1, dtype=torch.float64, device=device)) ** 2
    return torch.where(squares > 0, squares, 1).sqrt() * (squares > 0) if squares.requires_grad else squares.sqrt_()


def _mirrored(values: Tensor, axis: int) -> Tensor:
    return torch.cat([values, values.narrow(axis, 1, values.shape[axis] - 2).flip(axis)], axis)


def even_spectrum(octant: Tensor) -> Tensor:
    """The Fourier transform of an even function, which is real and even too. Both are given on one octant."""
    for _ in range(octant.ndim):  # each turn transforms the first axis, and leaves it last
        size = len(octant)
        if size <= _LONGEST_MATRIX // 4:
            identity = torch.eye(size, dtype=octant.dtype, device=octant.device)
            octant = torch.tensordot(octant, torch.fft.rfft(_mirrored(identity, 1)).real, ([0], [0]))
        else:
            octant = torch.fft.rfft(_mirrored(octant.movedim(0, -1), -1)).real
    return octant


def unfolded(spectrum: Tensor) -> Tensor:
    """From an octant to the layout of ``rfftn``."""
    for axis in range(spectrum.ndim - 1):
        spectrum = _mirrored(spectrum, axis)
    return spectrum.contiguous()


def convolved(values: Tensor, gains: Tensor, periods: Sequence[int]) -> Tensor:
    """``values (c, *sizes)``, padded with zeros to the ``periods``, filtered, and cut to their sizes again.

    Each axis is padded only when its turn comes, which spares the transforms of rows that are all zero.
    """
    sizes = values.shape[1:]
    axes = range(1, len(periods))
    spectrum = torch.fft.rfft(values, periods[-1])
    for axis in reversed(axes):
        spectrum = torch.fft.fft(spectrum, periods[axis - 1], axis)
    spectrum = spectrum * gains
    for axis in axes:
        spectrum = torch.fft.ifft(spectrum, dim=axis).narrow(axis, 0, sizes[axis - 1])
    return torch.fft.irfft(spectrum, periods[-1])[..., : sizes[-1]]


def is_separable(name: str | None, shape: Sequence[int]) -> bool:
    """A longer axis takes a matrix too, if that is not much larger than the signal."""
    longest = max(shape)
    has_many_rows = longest**2 <= 4 * math.prod(shape) and longest <= 8 * _LONGEST_MATRIX
    return name == "gaussian" and (longest <= _LONGEST_MATRIX or has_many_rows)


def gaussian_factors(shape: Sequence[int], steps: Tensor, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The Gaussian's matrix along each axis. ``steps`` are in widths."""
    factors = []
    for size, step in zip(shape, steps, strict=True):
        offsets = torch.arange(1 - size, size, dtype=torch.float64, device=steps.device)
        values = torch.exp(-0.5 * (step * offsets) ** 2)
        is_denormal = values < torch.finfo(dtype).tiny ** (1 / (1 + len(shape)))  # or their products, which are slow
        # Each row of Toeplitz's matrix is a window on its diagonals.
        factors.append(values.masked_fill(is_denormal, 0).to(dtype).unfold(0, size, 1).contiguous().flip(0))
    return tuple(factors)


def by_axis(factors: Sequence[Tensor], v: Tensor) -> Tensor:
    """The product of symmetric matrices along the axes of a grid with ``v (..., n, c)``."""
    planes = v.mT  # with a few channels last, the last axis would take a tiny product for each row
    behind = v.shape[-2]
    for factor in factors:
        size = len(factor)
        behind //= size
        planes = planes.reshape(-1, size) @ factor if behind == 1 else factor @ planes.reshape(-1, size, behind)
    return planes.reshape(v.mT.shape).mT.contiguous()
