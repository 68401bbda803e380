"""Samples in time. Readings are sorted into slots: one for each distinct time, and empty ones across the gaps."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.modes import detach
from torchft.denoisers.neighbors.base import Detail, Details, Edges, Neighborhood, grid_edges, reflected
from torchft.denoisers.stft import Stft, mirrored
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.grid import Grid, is_grid
from torchft.linalg.basics import median

_REACH = 3  # neighbours on each side
_CELL = 128  # samples
_TONE_WINDOW = 64  # samples
_TONE = 14.0  # times the median energy in a window, which noise passes at one frequency in a thousand
_LONGEST_GAP = 64  # slots
_JITTER = 0.12  # of a step: times this close to a lattice lie on it, as the months of a year do


def is_series(domain: Domain) -> bool:
    if domain.members:
        return all(map(is_series, domain.members))
    if isinstance(domain, Grid):
        return sum(size > 1 for size in domain.shape) <= 1
    return isinstance(domain, PointCloud) and domain.points.shape[1] == 1


def is_ordered(domain: Domain) -> bool:
    """Whether its samples lie along axes, so that their noise can have a spectrum."""
    return all(isinstance(part, Grid) or is_series(part) for part in domain.members or [domain])


class _Slots(NamedTuple):
    places: Tensor  # (readings,): the slot of each
    times: PointCloud  # of the slots, in steps from the first
    is_regular: bool
    edges: Edges


class SeriesNeighborhood(Neighborhood):
    """The slots of a domain with one coordinate."""

    is_line = True

    def __init__(self, domain: Domain) -> None:
        self._slots = domain.cached_constant("slots", lambda: _slots(domain))
        super().__init__(self._slots.times)
        self.places = self._slots.places
        self.is_regular = self._slots.is_regular
        self.shape = (self.size,)

    def around(self, x: Tensor) -> Iterator[Tensor]:
        padded = reflected(x, 1, _REACH)
        for start in range(2 * _REACH + 1):
            if start != _REACH:
                yield padded[:, start : start + self.size]

    def average(self, x: Tensor) -> Tensor:
        return reflected(x, 1, 7).unfold(1, 15, 1).mean(-1)

    def spectral_peaks(self, x: Tensor) -> Tensor | None:
        if self.size < 2 * _TONE_WINDOW:
            return None
        stft = Stft(_TONE_WINDOW, self.size, mirrored(x))
        energies = stft.energies(stft.spectra)[..., 1:]
        # A tone stands above the lower frequencies too. The spectrum of a peak or a jump only falls.
        floors = torch.maximum(median(energies, -1, keepdim=True), energies.cummin(-1).values)
        odds = (energies / (_TONE * floors + 1e-30)).clamp(max=100) ** 8
        return stft.synthesis(torch.nn.functional.pad(odds / (1 + odds), (1, 0)))

    def _nearest_after(self, flags: Tensor) -> Tensor:
        """For each slot, the first from it on that is flagged; ``size`` if there is none."""
        places = torch.where(flags, torch.arange(self.size, device=self.device)[:, None], self.size)
        return places.flip(1).cummin(1).values.flip(1)

    def details(self, x: Tensor, usable: Tensor) -> Details:
        """Divided differences over successive usable samples, which vanish on polynomials whatever their times."""
        flags = usable[:1, :, :1] if (usable == usable[:1, :, :1]).all() else usable
        following = torch.nn.functional.pad(self._nearest_after(flags)[:, 1:], (0, 0, 0, 2), value=self.size)
        chain = [torch.arange(self.size, device=self.device)[:, None].expand_as(flags)]
        for _ in range(4):
            chain.append(following.gather(1, chain[-1]))
        stencils = chain[:4], chain[::2], chain[:2]
        return Details(*(self._divided_difference(x, usable, stencil) for stencil in stencils))

    def _divided_difference(self, x: Tensor, usable: Tensor, stencil: list[Tensor]) -> Detail:
        valid = stencil[-1] < self.size
        stencil = [places.clamp(max=self.size - 1) for places in stencil]
        times = [self._slots.times.points[:, 0].take(places) for places in stencil]
        weights = torch.ones_like(times[0]).repeat(len(times), 1, 1, 1)
        for earlier, later in itertools.combinations(range(len(times)), 2):  # w_i = 1 / Π (t_i − t_j)
            gap = (times[later] - times[earlier]).clamp(min=1e-30)  # which is zero past the end
            weights[earlier] /= -gap
            weights[later] /= gap
        weights = (weights / weights.square().sum(0).sqrt()).to(x.dtype)
        # Taken from the first sample, equal values cancel exactly.
        parts = [
            weight * (x.gather(1, places.expand_as(x)) - x)
            for weight, places in zip(weights[1:], stencil[1:], strict=True)
        ]
        return Detail(sum(parts[1:], parts[0]).square(), valid & usable)

    def cells(self) -> Tensor:
        return torch.arange(self.size, device=self.device) * max(1, self.size // _CELL) // self.size

    @property
    def edges(self) -> Edges:
        return self._slots.edges

    def fill(self, x: Tensor, known: Tensor) -> Tensor:
        after = self._nearest_after(known)
        before = self.size - 1 - self._nearest_after(known.flip(1)).flip(1)
        after, before = torch.where(after < self.size, after, before), torch.where(before >= 0, before, after)
        times = self._slots.times.points[:, 0]
        shares = (times[:, None] - times[before]) / (times[after] - times[before]).clamp(min=1e-300)
        shares = torch.where(after > before, shares, 0).to(x.dtype)
        return torch.lerp(x.gather(1, before), x.gather(1, after), shares)


def _slots(domain: Domain) -> _Slots:
    own = torch.arange(len(domain), dtype=torch.float64, device=domain.device)
    given = own if is_grid(domain) else detach(domain.points)[:, 0].double()
    times, distinct = given.unique(return_inverse=True)
    steps = times.diff()
    if len(steps):
        steps = steps / steps.median()
    whole = steps.round().clamp(min=1)
    regular = bool(((steps - whole).abs() <= _JITTER * whole).all())
    counts = whole.clamp(max=_LONGEST_GAP) if regular else torch.ones_like(steps)
    if counts.sum() > 3 * len(steps):  # mostly gaps
        regular = False
        counts = torch.ones_like(steps)
    slot_steps = ((whole if regular else steps) / counts).repeat_interleave(counts.long())
    places, slot_times = (torch.nn.functional.pad(part.cumsum(0), (1, 0)) for part in (counts.long(), slot_steps))
    edges = grid_edges((len(slot_times),), domain.device)
    return _Slots(places[distinct], PointCloud(slot_times), regular, edges)
