"""Channels that share structure.

Once each channel is divided by its noise's deviation, a rotation leaves the noise as it was. The rotation to the
principal components gathers the signal into a few of them, and the noise in the others can then be removed whole.
"""

from typing import Any

import torch
from torch import Tensor

from torchft.denoisers.base import Candidate, Method, Problem
from torchft.denoisers.combine.weights import Risks, as_table
from torchft.denoisers.noise.channels import have_like_holes, inflation
from torchft.denoisers.noise.field import MOST_COLOURS, TINY, NoiseField
from torchft.denoisers.rotation import Rotation, in_any_channel


def _divergence(rotation: Rotation, found: Any, components: Tensor, theirs: NoiseField, noise: NoiseField) -> Tensor:
    """The channels', from the components'. Each axis that is kept has fitted one more number to a channel."""
    energy, variance = components.square().mean(1, keepdim=True), theirs.mean_variance()
    # With more channels than samples, some components are empty. Whatever is done to those copies no noise.
    kept = found.values[0].square().mean(1, keepdim=True) / torch.maximum(energy, variance)
    own = rotation.units**2 * ((found.dof * torch.minimum(energy, variance)) @ rotation.axes.mT.square())
    return own + kept.sum(2, keepdim=True) * noise.mean_variance()


def _as_loud_as(draws: Tensor, noise: NoiseField) -> NoiseField:
    """Draws of the components' noise show whether the channels share theirs."""
    energy = draws.square().mean(0).sum(1, keepdim=True)
    expected = (noise.variance * noise.mask).sum(1, keepdim=True)
    return noise._replace(variance=noise.variance * energy / (expected + TINY) + TINY)


class PrincipalChannels(Method):
    """Runs a blend on the channels apart and along their principal components, and takes the best mixture of the two.

    The colours of a picture are always better off together, so they are tried apart only if it ``tries_both``. Where
    the noise has been measured along some axes, such as opponent colours, those are the components.
    """

    def __init__(self, method: Method, tries_both: bool) -> None:
        super().__init__()
        self.method = method
        self.tries_both = tries_both

    def candidates(self, problem: Problem) -> list[Candidate]:
        y, noise, neighbors = problem.copies[0], problem.noise, problem.neighbors
        are_colours = neighbors.shares_patches and y.shape[2] <= MOST_COLOURS and not self.tries_both
        worthwhile = have_like_holes(problem.known)
        if are_colours and problem.opponent:
            rotation = problem.opponent[0]
        else:
            rotation, are_correlated = Rotation.of(y, noise)
            worthwhile = worthwhile & (are_correlated | are_colours)
        if not worthwhile.any():
            return self.method.candidates(problem)

        rotation, their_noise = problem.opponent or (rotation, rotation.noise(noise))
        components = rotation.forward(y)
        draws = None if problem.draws is None else rotation.turned(problem.draws)
        their_noise = their_noise if draws is None else _as_loud_as(draws, their_noise)
        factor = torch.ones_like(y[:, :1]) if are_colours else inflation(components, their_noise)
        rotated = problem._replace(
            copies=components[None],
            known=in_any_channel(problem.known),
            noise=their_noise._replace(variance=their_noise.variance * factor),
            draws=None if draws is None else draws * factor.sqrt(),
            is_rotated=True,
            banks={},
        )
        found: Any = self.method.candidates(rotated)[0]
        values = torch.where(worthwhile, rotation.backward(found.values[0]), y)
        variance = noise.mean_variance()
        dof = _divergence(rotation, found, components, their_noise, noise) / variance
        if are_colours and worthwhile.all():
            return [Candidate(values[None], None, dof, variance.sqrt())]

        apart: Any = self.method.candidates(problem)[0]
        dof = torch.where(worthwhile, dof, apart.dof)
        share = worthwhile.to(y.dtype)
        if not are_colours:
            changes = as_table([(part - y) * noise.mask for part in (apart.values[0], values)])
            divergences = as_table([apart.dof * variance, dof * variance])[..., 0]
            share = share * Risks(changes @ changes.mT, divergences, variance.flatten()).least()[:, 1].view(dof.shape)
        values = torch.lerp(apart.values, values, share)
        return [Candidate(values, apart.rank * (share < 0.5), torch.lerp(apart.dof, dof, share), apart.sigma)]
