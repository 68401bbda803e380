"""What partitions along axes share: placing the nodes, and taking the tensor product of the axes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_positive, require, require_memory
from torchft._runtime.cache import Inputs
from torchft._runtime.modes import is_compiling
from torchft._types import Array
from torchft.domains.base import Domain, coordinates
from torchft.domains.grid import is_grid
from torchft.partitions.covering import Cover, Covering, Link


class Partition(Covering):
    """The base class of partitions. A subclass defines ``memberships(x, nodes)`` along one axis.

    Give exactly one of the arguments: one value for all axes, or a sequence with one for each.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. They may be learned.
        count: The number of nodes, which span the samples.

    Examples:
        >>> class Step(Partition):
        ...     def memberships(self, x, nodes):
        ...         return (x[:, None] - nodes).abs().argmin(1, keepdim=True), torch.ones_like(x)[:, None]
        >>> from torchft import DiscreteTransform, Grid
        >>> DiscreteTransform(Step(3), Grid(4))(torch.tensor([1.0, 3.0, 5.0, 7.0]))
        tensor([2., 6.])
    """

    _number_names: tuple[str, ...] = ()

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

    def node_counts(self, lengths: Sequence[float], periods: Sequence[float] = ()) -> tuple[int, ...]:
        """The number of nodes along each axis, for samples that span those lengths or have those periods."""
        counts = []
        settings = self.settings_by_axis(len(lengths))
        for value, length, period in zip(settings, lengths, periods or [0.0] * len(lengths), strict=True):
            if period:
                self.require_wrapping()
            if self.spacing:  # a last sample that passes a node by rounding alone needs no further node
                cells = (period or length) / value
                counts.append(math.ceil(cells - min(0.01, 2e-7 * cells)) + (0 if period else 1))
            elif self._given:
                counts.append(value.shape[0])
            else:
                counts.append(value if length else 1)
        if math.prod(counts) > 2**28:
            raise ValueError(
                f"partition is too fine for this domain: it would have {' × '.join(map(str, counts))} nodes"
            )
        return tuple(counts)

    def require_wrapping(self) -> None:
        """Raises if it cannot lie along a periodic axis."""

    def _reach(self) -> int | None:
        """The most nodes on either side of a point that cover it, if that is known."""
        return None

    def _overlap(self, count: int) -> int:
        """At least how many of ``count`` nodes along an axis have an entry for each point."""
        return 1

    def _require_memory(self, samples: int, counts: Sequence[int], device: torch.device) -> None:
        """An entry has a node and a membership, of 8 bytes each, and as much again in the matrices made of them."""
        overlap = math.prod([1 if count == 1 else self._overlap(count) for count in counts])
        cause = "a {} partition of {} nodes, with {:,} over each of {:,} points,"
        require_memory(32 * overlap * samples, device, cause, type(self).__name__, counts, overlap, samples)

    def _place(self, samples: Sequence[Tensor], counts: Sequence[int], periods: Sequence[float]) -> list[Tensor]:
        """The nodes along each axis, for the samples' coordinates along it."""
        self._check_nodes()
        axes = []
        for value, x, count, period in zip(self.settings_by_axis(len(samples)), samples, counts, periods, strict=True):
            if self._given:
                if period:
                    require(value[-1] - value[0] < period, f"nodes must span less than the period, which is {period:g}")
                axes.append(value.to(x))
                continue
            even = period / count if period else (x.max() - x.min()) / max(1, count - 1)
            step = value if self.spacing else even
            axes.append(x.min() + step * torch.arange(count, dtype=x.dtype, device=x.device))
        return axes

    def _cover(self, x: Tensor, nodes: Tensor, period: float) -> Cover:
        count = nodes.shape[0]
        if count == 1:
            return Cover(torch.zeros_like(x, dtype=torch.long)[:, None], torch.ones_like(x)[:, None])
        if not period:
            return Cover(*self.memberships(x.clamp(nodes[0], nodes[-1]), nodes))
        # The nodes are repeated beyond both ends, and each copy stands for its original.
        beyond = self._reach() or count + 4
        numbers = torch.arange(-beyond, count + beyond + 1, device=x.device)
        repeated = nodes[numbers % count] + period * (numbers // count).to(nodes.dtype)
        index, weights = self.memberships(nodes[0] + (x - nodes[0]).remainder(period), repeated)
        return Cover((index - beyond) % count, weights)

    def cache_inputs(self) -> Inputs:
        # A subclass keeps its own numbers, such as a degree, in plain attributes. The compiler cannot list those.
        if not is_compiling():
            plain = [name for name, value in vars(self).items() if type(value) in (bool, int, float, str)]
            self._number_names = tuple(name for name in plain if name != "training")
        numbers = [getattr(self, name) for name in self._number_names]
        return self.own_inputs(tuple(self.spacing or ()), tuple(self.count or ()), *numbers)

    def axes_on(self, domain: Domain, degree: int) -> int:
        if is_grid(domain):
            return len(domain.shape)
        points = coordinates(domain, "this partition", wraps=True)
        if points.ndim > 2 or domain.is_batch:
            raise ValueError("domain must be one set of points, not a batch")
        return points.shape[-1]

    def node_shape_on(self, domain: Domain) -> tuple[int, ...]:
        return self.node_counts(domain.extents(), domain.axis_periods())

    def nodes_on(self, domain: Domain) -> Tensor:
        return _lattice(self._nodes_by_axis(domain)).view(*self.node_shape_on(domain), -1).to(domain.dtype)

    def links_on(self, domain: Domain, samples: Domain, degree: int) -> list[Link]:
        nodes = self._nodes_by_axis(domain)
        periods = domain.axis_periods() or (0.0,) * len(nodes)
        axes = samples.grid_axes()
        if axes is not None:
            return self._separable(axes, nodes, periods)
        return [self._tensor_product(samples.points.double(), nodes, periods)]

    def links_on_pixels(self, size: Sequence[int], device: torch.device, periods: Sequence[float] = ()) -> list[Link]:
        """The links on a grid of that size with a spacing of 1."""
        axes = [torch.arange(length, dtype=torch.float64, device=device) for length in size]
        periods = periods or [0.0] * len(size)
        counts = self.node_counts([length - 1 for length in size], periods)
        return self._separable(axes, self._place(axes, counts, periods), periods)

    def is_separable(self) -> bool:
        """Whether its nodes lie along each axis."""
        return True

    def _nodes_by_axis(self, domain: Domain) -> list[Tensor]:
        samples = domain.grid_axes() or list(domain.points.double().unbind(1))
        return self._place(samples, self.node_shape_on(domain), domain.axis_periods() or (0.0,) * len(samples))

    def _separable(self, axes: Sequence[Tensor], nodes: Sequence[Tensor], periods: Sequence[float]) -> list[Link]:
        for x, along in zip(axes, nodes, strict=True):
            self._require_memory(x.shape[0], [along.shape[0]], x.device)
        return [
            Link(self._cover(x, along, period), x[:, None], along[:, None], (period,))
            for x, along, period in zip(axes, nodes, periods, strict=True)
        ]

    def _tensor_product(self, points: Tensor, nodes: Sequence[Tensor], periods: tuple[float, ...]) -> Link:
        counts = [along.shape[0] for along in nodes]
        self._require_memory(points.shape[0], counts, points.device)
        require_memory(8 * len(counts) * math.prod(counts), points.device, "a partition of {} nodes", counts)
        cover = self._cover(points[:, 0], nodes[0], periods[0])
        for x, along, period in zip(points.unbind(1)[1:], nodes[1:], periods[1:], strict=True):
            cover = cover.times(self._cover(x, along, period), along.shape[0])
        return Link(cover, points, _lattice(nodes), periods)


def _lattice(nodes: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*nodes, indexing="ij"), -1).flatten(0, -2)


def _by_axis(nodes: Array) -> Sequence[Array]:
    """A list of sequences has the nodes of each axis. Anything else has those of all."""
    if isinstance(nodes, list | tuple) and len(nodes) > 0 and hasattr(nodes[0], "__len__"):
        return nodes
    return [nodes]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0 else [value]
