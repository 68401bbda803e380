"""Families of linear filters, of which the member with the least estimated error is taken. Signals are columns here.

A linear filter ``H`` has the optimism ``σ² tr H``, so its risk is ``|x − H x|² + 2 σ² tr H`` up to a constant.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.modes import detach
from torchft.denoising import projection
from torchft.denoising.smoothing import BANDS, Smoother, flat_floor
from torchft.domains.base import Domain
from torchft.linalg.basics import median
from torchft.ops.sparse import Csr

_OCTAVE_BINS = 12
_MEDIAN_OF_SQUARES = 0.4549364231195724  # of a standard normal variable


class Family(NamedTuple):
    """Filters, measured on signals ``(n, columns)``."""

    errors: Tensor  # (filters, columns): |x − H x|²
    freedom: Tensor  # (filters,): tr H
    variance: Tensor  # (columns,): of the noise, as this family sees it. Detail can only raise it.
    apply: Callable[[Tensor, Tensor], Tensor]  # a filter's index for each column, and the columns
    ranks: Tensor | None = None  # (filters,), of projections

    def risks(self, variance: Tensor) -> Tensor:
        return self.errors.detach() + 2 * self.freedom[:, None] * variance.detach()


def has_mass(domain: Domain) -> Tensor:
    return detach(domain.mass) > 0 if domain.given_mass is not None else domain.has_measure()


def stiffness_of(domain: Domain) -> Csr:
    return domain.cached("stiffness", lambda: domain.assemble()[0])


def laplacian_filters(domain: Domain, x: Tensor, measured: bool = True) -> Family:
    """Heat and Tikhonov filters. The variance carries gradients only if it is to be ``measured``."""
    smoother = domain.cached("smoother", lambda: Smoother(stiffness_of(domain), has_mass(domain)))
    precision = torch.float64 if x.is_cpu else x.dtype  # most GPUs are dozens of times slower in float64
    moments = smoother.moments(smoother.detrend((x if measured else x.detach()).to(precision)))

    def apply(choice: Tensor, columns: Tensor) -> Tensor:
        rough = smoother.detrend(columns.to(precision)).to(columns.dtype)
        return columns - rough + smoother.apply(choice, rough)

    return Family(smoother.errors(moments), smoother.freedom, smoother.variance(moments), apply)


def _tapered(coefficients: Tensor, beyond: Tensor, count: int, apply: Callable[[Tensor, Tensor], Tensor]) -> Family:
    """``beyond`` is the energy outside the basis, and ``apply`` takes gains ``(rank, columns)`` and columns."""
    ranks, gains = projection.tapers(coefficients.shape[0], coefficients.device)
    errors = beyond.clamp(min=0) + (1 - gains) ** 2 @ coefficients.double().square()
    variance = projection.cross_validate(errors, gains, count)
    return Family(errors, gains.sum(1), variance, lambda choice, x: apply(gains[choice].mT.to(x.dtype), x), ranks)


def projections(basis: Tensor, x: Tensor, present: Tensor | None, count: int, centre: bool, exact: bool) -> Family:
    """Projections on the leading columns of an orthonormal ``basis``, of the ``count`` samples that are ``present``.

    ``centre`` takes the mean out first, and ``exact`` measures the errors without cancellation, for one more product.
    """

    def analyse(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = columns.sum(0) / count if centre else torch.zeros_like(columns[0])
        centred = columns - mean if present is None else (columns - mean) * present[:, None]
        return mean, centred, basis.mT @ centred

    own = _, centred, coefficients = analyse(x)
    if exact:
        beyond = (centred - basis @ coefficients).square().sum(0).double()
    else:
        beyond = torch.linalg.vecdot(centred, centred, dim=0).double() - coefficients.double().square().sum(0)

    def apply(gains: Tensor, columns: Tensor) -> Tensor:
        mean, _, coefficients = own if columns is x else analyse(columns)
        return torch.addmm(mean, basis, coefficients * gains)

    return _tapered(coefficients, beyond, count, apply)


def coarse_projections(domain: Domain, x: Tensor) -> Family:
    """The default kernel's projections. A large domain is fitted on cells of points, and never stores the basis."""
    count = len(domain)
    if count <= projection.MOST_STORED:
        return projections(projection.default_basis(domain, has_mass(domain), x.dtype), x, None, count, True, True)
    fit = domain.cached("cell basis", lambda: projection.CellBasis.of(domain.points))
    coefficients = fit.analyse(x)
    beyond = (x - fit.synthesise(domain.points, coefficients)).square().sum(0)

    def apply(gains: Tensor, columns: Tensor) -> Tensor:
        return fit.synthesise(domain.points, fit.analyse(columns) * gains).to(columns.dtype)

    return _tapered(coefficients, beyond, count, apply)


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


def cosine_filters(shape: tuple[int, ...], x: Tensor, spacing: Sequence[float] | None = None) -> Family:
    """Tikhonov filters of a lattice's Laplacian, at every strength up to the one that leaves only the mean."""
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

    def apply(choice: Tensor, columns: Tensor) -> Tensor:
        chosen = 1 / (1 + (strengths[choice, None] * eigenvalues).to(x.dtype) ** orders[choice, None].to(x.dtype))
        spectrum = _cosine_transform(columns.mT.reshape(-1, *shape), len(shape))
        return _cosine_transform(spectrum * chosen.view(spectrum.shape), len(shape), inverse=True).flatten(1).mT

    freedom = 1 + gains @ bins.bincount(minlength=count).double()
    return Family(errors, freedom, _spectral_floor(energies, eigenvalues[1:], len(shape)), apply)


def _spectral_floor(energies: Tensor, eigenvalues: Tensor, axes: int) -> Tensor:
    """The least of two bounds: the median energy, which tones cannot raise, and a series' floor under its decay."""
    upper = energies[eigenvalues >= min(0.15, float(eigenvalues.max()))]
    by_median = median(upper, 0) / _MEDIAN_OF_SQUARES * (1 + 5 / len(upper) ** 0.5)
    if axes > 1:
        return by_median
    bands = (eigenvalues.sqrt().asin() * (2 * BANDS / math.pi)).long().clamp(max=BANDS - 1)
    totals = energies.new_zeros(BANDS, energies.shape[1]).index_add(0, bands, energies)
    return torch.minimum(by_median, flat_floor(totals[1:], bands.bincount(minlength=BANDS)[1:].double()))
