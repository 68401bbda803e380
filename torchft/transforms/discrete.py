"""The discrete F-transform of a fuzzy partition."""

import math
from typing import Any

import torch
from torch import Tensor

from torchft import partitions
from torchft._checks import as_count, require
from torchft._tracing import full_precision
from torchft.domains.base import Domain, Points, coordinates
from torchft.domains.grid import Grid
from torchft.domains.laplacian import as_domain
from torchft.domains.signals import Space
from torchft.linalg.basics import reciprocal
from torchft.transforms import lowrank, moments
from torchft.transforms.action import Action
from torchft.transforms.algebra import Composed
from torchft.transforms.base import Transform, checked
from torchft.transforms.sampling import Extension, as_target


class DiscreteTransform(Transform):
    """The polynomial of ``degree`` that best fits the signal around each node, weighted by that node's membership.

    Components are a signal on the nodes, ``(..., *node_shape, monomials × channels)``. The channels repeat for each
    monomial in graded order (1, x, y, x², …), in the domain's units, centred on the node; x is the first axis.
    A monomial that a node's samples do not determine gets zero, and so a node that covers no sample gets zeros.

    >>> T = DiscreteTransform(partitions.Triangular(spacing=2), Grid(5), degree=1)
    >>> components = T(torch.tensor([1.0, 3.0, 5.0, 7.0, 9.0]))
    >>> components
    tensor([[1., 2.],
            [5., 2.],
            [9., 2.]])
    >>> T.inverse(components, points=[0.5])
    tensor([[2.]])
    """

    def __init__(self, partition: Any, domain: Any, degree: int = 0) -> None:
        if not isinstance(partition, partitions.Partition | partitions.Diffusion):
            raise ValueError(f"partition must come from ft.partitions, got {type(partition).__name__}")
        seeded = isinstance(partition, partitions.Diffusion)
        domain = as_domain(domain, linked=seeded)
        super().__init__(domain=domain)
        self.partition, self.degree = partition, as_count(degree, "degree", 0)
        if isinstance(domain, Grid) or (seeded and not degree):
            self._axes = len(domain.shape)
        else:
            points = coordinates(domain, "this partition" if not seeded else "a degree above 0")
            if not seeded and (points.ndim > 2 or domain._batched):
                raise ValueError("domain must be one set of points, not a batch")
            self._axes = points.shape[-1]
        self._node_shape()

    def extra_repr(self) -> str:
        return f"{self._domains['domain']}, degree={self.degree}"

    @property
    def nodes(self) -> Tensor:
        """Their coordinates ``(*node_shape, d)``; for a diffusion partition, the indices of its seeds."""
        if isinstance(self.partition, partitions.Diffusion):
            return self.partition._seeds(self._domain())[0].clone()
        nodes = self._nodes()
        return (
            (nodes if isinstance(nodes, Tensor) else moments.lattice(nodes))
            .view(*self._node_shape(), -1)
            .to(self._dtype)
        )

    def forward(self, signal: Any, mask: Any = None) -> Tensor:
        """The components. ``mask`` is True where a value is known, or holds a weight for each value."""
        if mask is None:
            return super().forward(signal)
        source, target = self._spaces()
        x, form = source.read(signal, "signal", self._device)
        with full_precision(x.device):
            weights, dtype = self._weights(mask, x), torch.float64 if self.degree else x.dtype
            out = moments.masked(self._synthesis(dtype), self._normals(), x, weights)
            require(x.isfinite() | (weights == 0), "signal must be finite wherever the mask marks it as known")
            return target.write(checked(out), form)

    def covered(self, mask: Any = None) -> Tensor:
        """True at the nodes that cover a known sample: ``node_shape``, for a mask of the domain's shape."""
        domain = self._domain()
        ones = torch.ones(len(domain), 1, dtype=torch.float64, device=domain.device)
        weights = self._weights(ones.view(domain.shape) if mask is None else mask, ones)
        return self._normals()(weights)[0, 0].view(self._node_shape()) > 0

    def inverse(self, components: Any, points: Any = None) -> Tensor:
        """``Σ_i A_i(p) F_i(p)`` at the samples, or at other ``points``, which may be a ``Grid``."""
        return _Blend(self, points)(components) if points is not None else _blend(self, components)

    def at(self, points: Any) -> Transform:
        """The direct transform and then the inverse at ``points``: smooths a signal and resamples it."""
        return Composed(_Blend(self, points), self)

    def pinv(self, rank: int | None = None, regularization: float | Tensor | None = None) -> Transform:
        """Gives the least signal whose components are nearest to the given ones."""
        return lowrank.Inverse(self, self._rank(rank), regularization, iterative=True)

    def _inputs(self) -> list[Tensor]:
        return [*self._domain()._inputs(), *self.partition.parameters(), *self.partition.buffers()]

    def _ends(self) -> tuple[Domain, Domain]:
        return self._domain(), self._domain()  # nodes are no domain: _spaces gives their shape

    def _spaces(self) -> tuple[Space, Space]:
        return Space(self._domain().shape), Space(self._node_shape(), math.comb(self._axes + self.degree, self.degree))

    def _samples(self, domain: Domain) -> list[Tensor]:
        return domain._axes() if isinstance(domain, Grid) else list(domain.points.double().unbind(1))

    def _node_shape(self) -> tuple[int, ...]:
        domain, partition = self._domain(), self.partition
        if isinstance(partition, partitions.Diffusion):
            return (partition.count,)
        if isinstance(partition, partitions.Shepard) and partition._scattered:
            if partition._given_nodes()[0].shape[1] != self._axes:
                raise ValueError(f"nodes must have {self._axes} coordinates, as the domain has")
            return (partition._given_nodes()[0].shape[0],)
        if isinstance(domain, Grid):
            return partition._counts(
                [(size - 1) * step for size, step in zip(domain.shape, domain.spacing, strict=True)]
            )
        return self._cache.decision(
            "counts",
            [domain.points],
            lambda: partition._counts([float((x.max() - x.min()).detach()) for x in self._samples(domain)]),
        )

    def _nodes(self) -> Tensor | list[Tensor]:
        """Scattered nodes, or those along each axis."""
        assert isinstance(self.partition, partitions.Partition)
        if isinstance(self.partition, partitions.Shepard) and self.partition._scattered:
            return self.partition._given_nodes()[0].to(self._device, torch.float64)
        return self.partition._place(self._samples(self._domain()), self._node_shape())

    def _links(self, where: Domain) -> list[moments.Link]:
        partition = self.partition
        if isinstance(partition, partitions.Diffusion):
            seeds, cover = partition._seeded(where)
            points = where.points.double() if self.degree else cover.weights[:, :1]
            return [moments.Link(cover, points, points[seeds])]
        nodes = self._nodes()
        if isinstance(nodes, Tensor):
            assert isinstance(partition, partitions.Shepard)
            points = where.points.double()
            return [moments.Link(partition._radial(points, nodes), points, nodes)]
        if isinstance(where, Grid):
            return moments.separable(partition, where._axes(), nodes)
        return [moments.scattered(partition, where.points.double(), nodes)]

    def _precision(self, dtype: torch.dtype) -> torch.dtype:
        """Higher moments and uneven samples make the nodes' systems too delicate for float32."""
        return dtype if self.degree <= isinstance(self._domain(), Grid) else torch.float64

    def _analysis(self, dtype: torch.dtype) -> moments.Analysis:
        domain = self._domain()

        def build() -> moments.Analysis:
            return moments.Analysis(
                self._links(domain), self.degree, dtype, None if isinstance(domain, Grid) else domain.mass[:, None]
            )

        return self._cache.get(("analysis", dtype), self._inputs(), build)

    def _synthesis(self, dtype: torch.dtype) -> moments.Synthesis:
        key = ("analysis", dtype)
        if key in self._cache.entries:
            return self._analysis(dtype)
        return self._cache.get(
            ("synthesis", dtype),
            self._inputs(),
            lambda: moments.Synthesis(self._links(self._domain()), self.degree, dtype),
        )

    def _normals(self) -> moments.Normals:
        def build() -> moments.Normals:
            links = self._links(self._domain())
            return moments.Normals(
                links, moments.monomials(sum([link.samples.shape[1] for link in links]), self.degree)
            )

        return self._cache.get("normals", self._inputs(), build)

    def _weights(self, mask: Any, x: Tensor) -> Tensor:
        domain = self._domain()
        weights = Space(domain.shape).read_mask(mask, x)
        return weights if isinstance(domain, Grid) else weights * domain.mass[:, None]

    def _bind(self, dtype: torch.dtype) -> Action:
        analysis = self._analysis(self._precision(dtype))
        ones = analysis.node_mass.new_ones((), dtype=dtype).expand(len(self._domain()), 1)
        return Action(
            analysis.direct,
            analysis.adjoint,
            ones if analysis.mass is None else analysis.mass.to(dtype),
            analysis.node_mass.to(dtype),
        )


def _blend(transform: DiscreteTransform, components: Any) -> Tensor:
    samples, nodes = transform._spaces()
    y, form = nodes.read(components, "components", transform._device)
    return samples.write(checked(transform._synthesis(transform._precision(y.dtype)).inverse(y), y), form)


class _Blend(Transform):
    """The classical inverse at other points. A diffusion partition has no formula there, and is interpolated."""

    def __init__(self, base: DiscreteTransform, points: Any) -> None:
        target = as_target(points, base._domain())
        if target._batched or (isinstance(target, Points) and target.points.ndim > 2):
            raise ValueError("points must be one set of shape (m, d), not a batch")
        super().__init__(target=target)
        self.base, seeded = base, isinstance(base.partition, partitions.Diffusion)
        self.extension = Extension(base._domain(), target, neighbors=16) if seeded else None

    def _ends(self) -> tuple[Domain, Domain]:
        return self.base._domain(), self._domain("target")

    def _spaces(self) -> tuple[Space, Space]:
        return self.base._spaces()[1], Space(self._domain("target").shape)

    def at(self, points: Any) -> Transform:
        return _Blend(self.base, points)

    def _bind(self, dtype: torch.dtype) -> Action:
        base, (source, target) = self.base, self._ends()
        where, precision = target if self.extension is None else source, base._precision(dtype)
        synthesis = self._cache.get(
            precision,
            [*base._inputs(), *target._inputs()],
            lambda: moments.Synthesis(base._links(where), base.degree, precision),
        )
        node_mass, mass = base._bind(dtype).target_mass, where.mass.to(dtype)[:, None]
        blend = Action(
            synthesis.inverse, lambda x: synthesis.moments(mass * x) * reciprocal(node_mass), node_mass, mass
        )
        return blend if self.extension is None else blend.then(self.extension._bind(dtype))
