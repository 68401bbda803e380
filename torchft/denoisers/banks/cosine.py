"""Tikhonov filters on a grid, where the cosine transform diagonalises the Laplacian."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.banks.laplacian import BANDS, flat_floor
from torchft.denoisers.noise.field import ENOUGH, NORMAL_MAD
from torchft.linalg.basics import as_columns, median
from torchft.spectral import cosine

_OCTAVE_BINS = 12  # a gain changes by under 10% across such a bin, at the steepest order


class _Filters(NamedTuple):
    """What follows from the grid alone. The risk needs only the energy in narrow ``bins`` of the eigenvalue."""

    eigenvalues: Tensor
    packed: Tensor  # the same, as a filter takes them
    bins: Tensor  # of each eigenvalue but the first
    upper: Tensor  # the places among those of the high frequencies
    strengths: Tensor
    orders: Tensor
    losses: Tensor  # (filters, bins): (1 − gain)²
    dof: Tensor


@per_shape
def _filters(shape: tuple[int, ...], weights: tuple[float, ...], device: torch.device) -> _Filters:
    shares = tuple([weight / sum(weights) / 4 for weight in weights])  # for eigenvalues up to 1
    eigenvalues, packed = (cosine.eigenvalues(shape, shares, (), device, is_packed) for is_packed in (False, True))
    upper = (eigenvalues[1:] >= min(0.15, float(eigenvalues.max()))).nonzero()[:, 0]
    upper = upper[:: 1 + 2 * (len(upper) // ENOUGH)].contiguous()

    bins = (-_OCTAVE_BINS * eigenvalues[1:].log2()).long()
    count = int(bins.max()) + 1
    centres = 2 ** (-(torch.arange(count, device=device) + 0.5).double() / _OCTAVE_BINS)
    strengths = 2 ** torch.arange(-6, count / _OCTAVE_BINS + 3, 0.25, dtype=torch.float64, device=device)
    strengths, orders = torch.cartesian_prod(strengths, strengths.new_tensor([1, 2, 3, 6])).unbind(1)
    gains = 1 / (1 + (strengths[:, None] * centres) ** orders[:, None])
    dof = 1 + gains @ bins.bincount(minlength=count).double()
    return _Filters(eigenvalues, packed, bins, upper, strengths, orders, (1 - gains) ** 2, dof)


def cosine_filters(shape: tuple[int, ...], y: Tensor, spacing: Sequence[float] | None = None) -> FilterBank:
    """Tikhonov filters of a grid's Laplacian, at every strength up to the one that leaves only the mean."""
    x = as_columns(y)
    weights = [1.0] * len(shape) if spacing is None else [max(1e-6, min(spacing) / step) ** 2 for step in spacing]
    filters = _filters(tuple(shape), tuple(weights), x.device)
    energies = cosine.transform(x, shape)[1:].square().double()
    by_bin = energies.new_zeros(filters.losses.shape[1], x.shape[1]).index_add(0, filters.bins, energies.detach())

    def apply(choice: Tensor, given: Tensor | None) -> Tensor:
        columns = x if given is None else given
        scaled = (filters.strengths[choice, None] * filters.packed).to(x.dtype)
        gains = 1 / (1 + scaled ** filters.orders[choice, None].to(x.dtype))
        return cosine.filtered(shape, gains.mT, columns)

    return FilterBank(filters.losses @ by_bin, filters.dof, _spectral_floor(energies, filters, len(shape)), apply)


def _spectral_floor(energies: Tensor, filters: _Filters, axes: int) -> Tensor:
    """The least of two bounds: the median energy, which tones cannot raise, and a series' floor under its decay."""
    upper = energies.index_select(0, filters.upper)
    by_median = median(upper, 0) / NORMAL_MAD**2 * (1 + 5 / len(upper) ** 0.5)
    if axes > 1:
        return by_median
    bands = (filters.eigenvalues[1:].sqrt().asin() * (2 * BANDS / math.pi)).long().clamp(max=BANDS - 1)
    counts = energies.new_zeros(BANDS).index_add(0, bands, torch.ones_like(energies[:, 0]))
    totals = energies.new_zeros(BANDS, energies.shape[1]).index_add(0, bands, energies)
    return torch.minimum(by_median, flat_floor(totals[1:], counts[1:]))
