"""Fuzzy partitions: membership functions, one for each node, that are not negative and sum to one.

Give ``spacing`` for uniform nodes, which start at the first sample and go on until the last is covered; or ``count``
nodes that span the samples; or the ``nodes`` themselves, in increasing order, which may be learned. Each is one value
for all axes or a sequence with one for each. Several axes take the tensor product. Beyond its end nodes, a partition
stays as it is at them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.csgraph
import torch
from torch import Tensor

from torchft._checks import as_count, as_points, as_positive, require
from torchft.domains.base import Domain
from torchft.domains.holder import Formula
from torchft.linalg import filtering
from torchft.linalg.basics import reciprocal
from torchft.linalg.pencil import Pencil
from torchft.ops.gram import root, squared_distances

__all__ = ["BSpline", "Bernstein", "Diffusion", "Partition", "RaisedCosine", "Shepard", "Triangular"]


class Cover(NamedTuple):
    """For each of ``n`` points, the ``s`` nodes that may cover it and their memberships: both ``(n, s)``."""

    nodes: Tensor
    weights: Tensor


class Partition(Formula):
    """The base class. A subclass defines ``memberships(x, nodes)`` along one axis."""

    def __init__(
        self,
        spacing: float | Sequence[float] | None = None,
        *,
        nodes: Any = None,
        count: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if (spacing is not None) + (nodes is not None) + (count is not None) != 1:
            raise ValueError("give exactly one of spacing, nodes and count")
        self.spacing = None if spacing is None else [as_positive(step, "spacing") for step in _listed(spacing)]
        self.count = None if count is None else [as_count(number, "count") for number in _listed(count)]
        self._given = 0
        if nodes is not None:
            several = isinstance(nodes, list | tuple) and len(nodes) > 0 and hasattr(nodes[0], "__len__")
            for along in nodes if several else [nodes]:
                self.register_scalar(f"nodes_{self._given}", along, vector=True)
                self._given += 1
            self._check_nodes()

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """For coordinates ``x (n,)`` and at least two ``nodes``: indices and memberships, both ``(n, s)``."""
        raise NotImplementedError

    def _given_nodes(self) -> list[Tensor]:
        return [getattr(self, f"nodes_{axis}") for axis in range(self._given)]

    def _check_nodes(self) -> None:
        for nodes in self._given_nodes():
            if nodes.ndim != 1:
                raise ValueError(
                    f"nodes must be a vector, or a list with one for each axis; got shape {tuple(nodes.shape)}"
                )
            require(nodes.diff() > 0, "nodes must be strictly increasing: they are unsorted or repeated")

    def _along(self, axes: int) -> list[Any]:
        given: Any = self.spacing or self.count or self._given_nodes()
        if len(given) not in (1, axes):
            raise ValueError(f"partition has {len(given)} axes, but the domain has {axes}")
        return given * (axes // len(given))

    def _counts(self, lengths: Sequence[float]) -> tuple[int, ...]:
        """The number of nodes along each axis, for samples that span those lengths."""
        counts = []
        for value, length in zip(self._along(len(lengths)), lengths, strict=True):
            if self.spacing:  # a last sample that passes a node by rounding alone needs no further node
                counts.append(math.ceil(length / value - min(0.01, 2e-7 * length / value)) + 1)
            else:
                counts.append(value.shape[0] if self._given else value if length else 1)
        if math.prod(counts) > 2**28:
            raise ValueError(
                f"partition is too fine for this domain: it would have {' × '.join(map(str, counts))} nodes"
            )
        return tuple(counts)

    def _place(self, samples: Sequence[Tensor], counts: Sequence[int]) -> list[Tensor]:
        """The nodes along each axis, for the samples' coordinates along it."""
        self._check_nodes()
        axes = []
        for value, x, count in zip(self._along(len(samples)), samples, counts, strict=True):
            if self._given:
                axes.append(value.to(x))
            else:
                step = value if self.spacing else (x.max() - x.min()) / max(1, count - 1)
                axes.append(x.min() + step * torch.arange(count, dtype=x.dtype, device=x.device))
        return axes

    def _cover(self, x: Tensor, nodes: Tensor) -> Cover:
        if nodes.shape[0] == 1:
            return Cover(torch.zeros_like(x, dtype=torch.long)[:, None], torch.ones_like(x)[:, None])
        return Cover(*self.memberships(x.clamp(nodes[0], nodes[-1]), nodes))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0 else [value]


def _locate(x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The node to the left of each ``x``, and the fraction of the way to the next."""
    left = (torch.searchsorted(nodes.detach(), x.detach().contiguous(), right=True) - 1).clamp(0, nodes.shape[0] - 2)
    return left, (x - nodes[left]) / nodes.diff()[left]


class Triangular(Partition):
    """Hat functions: the inverse transform interpolates linearly.

    >>> Triangular(spacing=2).memberships(torch.tensor([0.5]), torch.tensor([0.0, 2.0]))
    (tensor([[0, 1]]), tensor([[0.7500, 0.2500]]))
    """

    def _rise(self, fraction: Tensor) -> Tensor:
        return fraction

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        left, fraction = _locate(x, nodes)
        rise = self._rise(fraction)
        return torch.stack([left, left + 1], 1), torch.stack([1 - rise, rise], 1)


class RaisedCosine(Triangular):
    """``(1 + cos(π r / h)) / 2`` between a node and the next."""

    def _rise(self, fraction: Tensor) -> Tensor:
        return (1 - torch.cos(math.pi * fraction)) / 2


class BSpline(Partition):
    """B-splines of ``degree``, one centred on each node. The end nodes also take those that lie beyond them."""

    def __init__(self, spacing: Any = None, *, nodes: Any = None, count: Any = None, degree: int = 3) -> None:
        super().__init__(spacing, nodes=nodes, count=count)
        self.degree = as_count(degree, "degree")

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        degree, beyond = self.degree, torch.arange(1, self.degree + 2, device=x.device)
        knots = torch.cat(
            [nodes[0] - (nodes[1] - nodes[0]) * beyond.flip(0), nodes, nodes[-1] + (nodes[-1] - nodes[-2]) * beyond]
        )
        if degree % 2 == 0:
            knots = (knots[1:] + knots[:-1]) / 2
        span, weights = _locate(x, knots)[0][:, None], torch.ones_like(x)[:, None]
        for order in range(1, degree + 1):  # the Cox–de Boor recurrence
            starts = span + torch.arange(1 - order, 1, device=x.device)
            rise = (x[:, None] - knots[starts]) / (knots[starts + order] - knots[starts])
            weights = torch.nn.functional.pad(weights * (1 - rise), (0, 1)) + torch.nn.functional.pad(
                weights * rise, (1, 0)
            )
        first = span - 2 * degree + degree // 2
        return (first + torch.arange(degree + 1, device=x.device)).clamp(0, nodes.shape[0] - 1), weights


class Bernstein(Partition):
    """Bernstein polynomials. Each covers its whole axis, so the cost is samples times nodes."""

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        (left, fraction), last = _locate(x, nodes), nodes.shape[0] - 1
        t, index = ((left + fraction) / last).clamp(1e-100, 1 - 2e-16)[:, None], torch.arange(last + 1, device=x.device)
        binomials = -torch.lgamma(index.to(x) + 1) - torch.lgamma(last - index.to(x) + 1)
        return index.expand(x.shape[0], -1), torch.softmax(
            binomials + index * t.log() + (last - index) * (-t).log1p(), 1
        )


class Shepard(Partition):
    """Inverse distances to the ``power``, normalised. The cost is samples times nodes.

    ``nodes`` may also be scattered points ``(m, d)``, given as one tensor or array.
    """

    def __init__(self, spacing: Any = None, *, nodes: Any = None, count: Any = None, power: float = 2.0) -> None:
        super().__init__(spacing, nodes=nodes, count=count)
        self.power = as_positive(power, "power")

    @property
    def _scattered(self) -> bool:
        return self._given == 1 and self._given_nodes()[0].ndim == 2

    def _check_nodes(self) -> None:
        if not self._scattered:
            return super()._check_nodes()
        nodes = as_points(self._given_nodes()[0], "nodes").detach()
        require((squared_distances(nodes, nodes) == 0).sum(1) == 1, "nodes must be distinct: some are repeated")

    def _radial(self, points: Tensor, nodes: Tensor) -> Cover:
        logarithms = squared_distances(points, nodes).clamp(min=1e-300).log()
        index = torch.arange(nodes.shape[0], device=points.device)
        return Cover(index.expand(points.shape[0], -1), torch.softmax(-self.power / 2 * logarithms, 1))

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        return self._radial(x[:, None], nodes[:, None])


class Diffusion(Formula):
    """A data-driven partition of a mesh, a cloud or a graph: heat from ``count`` seeds, normalised to sum to one.

    Each seed is the point farthest along the shape from those before it. ``t`` defaults to the time in which heat
    crosses the gaps between them. The cost is samples times seeds.
    """

    t: Tensor | None

    def __init__(self, count: int, t: float | Tensor | None = None) -> None:
        super().__init__()
        self.count = as_count(count, "count")
        if t is None:
            self.t = None
        else:
            self.register_scalar("t", t, positive=True)

    def _seeds(self, domain: Domain) -> tuple[Tensor, Tensor, float]:
        fixed = domain._pencil().fixed
        return fixed.memo.constant(("seeds", self.count), (), lambda: _farthest(fixed, self.count))

    def _seeded(self, domain: Domain) -> tuple[Tensor, Cover]:
        pencil, (seeds, nearest, reach) = domain._pencil(), self._seeds(domain)
        t = pencil.root_mass.new_tensor(reach**2 / 4) if self.t is None else self.t.to(pencil.root_mass)
        require(t > 0, "t must be positive")

        def heat(eigenvalues: Tensor) -> Tensor:
            return torch.exp(-t * eigenvalues)[..., None]

        plan = filtering.planned(pencil, ("partition", self.count), heat, "auto", 1e-8, None)
        assert plan is not None  # a rational series serves heat at any time
        index, scale = torch.arange(self.count, device=seeds.device), reciprocal(pencil.root_mass)[:, None]
        impulses = (torch.arange(len(domain), device=seeds.device)[:, None] == seeds) * scale
        spread = filtering.apply_series(pencil, plan, heat, impulses, None) * scale
        # What the series cannot resolve is dropped, and a point that no heat reaches goes to its nearest seed.
        weights = torch.relu(spread - 1e-6 * spread.amax(0)) + 1e-9 * spread.amax(0) * (nearest[:, None] == index)
        return seeds, Cover(index.expand(len(domain), -1), weights / weights.sum(1, keepdim=True))


def _farthest(pencil: Pencil, count: int) -> tuple[Tensor, Tensor, float]:
    """Seeds, each point's nearest seed, and the distance within which they cover the shape."""
    present, pieces = pencil.root_mass.numpy(force=True) > 0, pencil.pieces().width
    if not pieces <= count <= present.sum():
        raise ValueError(f"count must be between {pieces}, one for each piece, and {present.sum()} points; got {count}")
    # Lengths come from the operator, so that a graph needs no coordinates.
    sizes = reciprocal(root(pencil.diagonal())).numpy(force=True)
    links = pencil.matrix.scipy()
    links.eliminate_zeros()
    links.data = np.repeat(sizes, np.diff(links.indptr)) + sizes[links.indices]
    distances, nearest, seeds = np.where(present, np.inf, 0.0), np.zeros(len(sizes), np.int64), []
    for index in range(count):
        seeds.append(int(distances.argmax()))
        fresh = scipy.sparse.csgraph.dijkstra(links, indices=seeds[-1], limit=distances[seeds[-1]])
        nearest[fresh < distances], distances = index, np.minimum(fresh, distances)
    device = pencil.root_mass.device
    reach = float(max(distances.max(), sizes.min())) or 1.0
    return torch.tensor(seeds, device=device), torch.from_numpy(nearest).to(device), reach
