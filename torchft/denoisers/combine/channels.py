"""Channels that share structure.

Once each channel is divided by its noise's deviation, a rotation leaves the noise as it was. The rotation to the
principal components gathers the signal into a few of them, and the noise in the others can then be removed whole.
The numbers here were tuned on `python -m bench channels specialist`.
"""

from typing import Any

import torch
from torch import Tensor

from torchft.denoisers.base import Candidate, Method, Problem
from torchft.denoisers.combine.weights import as_table, least_risk
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise.field import MOST_COLOURS, TINY, NoiseField
from torchft.denoisers.noise.levels import robust_level
from torchft.denoisers.rotation import Rotation, in_any_channel

_SHARED_NOISE = 0.15  # a component with less than this share of the expected noise shows that channels share theirs
_PARTLY_KNOWN = 0.15  # the share of the samples that some channels may lack while others have them


def _have_like_holes(known: Tensor) -> Tensor:
    """A sample that only some channels lack would enter the components as if it had been measured."""
    partial = known.any(2, keepdim=True) & ~known.all(2, keepdim=True)
    return partial.sum(1, keepdim=True) <= _PARTLY_KNOWN * known.shape[1]


def _divergence(rotation: Rotation, found: Any, components: Tensor, noise: NoiseField) -> Tensor:
    """The channels', from the components'. Each axis that is kept has fitted one more number to a channel."""
    kept = found.values[0].square().sum(1, keepdim=True) / (components.square().sum(1, keepdim=True) + TINY)
    own = rotation.units**2 * ((found.dof * found.sigma**2) @ rotation.axes.mT.square())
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


class PrincipalChannels(Method):
    """Runs a blend on the channels apart and along their principal components, and takes the best mixture of the two.

    The colours of a picture are always better off together, so they are tried apart only if it ``tries_both``. Their
    correlated noise has been measured in opponent colours, which then take the place of the principal components.
    """

    def __init__(self, method: Method, tries_both: bool) -> None:
        super().__init__()
        self.method = method
        self.tries_both = tries_both

    def candidates(self, problem: Problem) -> list[Candidate]:
        y, noise, neighbors = problem.copies[0], problem.noise, problem.neighbors
        rotation, worthwhile = Rotation.of(y, noise)
        are_colours = neighbors.shares_patches and y.shape[2] <= MOST_COLOURS and not self.tries_both
        worthwhile = (worthwhile | are_colours) & _have_like_holes(problem.known)
        if not worthwhile.any():
            return self.method.candidates(problem)

        rotation, their_noise = problem.opponent or (rotation, rotation.noise(noise))
        components = rotation.forward(y)
        if problem.sigma is None and noise.spectrum is None:
            their_noise = _remeasured(neighbors, components, their_noise)
            noise = noise._replace(variance=torch.where(worthwhile, rotation.variance(their_noise), noise.variance))
        rotated = problem._replace(copies=components[None], known=in_any_channel(problem.known), noise=their_noise)
        found: Any = self.method.candidates(rotated._replace(is_rotated=True, banks={}))[0]
        values = torch.where(worthwhile, rotation.backward(found.values[0]), y)
        variance = noise.mean_variance()
        dof = _divergence(rotation, found, components, noise) / variance
        if are_colours and worthwhile.all():
            return [Candidate(values[None], None, dof, variance.sqrt())]

        apart: Any = self.method.candidates(problem._replace(noise=noise))[0]
        dof = torch.where(worthwhile, dof, apart.dof)
        share = worthwhile.to(y.dtype)
        if not are_colours:
            changes = as_table([(part - y) * noise.mask for part in (apart.values[0], values)])
            divergences = as_table([apart.dof * variance, dof * variance])[..., 0]
            share = share * least_risk(changes, divergences, variance.flatten())[:, 1].view(dof.shape)
        values = torch.lerp(apart.values, values, share)
        return [Candidate(values, apart.rank * (share < 0.5), torch.lerp(apart.dof, dof, share), apart.sigma)]
