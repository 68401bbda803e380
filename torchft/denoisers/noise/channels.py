"""What the principal components of many channels show of their noise.

On ``n`` samples of ``c`` channels, unit noise alone has eigenvalues from ``(1 − √β)²`` to ``(1 + √β)²``, where
``β = c / n`` (Marchenko and Pastur, 1967). The components within that bulk measure the noise. A signal of variance
``ℓ > √β`` stands above it, at ``λ = (ℓ + 1) (ℓ + β) / ℓ``, along an axis that the noise has turned.

The numbers here were tuned on `python -m bench channels specialist`.
"""

import torch
from torch import Tensor

from torchft._checks import is_known_everywhere
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.series import SeriesNeighborhood
from torchft.denoisers.noise.field import MOST_COLOURS, TINY, NoiseField
from torchft.denoisers.noise.levels import robust_level
from torchft.denoisers.noise.model import Model
from torchft.denoisers.rotation import Rotation
from torchft.ops.gram import safe_sqrt

_SHARED_NOISE = 0.15  # a component with less than this share of the expected noise shows that channels share theirs
_MOST = 0.75  # of a series' components: with fewer in the bulk, its sensors may share their noise
_COPIED = 1e-5  # a bulk with less than this share holds only rounding
_PARTLY_KNOWN = 0.15  # the share of the samples that some channels may lack while others have them


def have_like_holes(known: Tensor) -> Tensor:
    """A sample that only some channels lack would enter the components as if it had been measured."""
    if is_known_everywhere(known):
        return known[:, :1, :1]
    partial = known.any(2, keepdim=True) & ~known.all(2, keepdim=True)
    return partial.sum(1, keepdim=True) <= _PARTLY_KNOWN * known.shape[1]


def _aspect(noise: NoiseField) -> Tensor:
    """``β (batch, 1, 1)``. Correlated samples count for fewer."""
    ratio = noise.mask.shape[2] / noise.mask.any(2, keepdim=True).sum(1, keepdim=True).clamp(min=1)
    ratio = ratio.to(noise.variance.dtype)
    return ratio if noise.spectrum is None else ratio * noise.spectrum.flatten(1).square().mean(1)[:, None, None]


def _eigenvalues(components: Tensor, noise: NoiseField) -> Tensor:
    """In units of the noise."""
    count = noise.mask.sum(1, keepdim=True).clamp(min=1)
    return (components.square() * noise.mask).sum(1, keepdim=True) / count / noise.mean_variance()


def inflation(components: Tensor, noise: NoiseField) -> Tensor:
    """The factor ``(batch, 1, c)`` on each component's noise, for having been picked as one of the largest.

    Of the signal, only ``ℓ cos²`` lies along the turned axis, and all the rest of ``λ`` is noise. Wiener's filter with
    that noise is Gavish and Donoho's (2017) optimal shrinkage of the singular value, and removes the bulk whole.
    """
    beta, eigenvalues = _aspect(noise), _eigenvalues(components, noise)
    excess = (eigenvalues - 1 - beta).clamp(min=2 * beta.sqrt())
    signal = (excess + safe_sqrt((excess**2 - 4 * beta).relu())) / 2
    inflated = 1 + beta + beta / signal + beta * (signal + 1) / (signal + beta)  # λ − ℓ cos², without cancelling
    return torch.where(eigenvalues > (1 + beta.sqrt()) ** 2, inflated, eigenvalues).clamp(min=1)


def remeasured(neighbors: Neighborhood, model: Model) -> Model:
    """Corrects white noise by what the components show.

    Detail that the channels share has passed for noise in each of them, but is absent from the bulk. And a grey picture
    stored in colour has all of its noise in the first.
    """
    if model.extended.shape[2] == 1:
        return model
    noise = model.noise
    rotation, worthwhile = Rotation.of(model.extended, noise)
    are_colours = neighbors.shares_patches and model.extended.shape[2] <= MOST_COLOURS
    worthwhile = (worthwhile | are_colours) & have_like_holes(model.sources)
    if not worthwhile.any():
        return model

    components, theirs = rotation.forward(model.extended), rotation.noise(noise)
    fine = neighbors.details(components, theirs.mask).fine
    ratios = robust_level(fine._replace(energy=fine.energy / theirs.variance), components.new_zeros(1, 1))
    level, share = _bulk(ratios, _eigenvalues(components, theirs), _aspect(theirs))
    # Many frames or bands have noise of their own. So have many sensors, if most of their components lie in the bulk.
    is_own = (level > _COPIED) & (ratios.shape[2] > MOST_COLOURS)
    is_own = is_own & (share >= _MOST) if isinstance(neighbors, SeriesNeighborhood) else is_own
    is_shared = (ratios.amin(2, keepdim=True) < _SHARED_NOISE) & ~is_own
    factors = torch.where(is_shared, ratios, level.clamp(max=1))
    theirs = theirs._replace(variance=theirs.variance * torch.where(worthwhile, factors, 1) + TINY)
    noise = noise._replace(variance=torch.where(worthwhile, rotation.variance(theirs), noise.variance))
    return model._replace(noise=noise, opponent=(rotation, theirs))


def _bulk(ratios: Tensor, eigenvalues: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
    """The mean ratio over the later half of the components and all others under the edge; and the share of those."""
    count = ratios.shape[2]
    is_later = torch.arange(count, device=ratios.device) >= count // 2
    level = ratios.mean(2, keepdim=True)
    below_the_edge = eigenvalues / (1 + beta.sqrt()) ** 2
    for _ in range(8 if count > MOST_COLOURS else 4):  # of a few colours, only two can join or leave it
        in_bulk = is_later | (below_the_edge < level)
        level = (ratios * in_bulk).sum(2, keepdim=True) / in_bulk.sum(2, keepdim=True)
    return level, in_bulk.sum(2, keepdim=True) / count
