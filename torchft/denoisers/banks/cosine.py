"""Tikhonov filters on a grid, where the cosine transform diagonalises the Laplacian."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.banks.laplacian import BANDS, flat_floor
from torchft.denoisers.noise.record import NORMAL_MAD
from torchft.linalg.basics import as_columns, median

_OCTAVE_BINS = 12  # a gain changes by under 10% across such a bin, at the steepest order


def _cosine_transform(x: Tensor, axes: int, inverse: bool = False) -> Tensor:
    """The orthonormal DCT-II along the last axes, through the Fourier transform of the mirrored signal."""
    for axis in range(-axes, 0):
        x = x.movedim(axis, -1)
        size = x.shape[-1]
        steps = torch.arange(size, dtype=torch.float64, device=x.device)
        scales = torch.where(steps > 0, 2.0, 4.0).double().mul(size).rsqrt()
        phases = torch.polar(scales, -math.pi / (2 * size) * steps).to(x.dtype.to_complex())
        if inverse:
            x = torch.fft.irfft(x / phases, 2 * size)[..., :size]
        else:
            x = (torch.fft.rfft(torch.cat([x, x.flip(-1)], -1))[..., :size] * phases).real
        x = x.movedim(-1, axis)
    return x


def cosine_filters(shape: tuple[int, ...], y: Tensor, spacing: Sequence[float] | None = None) -> FilterBank:
    """Tikhonov filters of a grid's Laplacian, at every strength up to the one that leaves only the mean."""
    x = as_columns(y)
    weights = [1.0] * len(shape) if spacing is None else [max(1e-6, min(spacing) / step) ** 2 for step in spacing]
    eigenvalues = torch.zeros((), dtype=torch.float64, device=x.device)
    for size, weight in zip(shape, weights, strict=True):
        angles = math.pi / (2 * size) * torch.arange(size, dtype=torch.float64, device=x.device)
        eigenvalues = eigenvalues[..., None] + angles.sin().square() * (weight / sum(weights))
    eigenvalues = eigenvalues.flatten()
    energies = _cosine_transform(x.mT.reshape(-1, *shape), len(shape)).flatten(1).mT[1:].square().double()
    # The risk needs only the energy in narrow bands of the eigenvalue.
    bins = (-_OCTAVE_BINS * eigenvalues[1:].log2()).long()
    count = int(bins.max()) + 1
    centres = 2 ** (-(torch.arange(count, device=x.device) + 0.5).double() / _OCTAVE_BINS)
    strengths = 2 ** torch.arange(-6, count / _OCTAVE_BINS + 3, 0.25, dtype=torch.float64, device=x.device)
    strengths, orders = torch.cartesian_prod(strengths, strengths.new_tensor([1, 2, 3, 6])).unbind(1)
    gains = 1 / (1 + (strengths[:, None] * centres) ** orders[:, None])
    errors = (1 - gains) ** 2 @ energies.new_zeros(count, x.shape[1]).index_add(0, bins, energies.detach())

    def apply(choice: Tensor, given: Tensor | None) -> Tensor:
        columns = x if given is None else given
        chosen = 1 / (1 + (strengths[choice, None] * eigenvalues).to(x.dtype) ** orders[choice, None].to(x.dtype))
        spectrum = _cosine_transform(columns.mT.reshape(-1, *shape), len(shape))
        return _cosine_transform(spectrum * chosen.view(spectrum.shape), len(shape), inverse=True).flatten(1).mT

    dof = 1 + gains @ bins.bincount(minlength=count).double()
    return FilterBank(errors, dof, _spectral_floor(energies, eigenvalues[1:], len(shape)), apply)


def _spectral_floor(energies: Tensor, eigenvalues: Tensor, axes: int) -> Tensor:
    """The least of two bounds: the median energy, which tones cannot raise, and a series' floor under its decay."""
    upper = energies[eigenvalues >= min(0.15, float(eigenvalues.max()))]
    by_median = median(upper, 0) / NORMAL_MAD**2 * (1 + 5 / len(upper) ** 0.5)
    if axes > 1:
        return by_median
    bands = (eigenvalues.sqrt().asin() * (2 * BANDS / math.pi)).long().clamp(max=BANDS - 1)
    totals = energies.new_zeros(BANDS, energies.shape[1]).index_add(0, bands, energies)
    return torch.minimum(by_median, flat_floor(totals[1:], bands.bincount(minlength=BANDS)[1:].double()))
