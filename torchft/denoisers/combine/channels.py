"""Channels that share structure.

Once each channel is divided by its noise's deviation, a rotation leaves the noise as it was. The rotation to the
principal components gathers the signal into a few of them, and the noise in the others can then be removed whole.
The numbers here were tuned on `python -m bench channels specialist`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchft.denoisers.combine.blend import Blend, as_table, least_risk
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise.field import TINY, NoiseField
from torchft.denoisers.noise.levels import robust_level
from torchft.denoisers.noise.model import Model
from torchft.denoisers.rotation import Rotation, in_any_channel

_SHARED_NOISE = 0.15  # a component with less than this share of the expected noise shows that channels share theirs
_PARTLY_KNOWN = 0.15  # the share of the samples that some channels may lack while others have them
_MOST_COLOURS = 4

Solve = Callable[
    [Tensor, NoiseField, Tensor, bool], Blend
]  # a signal, its noise, its known samples, and if it is rotated


def channels_apart(x: Tensor) -> Tensor:
    """Each channel as a signal of its own: ``(batch × channels, n, 1)``."""
    return x.mT.reshape(-1, x.shape[1], 1)


def channels_together(x: Tensor, channels: int) -> Tensor:
    """Undoes ``channels_apart``."""
    return x.reshape(-1, channels, x.shape[1]).mT


def _have_like_holes(known: Tensor) -> Tensor:
    """A sample that only some channels lack would enter the components as if it had been measured."""
    partial = known.any(2, keepdim=True) & ~known.all(2, keepdim=True)
    return partial.sum(1, keepdim=True) <= _PARTLY_KNOWN * known.shape[1]


def _divergence(rotation: Rotation, found: Blend, components: Tensor, noise: NoiseField) -> Tensor:
    """The channels', from the components'. Each axis that is kept has fitted one more number to a channel."""
    kept = found.values[0].square().sum(1, keepdim=True) / (components.square().sum(1, keepdim=True) + TINY)
    own = rotation.units**2 * (found.divergence @ rotation.axes.mT.square())
    return own + kept.sum(2, keepdim=True) * noise.mean_variance()


def _remeasured(neighbors: Neighborhood, components: Tensor, noise: NoiseField) -> NoiseField:
    """Corrects the components' noise by what they show themselves.

    Detail that the channels share has passed for noise in each of them, but is absent from the later components. And a
    grey picture stored in colour has all of its noise in the first.
    """
    standard = neighbors.details(components, noise.mask).fine
    ratios = robust_level(standard._replace(energy=standard.energy / noise.variance), components.new_zeros(1, 1))
    is_shared = ratios.amin(2, keepdim=True) < _SHARED_NOISE
    later = ratios[..., ratios.shape[2] // 2 :].mean(2, keepdim=True).clamp(max=1)
    return noise._replace(variance=noise.variance * torch.where(is_shared, ratios, later) + TINY)


def across_channels(
    solve: Solve, fitted: Model, neighbors: Neighborhood, is_measured: bool, tries_both: bool
) -> tuple[Blend, NoiseField]:
    """Denoises the channels apart and along their principal components, and takes the best blend of the two.

    The colours of a picture are always better off together, so they are tried apart only if it ``tries_both``. Their
    correlated noise has been measured in opponent colours, which then take the place of the principal components.
    """
    y, noise, known = fitted.extended, fitted.noise, fitted.sources
    rotation, worthwhile = Rotation.of(y, noise)
    are_colours = neighbors.shares_patches and y.shape[2] <= _MOST_COLOURS and not tries_both
    worthwhile = (worthwhile | are_colours) & _have_like_holes(known)
    if not worthwhile.any():
        return solve(y, noise, known, False), noise

    rotation, their_noise = fitted.opponent or (rotation, rotation.noise(noise))
    components = rotation.forward(y)
    if is_measured and noise.spectrum is None:
        their_noise = _remeasured(neighbors, components, their_noise)
        noise = noise._replace(variance=torch.where(worthwhile, rotation.variance(their_noise), noise.variance))
    found = solve(components, their_noise, in_any_channel(known), True)
    values = torch.where(worthwhile, rotation.backward(found.values[0]), y)
    divergence = _divergence(rotation, found, components, noise)
    if are_colours and worthwhile.all():
        return Blend(values[None], divergence, torch.zeros_like(found.rank)), noise

    apart = solve(y, noise, known, False)
    divergence = torch.where(worthwhile, divergence, apart.divergence)
    share = worthwhile.to(y.dtype)
    if not are_colours:
        changes = as_table([(part - y) * noise.mask for part in (apart.values[0], values)])
        divergences = as_table([apart.divergence, divergence])[..., 0]
        share = share * least_risk(changes, divergences, noise.mean_variance().flatten())[:, 1].view(divergence.shape)
    values = torch.lerp(apart.values[0], values, share)
    return Blend(values[None], torch.lerp(apart.divergence, divergence, share), apart.rank * (share < 0.5)), noise
