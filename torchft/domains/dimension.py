"""What a sample of a cloud's neighbourhoods tells of its shape: the dimension, and how rough a surface it is."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchft._checks import may_hold
from torchft._runtime.copies import uploaded
from torchft.domains.sites import by_shape, for_each_site, sizes_of_shapes
from torchft.linalg.basics import eigenvalues_of_three, median, quantiles

_WIDE = 0.35  # of a neighbourhood's greatest width, from which another direction counts as a dimension
_SAMPLED = 2000  # neighbourhoods of a cloud, from which its dimension is judged
_SAMPLED_QUADRICS = 128
_LEAST_NEIGHBORS = 16  # that can test a quadric. It takes eight, and on a lattice one passes through twelve.
# The upper quartile of the roughness is 0.004 on FAUST's people, and 0.013 on people of 750 points. In a solid it is
# over 0.029, unless that holds so few neighbourhoods that all are at its boundary. The bound then shrinks.
_SOLID, _FEW_PATCHES = 0.025, 8
_UNKNOWN = 0.006  # the roughness that is assumed without enough neighbours: noise of a quarter of the spacing


def _sample(sites: Tensor, near: Tensor, starts: Sequence[int], most: int) -> tuple[Tensor, Tensor, list[int]]:
    """Up to that many sites of each shape, the steps ``(m, k, d)`` to their neighbours, and each shape's count."""
    ranges = [range(first, last, 1 + (last - first) // most) for first, last in itertools.pairwise(starts)]
    chosen = uploaded(np.concatenate([np.arange(own.start, own.stop, own.step) for own in ranges]), sites.device)
    steps = (sites[near[chosen]] - sites[chosen, None]).double()
    return chosen, steps / steps.abs().amax((1, 2), keepdim=True).clamp(min=1e-300), list(map(len, ranges))


class Roughness:
    """Of a cloud in space: about the noise's variance over that of a neighbourhood. It is measured when first asked."""

    def __init__(self, sites: Tensor, near: Tensor, starts: Sequence[int]) -> None:
        self.sites, self.near, self.starts = sites, near, starts

    def at_sites(self) -> Tensor:
        """For each site, the median of its shape's."""
        if self.near.shape[1] < _LEAST_NEIGHBORS:
            return torch.full_like(self.sites[:, 0], _UNKNOWN, dtype=torch.float64)
        return for_each_site(median(self._sampled, 1), self.starts)

    def upper_quartiles(self) -> Tensor:
        return quantiles(self._sampled, [0.75], 1)[0][:, 0]

    @functools.cached_property
    def _sampled(self) -> Tensor:
        """``(shapes, most)``: the least mean of ``(n · e − eᵀ Q e)²`` over a site's steps ``e``, with ``|n| = 1``.

        Such a quadric may be a sphere, a tube, or two sheets.
        """
        _, steps, sizes = _sample(self.sites, self.near, self.starts, _SAMPLED_QUADRICS)
        steps = steps * steps.square().sum(2).mean(1).clamp(min=1e-300).rsqrt()[:, None, None]
        products = torch.cat([steps * steps, steps * steps.roll(1, 2)], 2)
        normal = products.mT @ products
        normal.diagonal(0, 1, 2).add_(1e-3)
        residuals = steps - products @ torch.linalg.solve_ex(normal, products.mT @ steps).result
        least = eigenvalues_of_three(residuals.mT @ residuals)[:, 0].relu() / (self.near.shape[1] - 8)
        return by_shape(least, sizes)


def dimensions(sites: Tensor, near: Tensor, starts: Sequence[int], is_loose: Tensor | None, rough: Roughness) -> Tensor:
    """For each site, the usual number of directions in which the neighbourhoods of its shape are wide.

    Those of a thin or tightly curved surface are wide in all three, but lie on quadrics. Loose rings do not count
    while a quarter of the shape is left.
    """
    chosen, steps, sizes = _sample(sites, near, starts, _SAMPLED)
    energies = _squared_widths(steps)
    counts = (energies > _WIDE**2 * energies.amax(1, keepdim=True)).sum(1).to(sites.dtype)
    usual = median(by_shape(counts, sizes), 1)
    if is_loose is not None:
        linked = by_shape(torch.where(is_loose[chosen] & (counts < 2), torch.nan, counts), sizes)
        has_enough = 4 * linked.isfinite().sum(1) >= uploaded(sizes, sites.device)
        usual = torch.where(has_enough, median(linked, 1), usual)
    if sites.shape[1] == 3 and near.shape[1] >= _LEAST_NEIGHBORS and may_hold(is_wide := usual == 3):
        patches = np.array(sizes_of_shapes(starts)) / near.shape[1]
        bounds = uploaded(_SOLID * np.minimum(patches / _FEW_PATCHES, 1), sites.device)
        usual = usual.masked_fill(is_wide & (rough.upper_quartiles() < bounds), 2)
    return for_each_site(usual.clamp(min=1), starts)


def _squared_widths(steps: Tensor) -> Tensor:
    """The squared singular values of matrices ``(m, k, d)``, in any order."""
    if steps.shape[2] > 3:
        return torch.linalg.svdvals(steps).square()
    steps = torch.nn.functional.pad(steps, (0, 3 - steps.shape[2]))
    return eigenvalues_of_three(steps.mT @ steps)
