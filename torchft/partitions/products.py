"""The built-in partitions that are a formula along each axis."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_points, as_positive, require
from torchft._runtime.modes import exporting_to_onnx
from torchft._types import Array
from torchft.domains.base import Domain
from torchft.domains.holder import Number, Scalar, value_of
from torchft.ops.gram import squared_distances
from torchft.partitions.axes import Partition
from torchft.partitions.covering import Cover, Link

_CANNOT_WRAP = "{} cannot wrap round a periodic axis; take Triangular, RaisedCosine or BSpline"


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

    Examples:
        >>> Triangular(2).memberships(torch.tensor([0.5]), torch.tensor([0.0, 2.0]))[1]
        tensor([[0.7500, 0.2500]])
    """

    def _reach(self) -> int:
        return 1

    def _overlap(self, count: int) -> int:
        return 2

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

    Examples:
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
        clamped: Repeats the end knots instead, and leaves out those next to them (de Boor's not-a-knot rule). The
            splines then span the polynomials of their degree up to the border, so that ``fit`` reproduces those.
            A periodic axis has no ends, and stays as it is.

    Examples:
        >>> BSpline(1, degree=2).memberships(torch.tensor([1.0]), torch.tensor([0.0, 1.0, 2.0]))[1]
        tensor([[0.1250, 0.7500, 0.1250]])
    """

    clamped = False

    def __init__(
        self,
        spacing: float | Sequence[float] | None = None,
        *,
        nodes: Array | None = None,
        count: int | Sequence[int] | None = None,
        degree: int = 3,
        clamped: bool = False,
    ) -> None:
        super().__init__(spacing, nodes=nodes, count=count)
        self.degree = as_count(degree, "degree")
        self.clamped = bool(clamped)

    def _reach(self) -> int:
        return 2 * self.degree + 2  # so that the knots that clamping changes are out of reach too

    def _overlap(self, count: int) -> int:
        return self.degree + 1

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        degree = self.degree
        if self.clamped:
            knots = self._clamped_knots(nodes)
            span = degree + _locate(x, knots[degree:-degree])[0][:, None]
            first = span - degree
        else:
            knots = self._open_knots(nodes)
            span = _locate(x, knots)[0][:, None]
            first = span - 2 * degree + degree // 2
        weights = torch.ones_like(x)[:, None]
        for order in range(1, degree + 1):  # the Cox–de Boor recurrence
            starts = span + torch.arange(1 - order, 1, device=x.device)
            rise = (x[:, None] - knots[starts]) / (knots[starts + order] - knots[starts])
            weights = torch.nn.functional.pad(weights * (1 - rise), (0, 1)) + torch.nn.functional.pad(
                weights * rise, (1, 0)
            )
        return (first + torch.arange(degree + 1, device=x.device)).clamp(0, nodes.shape[0] - 1), weights

    def _open_knots(self, nodes: Tensor) -> Tensor:
        """At the nodes for an odd degree, and else between them. They go on past the ends."""
        beyond = torch.arange(1, self.degree + 2, device=nodes.device)
        knots = torch.cat(
            [nodes[0] - (nodes[1] - nodes[0]) * beyond.flip(0), nodes, nodes[-1] + (nodes[-1] - nodes[-2]) * beyond]
        )
        return knots if self.degree % 2 else (knots[1:] + knots[:-1]) / 2

    def _clamped_knots(self, nodes: Tensor) -> Tensor:
        """As many as leave one spline for each node."""
        order = self.degree + 1
        if nodes.shape[0] < order:
            raise ValueError(f"clamped splines of degree {self.degree} need {order} nodes on an axis, got {len(nodes)}")
        inner = nodes if self.degree % 2 else (nodes[1:] + nodes[:-1]) / 2
        return torch.cat([nodes[:1].expand(order), inner[order // 2 : -(order // 2)], nodes[-1:].expand(order)])


class Bernstein(Partition):
    """Bernstein polynomials. Each covers its whole axis, so the cost is samples times nodes.

    Args:
        spacing: The step between nodes, which start at the first sample.
        nodes: The nodes themselves, in increasing order. They may be learned.
        count: The number of nodes, which span the samples.

    Examples:
        >>> Bernstein(count=3).memberships(torch.tensor([1.0]), torch.tensor([0.0, 1.0, 2.0]))[1]
        tensor([[0.2500, 0.5000, 0.2500]])
    """

    def require_wrapping(self) -> None:
        raise ValueError(_CANNOT_WRAP.format("Bernstein polynomials"))

    def _overlap(self, count: int) -> int:
        return count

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
        power: The exponent of the distance. It may be learned.

    Examples:
        >>> Shepard(3).memberships(torch.tensor([1.0]), torch.tensor([0.0, 3.0]))[1]
        tensor([[0.8000, 0.2000]])
    """

    def __init__(
        self,
        spacing: float | Sequence[float] | None = None,
        *,
        nodes: Array | None = None,
        count: int | Sequence[int] | None = None,
        power: Scalar = 2.0,
    ) -> None:
        super().__init__(spacing, nodes=nodes, count=count)
        if isinstance(power, Number) or getattr(power, "requires_grad", False):
            self.register_scalar("power", power, positive=True)
        else:
            self.power = as_positive(power, "power")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if isinstance(self.power, Tensor):  # release 0.3.0 took it for a constant, and did not store it
            state.setdefault(prefix + "power", self.power.detach())
        super()._load_from_state_dict(state, prefix, *arguments)

    def require_wrapping(self) -> None:
        raise ValueError(_CANNOT_WRAP.format("Shepard's weights"))

    def _overlap(self, count: int) -> int:
        return count

    def is_separable(self) -> bool:
        return self._given != 1 or self._given_nodes()[0].ndim != 2

    def axes_on(self, domain: Domain, degree: int) -> int:
        axes = super().axes_on(domain, degree)
        if any(domain.axis_periods()):
            self.require_wrapping()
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
        self._require_memory(points.shape[0], [nodes.shape[0]], points.device)
        return [Link(self._radial(points, nodes), points, nodes)]

    def _check_nodes(self) -> None:
        if self.is_separable():
            return super()._check_nodes()
        nodes = as_points(self._given_nodes()[0], "nodes").detach()
        require((squared_distances(nodes, nodes) == 0).sum(1) == 1, "nodes must be distinct: some are repeated")

    def _radial(self, points: Tensor, nodes: Tensor) -> Cover:
        logarithms = squared_distances(points, nodes).clamp(min=1e-300).log()
        index = torch.arange(nodes.shape[0], device=points.device)
        power = value_of(self.power)
        if isinstance(power, Tensor):
            require(power > 0, "power must be positive")
            power = power.to(logarithms).reshape(())
        return Cover(index.expand(points.shape[0], -1), torch.softmax(-power / 2 * logarithms, 1))

    def memberships(self, x: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
        return self._radial(x[:, None], nodes[:, None])
