"""A few tiles of a large picture, side by side, on which the blend judges its local methods.

They are a stratified sample. The tiles are ranked by their fine detail, the ranks are cut into strata, and the middle
tile of each counts for all of its stratum. The strata are smallest at the top, so that a few stars in a dark sky are
seen too. The numbers here were tuned on `python -m bench whole_pictures`.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchft.denoisers.base import Problem
from torchft.denoisers.combine.weights import Risks
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.domains.grid import Grid

_ACROSS = 4  # tiles along each side of the mosaic
_CORE = 36  # samples along each side of the part of a tile that counts
_MARGIN = 6  # around that, in which the methods feel the seams
_SIDE = _CORE + 2 * _MARGIN
_LEAST = 100_000  # samples in the cores of all tiles, from which it saves time
# An estimated rise of the error that is not worth a run on the whole. A gain that is fitted on few tiles is overstated.
_NEEDLESS = 0.04


def suits_a_mosaic(neighbors: Neighborhood) -> bool:
    if not isinstance(neighbors, GridNeighborhood) or len(neighbors.shape) != 2:
        return False
    rows, columns = (max(0, size - 2 * _MARGIN) // _CORE for size in neighbors.shape)
    return rows * columns * _CORE**2 >= _LEAST


class Mosaic(NamedTuple):
    """Each signal's own ``places (batch, m)``, and the number of samples ``(1, m, 1)`` that each stands for."""

    places: Tensor
    importance: Tensor

    @staticmethod
    def of(problem: Problem) -> "Mosaic":
        y, noise, neighbors = problem.copies[0].detach(), problem.noise, problem.neighbors
        height, width = cast(tuple[int, ...], neighbors.shape)
        detail = (y - neighbors.average(y)).square() * noise.mask / noise.mean_variance().detach()
        cores = detail.sum(2).view(-1, height, width)[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
        energies = cores.unfold(1, _CORE, _CORE).unfold(2, _CORE, _CORE).sum((3, 4))
        ranked = energies.flatten(1).argsort(dim=1, descending=True, stable=True)

        count, strata = ranked.shape[1], torch.arange(_ACROSS**2 + 1, device=y.device)
        bounds = strata + (count - _ACROSS**2) * strata**2 // _ACROSS**4
        tiles = ranked[:, (bounds[:-1] + bounds[1:] - 1) // 2]
        corners = _CORE * (tiles // energies.shape[2] * width + tiles % energies.shape[2])

        steps = torch.arange(_SIDE, device=y.device)
        places = corners.view(-1, _ACROSS, 1, _ACROSS, 1) + (steps[:, None, None] * width + steps)
        is_core = (steps >= _MARGIN) & (steps < _MARGIN + _CORE)
        importance = bounds.diff().view(_ACROSS, 1, _ACROSS, 1) * (is_core[:, None, None] & is_core)
        return Mosaic(places.flatten(1), importance.view(1, -1, 1).to(y.dtype) * (neighbors.size / (count * _CORE**2)))

    def part_of(self, values: Tensor) -> Tensor:
        """Of ``(..., batch, n or 1, channels)``."""
        if values.shape[-2] == 1:
            return values
        return values.mT.gather(-1, self.places[:, None].expand(*values.mT.shape[:-1], -1)).mT

    def problem(self, whole: Problem) -> Problem:
        """The mosaic as a picture of its own, with the same perturbations."""
        noise = whole.noise
        unbiased = None if noise.unbiased is None else self.part_of(noise.unbiased)
        noise = noise._replace(variance=self.part_of(noise.variance), mask=self.part_of(noise.mask), unbiased=unbiased)
        grid = Grid((_ACROSS * _SIDE,) * 2).to(self.places.device)
        copies, probes = self.part_of(whole.copies), self.part_of(whole.probes)
        return whole._replace(copies=copies, probes=probes, noise=noise, known=None, neighbors=GridNeighborhood(grid))


def without_needless(risks: Risks, groups: Sequence[Tensor], problem: Problem) -> Tensor:
    """The weights, when each group of candidates in turn is barred from the signals that can do without it.

    Wiener's filter has a squared error as large as its divergence, so that is the scale for a rise of the risk.
    """
    _, batch, _, channels = problem.copies.shape
    units = problem.noise.mean_variance().detach()[:, 0]

    def by_signal(rows: Tensor) -> Tensor:
        return (rows.detach().view(-1, batch, channels) / units).sum((0, 2), keepdim=True)

    weights = risks.least()
    most = by_signal(risks.at(weights) + _NEEDLESS * (weights * risks.divergences).sum(1))
    is_barred = torch.zeros_like(weights, dtype=torch.bool)
    for group in groups:
        has_others = ~(is_barred | group).all(1, keepdim=True)
        barred = is_barred | (group & has_others)
        fewer = risks.least(barred)
        is_enough = (by_signal(risks.at(fewer)) <= most).expand(len(weights) // (batch * channels), -1, channels)
        weights = torch.where(is_enough.reshape(-1, 1), fewer, weights)
        is_barred = torch.where(is_enough.reshape(-1, 1), barred, is_barred)
    return weights
