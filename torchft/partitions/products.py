"""Partitions that are a formula along each axis, and their tensor products."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._cache import Inputs
from torchft._checks import as_count, as_points, as_positive, require
from torchft._tracing import exporting_to_onnx
from torchft._types import Array
from torchft.domains.base import Domain, coordinates
from torchft.ops.gram import squared_distances
from torchft.ops.sparse import require_room
from torchft.partitions.covering import Cover, Covering, Link


class Partition(Covering):
    """The base class of partitions. A subclass defines ``memberships(x, nodes)`` along one axis.

    Give exactly one of the arguments: one value for all axes, or a sequence with one for each.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. They may be learned.
        count: The number of nodes, which span the samples.

    Example:
        >>> class Step(Partition):
        ...     def memberships(self, x, nodes):
        ...         return (x[:, None] - nodes).abs().argmin(1, keepdim=True), torch.ones_like(x)[:, None]
        >>> from torchft import DiscreteTransform, Grid
        >>> DiscreteTransform(Step(3), Grid(4))(torch.tensor([1.0, 3.0, 5.0, 7.0]))
        tensor([2., 6.])
    """

    def __init__(
        self,
        spacing: float | Sequence[float] | None = None,
        *,
        nodes: Array | None = None,
        count: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if (spacing is not None) + (nodes is not None) + (count is not None) != 1:
            raise ValueError("give exactly one of spacing, nodes and count")
        self.spacing = None if spacing is None else [as_positive(step, "spacing") for step in _listed(spacing)]
        self.count = None if count is None else [as_count(number, "count") for number in _listed(count)]
        self._given = 0
        if nodes is not None:
            for along in _by_axis(nodes):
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

    def settings_by_axis(self, axes: int) -> list[Any]:
        """The spacing, the count or the nodes, for each of that many axes."""
        given: Any = self.spacing or self.count or self._given_nodes()
        if len(given) not in (1, axes):
            raise ValueError(f"partition has {len(given)} axes, but the domain has {axes}")
        return given * (axes // len(given))

    def node_counts(self, lengths: Sequence[float]) -> tuple[int, ...]:
        """The number of nodes along each axis, for samples that span those lengths."""
        counts = []
        for value, length in zip(self.settings_by_axis(len(lengths)), lengths, strict=True):
            if self.spacing:  # a last sample that passes a node by rounding alone needs no further node
                counts.append(math.ceil(length / value - min(0.01, 2e-7 * length / value)) + 1)
            elif self._given:
                counts.append(value.shape[0])
            else:
                counts.append(value if length else 1)
        if math.prod(counts) > 2**28:
            raise ValueError(
                f"partition is too fine for this domain: it would have {' × '.join(map(str, counts))} nodes"
            )
        return tuple(counts)

    def _place(self, samples: Sequence[Tensor], counts: Sequence[int]) -> list[Tensor]:
        """The nodes along each axis, for the samples' coordinates along it."""
        self._check_nodes()
        axes = []
        for value, x, count in zip(self.settings_by_axis(len(samples)), samples, counts, strict=True):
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

    def cache_inputs(self) -> Inputs:
        # A subclass keeps its own numbers, such as a degree, in plain attributes.
        numbers = [value for value in vars(self).values() if type(value) in (int, float, str)]
        return self.own_inputs(tuple(self.spacing or ()), tuple(self.count or ()), *numbers)

    def axes_on(self, domain: Domain, degree: int) -> int:
        if domain.grid_axes() is not None:
            return len(domain.shape)
        points = coordinates(domain, "this partition")
        if points.ndim > 2 or domain.is_batch:
            raise ValueError("domain must be one set of points, not a batch")
        return points.shape[-1]

    def node_shape_on(self, domain: Domain) -> tuple[int, ...]:
        return self.node_counts(domain.extents())

    def nodes_on(self, domain: Domain) -> Tensor:
        return _lattice(self._nodes_by_axis(domain)).view(*self.node_shape_on(domain), -1).to(domain.dtype)

    def links_on(self, domain: Domain, samples: Domain, degree: int) -> list[Link]:
        nodes = self._nodes_by_axis(domain)
        axes = samples.grid_axes()
        if axes is not None:
            return self._separable(axes, nodes)
        return [self._tensor_product(samples.points.double(), nodes)]

    def links_on_pixels(self, size: Sequence[int], device: torch.device) -> list[Link]:
        """The links on a grid of that size with a spacing of 1."""
        axes = [torch.arange(length, dtype=torch.float64, device=device) for length in size]
        return self._separable(axes, self._place(axes, self.node_counts([length - 1 for length in size])))

    def is_separable(self) -> bool:
        """Whether its nodes lie along each axis."""
        return True

    def _nodes_by_axis(self, domain: Domain) -> list[Tensor]:
        samples = domain.grid_axes() or list(domain.points.double().unbind(1))
        return self._place(samples, self.node_shape_on(domain))

    def _separable(self, axes: Sequence[Tensor], nodes: Sequence[Tensor]) -> list[Link]:
        return [Link(self._cover(x, along), x[:, None], along[:, None]) for x, along in zip(axes, nodes, strict=True)]

    def _tensor_product(self, points: Tensor, nodes: Sequence[Tensor]) -> Link:
        index, weights = self._cover(points[:, 0], nodes[0])
        for x, along in zip(points.unbind(1)[1:], nodes[1:], strict=True):
            cover = self._cover(x, along)
            require_room(index.numel() * cover.nodes.shape[1])
            index = (index[:, :, None] * along.shape[0] + cover.nodes[:, None]).flatten(1)
            weights = (weights[:, :, None] * cover.weights[:, None]).flatten(1)
        return Link(Cover(index, weights), points, _lattice(nodes))


def _lattice(nodes: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*nodes, indexing="ij"), -1).flatten(0, -2)


def _by_axis(nodes: Array) -> Sequence[Array]:
    """A list of sequences has the nodes of each axis. Anything else has those of all."""
    if isinstance(nodes, list | tuple) and len(nodes) > 0 and hasattr(nodes[0], "__len__"):
        return nodes
    return [nodes]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0 else [value]


def _locate(x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The node to the left of each ``x``, and the fraction of the way to the next."""
    if exporting_to_onnx():  # which has no search
        passed = (x[:, None] >= nodes).sum(1)
    else:
        passed = torch.searchsorted(nodes.detach(), x.detach().contiguous(), right=True)
    left = (passed - 1).clamp(0, nodes.shape[0] - 2)
    return left, (x - nodes[left]) / (nodes[left + 1] - nodes[left])


class Triangular(Partition):
    """Hat functions: the inverse transform interpolates linearly.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. They may be learned.
        count: The number of nodes, which span the samples.

    Example:
        >>> Triangular(2).memberships(torch.tensor([0.5]), torch.tensor([0.0, 2.0]))[1]
        tensor([[0.7500, 0.2500]])
    """

    def _rise(self, fraction: Tensor) -> Tensor:
        return fraction

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        left, fraction = _locate(x, nodes)
        rise = self._rise(fraction)
        return torch.stack([left, left + 1], 1), torch.stack([1 - rise, rise], 1)


class RaisedCosine(Triangular):
    """``(1 + cos(π r / h)) / 2`` between a node and the next.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. They may be learned.
        count: The number of nodes, which span the samples.

    Example:
        >>> RaisedCosine(3).memberships(torch.tensor([1.0]), torch.tensor([0.0, 3.0]))[1]
        tensor([[0.7500, 0.2500]])
    """

    def _rise(self, fraction: Tensor) -> Tensor:
        return (1 - torch.cos(math.pi * fraction)) / 2


class BSpline(Partition):
    """B-splines, one centred on each node. The end nodes also take those that lie beyond them.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. They may be learned.
        count: The number of nodes, which span the samples.
        degree: That of the splines.

    Example:
        >>> BSpline(1, degree=2).memberships(torch.tensor([1.0]), torch.tensor([0.0, 1.0, 2.0]))[1]
        tensor([[0.1250, 0.7500, 0.1250]])
    """

    def __init__(
        self,
        spacing: float | Sequence[float] | None = None,
        *,
        nodes: Array | None = None,
        count: int | Sequence[int] | None = None,
        degree: int = 3,
    ) -> None:
        super().__init__(spacing, nodes=nodes, count=count)
        self.degree = as_count(degree, "degree")

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        degree = self.degree
        beyond = torch.arange(1, self.degree + 2, device=x.device)
        knots = torch.cat(
            [nodes[0] - (nodes[1] - nodes[0]) * beyond.flip(0), nodes, nodes[-1] + (nodes[-1] - nodes[-2]) * beyond]
        )
        if degree % 2 == 0:
            knots = (knots[1:] + knots[:-1]) / 2
        span = _locate(x, knots)[0][:, None]
        weights = torch.ones_like(x)[:, None]
        for order in range(1, degree + 1):  # the Cox–de Boor recurrence
            starts = span + torch.arange(1 - order, 1, device=x.device)
            rise = (x[:, None] - knots[starts]) / (knots[starts + order] - knots[starts])
            weights = torch.nn.functional.pad(weights * (1 - rise), (0, 1)) + torch.nn.functional.pad(
                weights * rise, (1, 0)
            )
        first = span - 2 * degree + degree // 2
        return (first + torch.arange(degree + 1, device=x.device)).clamp(0, nodes.shape[0] - 1), weights


class Bernstein(Partition):
    """Bernstein polynomials. Each covers its whole axis, so the cost is samples times nodes.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. They may be learned.
        count: The number of nodes, which span the samples.

    Example:
        >>> Bernstein(count=3).memberships(torch.tensor([1.0]), torch.tensor([0.0, 1.0, 2.0]))[1]
        tensor([[0.2500, 0.5000, 0.2500]])
    """

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        (left, fraction) = _locate(x, nodes)
        last = nodes.shape[0] - 1
        t = ((left + fraction) / last).clamp(1e-100, 1 - 2e-16)[:, None]
        index = torch.arange(last + 1, device=x.device)
        binomials = -torch.lgamma(index.to(x) + 1) - torch.lgamma(last - index.to(x) + 1)
        return index.expand(x.shape[0], -1), torch.softmax(
            binomials + index * t.log() + (last - index) * (-t).log1p(), 1
        )


class Shepard(Partition):
    """Inverse distances to a power, normalised. The cost is samples times nodes.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. Or scattered points ``(m, d)``, as one tensor or array.
        count: The number of nodes, which span the samples.
        power: The exponent of the distance.

    Example:
        >>> Shepard(3).memberships(torch.tensor([1.0]), torch.tensor([0.0, 3.0]))[1]
        tensor([[0.8000, 0.2000]])
    """

    def __init__(
        self,
        spacing: float | Sequence[float] | None = None,
        *,
        nodes: Array | None = None,
        count: int | Sequence[int] | None = None,
        power: float = 2.0,
    ) -> None:
        super().__init__(spacing, nodes=nodes, count=count)
        self.power = as_positive(power, "power")

    def is_separable(self) -> bool:
        return self._given != 1 or self._given_nodes()[0].ndim != 2

    def axes_on(self, domain: Domain, degree: int) -> int:
        axes = super().axes_on(domain, degree)
        if not self.is_separable() and self._given_nodes()[0].shape[1] != axes:
            raise ValueError(f"nodes must have {axes} coordinates, as the domain has")
        return axes

    def node_shape_on(self, domain: Domain) -> tuple[int, ...]:
        return super().node_shape_on(domain) if self.is_separable() else (self._given_nodes()[0].shape[0],)

    def nodes_on(self, domain: Domain) -> Tensor:
        return (
            super().nodes_on(domain) if self.is_separable() else self._given_nodes()[0].to(domain.device, domain.dtype)
        )

    def links_on(self, domain: Domain, samples: Domain, degree: int) -> list[Link]:
        if self.is_separable():
            return super().links_on(domain, samples, degree)
        points = samples.points.double()
        nodes = self._given_nodes()[0].to(points)
        return [Link(self._radial(points, nodes), points, nodes)]

    def _check_nodes(self) -> None:
        if self.is_separable():
            return super()._check_nodes()
        nodes = as_points(self._given_nodes()[0], "nodes").detach()
        require((squared_distances(nodes, nodes) == 0).sum(1) == 1, "nodes must be distinct: some are repeated")

    def _radial(self, points: Tensor, nodes: Tensor) -> Cover:
        logarithms = squared_distances(points, nodes).clamp(min=1e-300).log()
        index = torch.arange(nodes.shape[0], device=points.device)
        return Cover(index.expand(points.shape[0], -1), torch.softmax(-self.power / 2 * logarithms, 1))

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        return self._radial(x[:, None], nodes[:, None])
