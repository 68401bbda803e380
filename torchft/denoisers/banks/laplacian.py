"""Denoising by Laplacian filters, chosen without eigenvectors.

Chebyshev moments of a signal give its energy along the spectrum. From them follow the noise level, and the squared
error of every filter in a fixed bank; moments of random signs give each filter's degrees of freedom.
"""

import math

import torch
from torch import Tensor

from torchft._runtime.modes import constants, detach, forward_mode
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.neighbors.graph import has_mass, stiffness_of
from torchft.domains.base import Domain
from torchft.linalg.basics import as_columns, reciprocal, seeded_randn
from torchft.linalg.normalized import NormalizedLaplacian, with_zero_row_sums
from torchft.ops.chebyshev import chebyshev_moments, polynomials
from torchft.ops.sparse import Csr
from torchft.spectral.evaluation import polynomial

_TERMS = 128  # of each filter: enough for the strongest in the bank
_ROUNDING = 2e-6  # of moments that are summed in float32, as a share of the signal's energy
_FEW = 256  # samples, up to which a trace is exact
BANDS = 48


def _tamed(stiffness: Csr, has_mass: Tensor) -> Csr:
    """Drops negative weights and caps large degrees: slivers would stretch the spectrum beyond a short series."""
    counts = has_mass[stiffness.rows()] & has_mass[stiffness.col]  # a point without mass pulls at no other
    weights = stiffness.with_values(torch.relu(-stiffness.values.double()) * counts)
    degrees = weights.row_sums()
    typical = degrees[degrees > 0].median() if degrees.any() else degrees.new_ones(())
    excess = (degrees / (2 * typical)).clamp(min=1)
    limits = torch.maximum(excess.index_select(0, weights.rows()), excess.index_select(0, weights.col))
    return with_zero_row_sums(weights.with_values(-weights.values / (limits * typical)))


def laplacian_filters(domain: Domain, y: Tensor) -> FilterBank:
    """Heat and Tikhonov filters."""
    x = as_columns(y)
    smoother = domain.cached("smoother", lambda: Smoother(stiffness_of(domain), has_mass(domain)))
    precision = torch.float64 if x.is_cpu else x.dtype  # most GPUs are dozens of times slower in float64
    moments = smoother.moments(smoother.detrend(x.to(precision)))

    def apply(choice: Tensor, given: Tensor | None) -> Tensor:
        columns = x if given is None else given
        rough = smoother.detrend(columns.to(precision)).to(columns.dtype)
        return columns - rough + smoother.apply(choice, rough)

    return FilterBank(smoother.errors(moments), smoother.dof, smoother.variance(moments), apply)


class Smoother:
    """The bank of filters on one domain. Samples weigh alike, as their noise does."""

    def __init__(self, stiffness: Csr, has_mass: Tensor) -> None:
        laplacian = NormalizedLaplacian(_tamed(stiffness, has_mass), has_mass.double(), (0, len(has_mass)))
        laplacian.constant_copy = laplacian.detached_copy()
        self.matrix = laplacian.scaled(0.0, laplacian.bound(), torch.float64)
        self.components = laplacian.components()
        with constants():
            self.sizes = self.components.matmul(laplacian.constant_copy.root_mass[:, None], transpose=True)
            self._tabulate(laplacian.constant_copy.root_mass)

    def _tabulate(self, has_mass: Tensor) -> None:
        degrees = torch.arange(2 * _TERMS, dtype=torch.float64, device=has_mass.device)
        angles = math.pi * (degrees + 0.5) / (2 * _TERMS)
        cosines = torch.cos(degrees[:, None] * angles) * (-1) ** degrees[:, None]  # T_k at the ascending nodes
        analysis = cosines * torch.where(degrees > 0, 1 / _TERMS, 0.5 / _TERMS)[:, None]
        self.filters = (analysis @ _gains(torch.sin(angles / 2) ** 2))[:_TERMS]
        gains = cosines[:_TERMS].mT @ self.filters
        self.losses = analysis @ (1 - gains) ** 2
        centres = math.pi * (torch.arange(BANDS, device=has_mass.device) + 0.5) / BANDS
        bands = torch.softmax(-0.5 * ((angles[:, None] - centres) / (0.5 * math.pi / BANDS)) ** 2, 1)
        # Points without mass take no random numbers, so that they change nothing for the others.
        size = int(has_mass.sum())
        if size > _FEW:
            probes = seeded_randn(size, _probe_count(size), has_mass).sign()
        else:
            probes = torch.diag(has_mass[has_mass > 0]) * size**0.5
        probes = probes.new_zeros(len(has_mass), probes.shape[1]).index_put((has_mass > 0,), probes)
        probes = self.detrend(probes)
        probes = probes.float() if size > _FEW else probes  # their scatter is far above that rounding
        self.density = density = self._moments(probes).double().mean(1)
        self.dof = density[:_TERMS] @ self.filters + self.sizes.count_nonzero()
        # The lowest band holds the trend, which no model of a rough signal's spectrum should have to explain.
        self.bands = (analysis @ bands)[:, 1:]
        self.counts = (density @ self.bands).clamp(min=0)

    def detrend(self, x: Tensor) -> Tensor:
        """Subtracts each component's mean."""
        means = self.components.matmul(x, transpose=True) * reciprocal(self.sizes).to(x.dtype)
        return x - self.components.matmul(means)

    def _moments(self, x: Tensor) -> Tensor:
        matrix = self.matrix.with_values(detach(self.matrix.values).to(x.dtype))
        if forward_mode():  # which the op does not serve
            return torch.stack([(term * x).sum(0) for term in polynomials(matrix.matmul, x, 2 * _TERMS)])
        return chebyshev_moments(matrix.crow, matrix.col, matrix.values, x, 2 * _TERMS)

    def moments(self, x: Tensor) -> Tensor:
        """``xᵀ T_k(L) x`` in float64, as ``(terms, columns)``."""
        moments = self._moments(x)
        if x.dtype == torch.float64:
            return moments
        # Rounding may empty a band, and so hide its noise. A white floor as high as that rounding prevents it.
        white = (self.density * reciprocal(self.density[0]))[:, None]
        return moments.double() + _ROUNDING * moments[:1].double() * white

    def variance(self, moments: Tensor) -> Tensor:
        return flat_floor((self.bands.mT @ moments).clamp(min=0), self.counts)

    def errors(self, moments: Tensor) -> Tensor:
        """``|x − φ(L) x|²`` for each filter: ``(filters, signals)``."""
        return self.losses.mT @ moments

    def apply(self, choice: Tensor, x: Tensor) -> Tensor:
        matrix = self.matrix.with_values(self.matrix.values.to(x.dtype))
        return polynomial(matrix, self.filters[:, choice].to(x.dtype), x)


def _gains(eigenvalues: Tensor) -> Tensor:
    """Gains ``(eigenvalues, filters)`` on [0, 1]: none, then heat and Tikhonov of three orders, at many strengths."""
    scaled = eigenvalues[:, None] * torch.logspace(-2, 3.2, 79, dtype=torch.float64, device=eigenvalues.device)
    steep = scaled[:, :-8]
    filters = 1 / (1 + scaled), torch.exp(-scaled), 1 / (1 + scaled**2), 1 / (1 + steep**3)
    return torch.cat([torch.ones_like(scaled[:, :1]), *filters], 1)


def _probe_count(size: int) -> int:
    """A trace's relative error falls with the samples as it does with the probes."""
    return 64 if size <= 20_000 else max(2, min(4, 800_000 // size))


def flat_floor(energies: Tensor, counts: Tensor) -> Tensor:
    """The flat floor under a decaying spectrum, by Whittle's likelihood, averaged over the models.

    ``energies (bands, columns)`` and the ``counts (bands,)`` of eigenvalues are those of all bands but the lowest.
    """
    models = _MODELS.to(energies.device)
    total = counts.sum().clamp(min=1e-9)
    floors = ((1 / models) @ energies / total).clamp(min=1e-150)
    likelihoods = -0.5 * (total * floors.log() + (models.log() @ counts)[:, None])
    return (torch.softmax(likelihoods, 0) * floors).sum(0)


def _spectra() -> Tensor:
    """Models ``(models, bands)`` of a signal's power plus unit noise. The two are equal at a knee."""
    centres = torch.arange(1.5, BANDS, dtype=torch.float64, device="cpu")
    eigenvalues = torch.sin(math.pi / 2 * centres / BANDS) ** 2
    knees = torch.logspace(-3, 0.5, 106, device="cpu").tolist()
    axes = knees, [1, 1.4, 2, 2.5, 3, 4, 6], [0, 0.01, 0.03, 0.1, 0.3]
    knee, power, offset = torch.cartesian_prod(*map(eigenvalues.new_tensor, axes))[:, :, None].unbind(1)
    return 1 + ((knee + offset) / (eigenvalues + offset)) ** power


with constants():
    _MODELS = _spectra()
