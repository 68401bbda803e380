"""Reading a signal between its samples, by radial basis functions."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_floating, require_memory
from torchft._runtime.modes import broadcast_shapes, detach
from torchft.domains.base import Domain, DomainLike, Points, coordinates
from torchft.domains.periods import shortest
from torchft.linalg.basics import reciprocal
from torchft.ops.gram import safe_sqrt, squared_distances
from torchft.ops.neighbors import nearest_among
from torchft.ops.sparse import Csr
from torchft.transforms.base import Transform
from torchft.transforms.linear_operator import LinearOperator

DEFAULT_NEIGHBORS = 16
_SYSTEMS_AT_ONCE, _ENTRIES_AT_ONCE = 8192, 1 << 23


def as_target(points: Any, source: Domain) -> Domain:
    """Other points in the space of a domain. A list of them is read at the domain's precision."""
    if isinstance(points, list | tuple) and source.dtype == torch.float64:
        points = as_floating(points, "points", rounding=0.0).double()
    target = points if isinstance(points, Domain) else Points(points, name="points")
    ours = coordinates(source, "reading at other points", wraps=True).shape[-1]
    theirs = coordinates(target, "points", wraps=True).shape[-1]
    if ours != theirs:
        raise ValueError(f"points must have {ours} coordinates, as the domain has; got {theirs}")
    return target.to(source.device)


def require_single(*domains: Domain) -> None:
    if any(domain.is_batch for domain in domains):
        raise ValueError("an extension takes one set of points, or a tensor (..., n, d) of them, and not a batch")
    leads = [tuple(domain.points.shape[:-2]) for domain in domains]
    try:
        broadcast_shapes(*leads)
    except (ValueError, RuntimeError):
        raise ValueError(f"the leading axes of the two sets of points must broadcast, got {leads}") from None


class Interpolation(Transform):
    """Each of the ``points`` is interpolated from its nearest samples."""

    neighbors: int | None

    def __init__(self, source: Domain, points: Any, neighbors: int | None = DEFAULT_NEIGHBORS) -> None:
        target = as_target(points, source)
        require_single(source, target)
        super().__init__(domain=source, target=target)
        self.neighbors = None if neighbors is None else min(as_count(neighbors, "neighbors"), len(source))

    def at(self, points: DomainLike) -> Transform:
        return Interpolation(self.held_domain(), points)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        source, target = self.end_domains()
        samples = source.points.double()
        points = target.points.double()
        lead = broadcast_shapes(samples.shape[:-2], points.shape[:-2])
        sets = [part.expand(*lead, -1, -1).reshape(-1, *part.shape[-2:]) for part in (samples, points)]
        matrix = self._cache.get("local", [samples, points, self.neighbors], lambda: self._weights(*sets))

        def times(x: Tensor, transpose: bool = False) -> Tensor:
            if not lead:
                return matrix.matmul(x, transpose)
            whole = x.expand(*broadcast_shapes(x.shape[:-2], lead), -1, -1)
            out = matrix.matmul(whole.flatten(-2 - len(lead), -2), transpose)
            return out.unflatten(-2, (*lead, -1))

        return LinearOperator.of_matrix(times, lambda y: times(y, transpose=True), source, target, dtype)

    def _weights(self, samples: Tensor, points: Tensor) -> Csr:
        """One block for each set of ``samples (sets, n, d)`` and ``points (sets, m, d)``."""
        count, periods = self.neighbors or 1, self.held_domain().axis_periods()

        total = points.shape[0] * points.shape[1]
        at_once = max(1, min(_SYSTEMS_AT_ONCE, _ENTRIES_AT_ONCE // count**2))
        require_memory(3 * 8 * count * (total + count), points.device, "neighbors={} for {:,} points", count, total)

        def search() -> Tensor:
            pairs = enumerate(zip(detach(samples), detach(points), strict=True))
            return torch.cat([nearest_among(*pair, count, periods) + place * samples.shape[1] for place, pair in pairs])

        near = self._cache.constant("near", [samples, points, count], search)
        all_samples = samples.flatten(0, 1)
        all_points = points.flatten(0, 1)
        pieces = zip(near.split(at_once), all_points.split(at_once), strict=True)
        weights = [_kriging(shortest(all_samples[rows] - part[:, None], periods)) for rows, part in pieces]
        return Csr.from_rows(near, torch.cat(weights), all_samples.shape[0])


def _kriging(offsets: Tensor) -> Tensor:
    """Weights ``(m, k)`` for samples at ``offsets (m, k, d)``: the basis ``−r``, a constant, and a damped linear trend.

    Damping the trend keeps the system regular where the samples lie in a plane, as on any surface.
    """
    offsets = offsets * reciprocal(safe_sqrt(offsets.square().sum(-1, keepdim=True).amax(1, keepdim=True)))
    identity = torch.eye(offsets.shape[1], dtype=offsets.dtype, device=offsets.device)
    system = 1e3 * offsets @ offsets.mT - safe_sqrt(squared_distances(offsets, offsets)) + 1e-11 * identity
    system = torch.nn.functional.pad(system, (0, 1, 0, 1), value=1.0)
    system[:, -1, -1] = 0
    wanted = torch.nn.functional.pad(-safe_sqrt(offsets.square().sum(-1)), (0, 1), value=1.0)
    return torch.linalg.solve(system, wanted[..., None])[:, :-1, 0]
