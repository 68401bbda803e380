"""The discrete F-transform of a fuzzy partition."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count
from torchft._runtime.cache import Inputs
from torchft._runtime.calls import checked
from torchft._runtime.modes import detach, full_precision, requires_grad, uncompiled
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.grid import as_scattered, is_grid
from torchft.domains.holder import Scalar
from torchft.domains.signals import Space, takes_complex, unmasked
from torchft.linalg.basics import as_columns, reciprocal, tolerance
from torchft.partitions.axes import Partition
from torchft.partitions.between import Evidence, among_covered, with_damped_slopes
from torchft.partitions.coarse import coarse_domain
from torchft.partitions.covering import Covering, Link, Sampled
from torchft.partitions.fitting import Fit
from torchft.partitions.memberships import Memberships
from torchft.partitions.polynomials import Normals, as_one_matrix, require_room_for_degree
from torchft.partitions.products import RaisedCosine, Triangular
from torchft.transforms.base import Transform
from torchft.transforms.interpolation import Interpolation, as_target
from torchft.transforms.linear_operator import LinearOperator
from torchft.transforms.lowrank import Inverse


class DiscreteTransform(Transform):
    """The discrete F-transform: around each node, the polynomial that best fits the signal under the node's membership.

    Components are a signal on the nodes, ``(..., *node_shape, monomials × channels)``. The channels repeat for each
    monomial in graded order (1, x, y, x², …), in the domain's units, centred on the node; x is the first axis.
    A monomial that a node's samples do not determine gets zero, and so a node that covers no sample gets zeros.

    Args:
        partition: One of ``ft.partitions``.
        domain: A grid, a mesh, a cloud, a graph, or a tensor of points ``(n, d)``. ``Adaptive``, ``Diffusion`` and
            ``Given`` also take a batch, whose shapes' components are concatenated, or points ``(..., n, d)``.
        degree: That of the polynomials. At 0, a component is a weighted mean.

    Examples:
        >>> from torchft import Grid, partitions
        >>> T = DiscreteTransform(partitions.Triangular(spacing=2), Grid(5), degree=1)
        >>> components = T(torch.tensor([1.0, 3.0, 5.0, 7.0, 9.0]))
        >>> components
        tensor([[1., 2.],
                [5., 2.],
                [9., 2.]])
        >>> T.inverse(components, points=[0.5])
        tensor([[2.]])
    """

    def __init__(self, partition: Covering, domain: DomainLike, degree: int = 0) -> None:
        if not isinstance(partition, Covering):
            raise ValueError(f"partition must come from ft.partitions, got {type(partition).__name__}")
        domain = partition.read_domain(domain)
        super().__init__(domain=domain)
        self.partition = partition
        self.degree = as_count(degree, "degree", 0)
        self._axes = partition.axes_on(domain, self.degree)
        self._on_grid = is_grid(domain) and not isinstance(partition, Sampled)  # then every sample has weight 1
        self.node_shape()

    def extra_repr(self) -> str:
        return f"{self.held_domain()}, degree={self.degree}, {super().extra_repr()}"

    @property
    def route(self) -> str:
        """``"separable"`` where it goes axis by axis, as on a grid, and else ``"sparse"``."""
        is_separable = isinstance(self.partition, Partition) and self.partition.is_separable()
        return "separable" if self._on_grid and is_separable else "sparse"

    @property
    def nodes(self) -> Tensor:
        """Their coordinates ``(*node_shape, d)``: for ``Adaptive`` and ``Given``, their centres of mass.

        For a diffusion partition they are the indices of its seeds.
        """
        return self.partition.nodes_on(self.held_domain())

    @property
    def coarse(self) -> Domain:
        """The nodes as a domain, on which the components are a signal: a graph, or a batch of graphs.

        A node has the mass of its members, and its place if the domain has points. Its links make the low eigenvalues
        about those of the domain. The coarse domain of a ``Laplacian`` with a potential is a ``Laplacian`` too.
        """
        return coarse_domain(self.partition, self.held_domain(), self._cache)

    @takes_complex("signal")
    def forward(self, signal: Array, mask: Array | None = None) -> Tensor:
        """The components. ``mask`` is True where a value is known, or holds a weight for each value."""
        if mask is None and unmasked(signal)[1] is None:
            return super().forward(signal)
        source, target = self.signal_spaces()
        x, form, weights = source.read_masked(signal, mask, "signal", self._device)
        assert weights is not None
        with full_precision(x.device):
            memberships = self._memberships(torch.float64 if self.degree else x.dtype)
            return target.write(checked(memberships.masked(x, self._with_mass(weights), self._normals())), form)

    @takes_complex("signal")
    def fit(self, signal: Array, mask: Array | None = None) -> Tensor:
        """The components whose ``inverse`` is nearest to the signal, in the mass: ``argmin Σ w (T.inverse(c) − f)²``.

        The transform itself takes means, which smooth; this keeps all that the memberships can hold. Of components that
        fit equally well, it gives the nearest to the transform's. A gradient costs a second solve, and keeps no
        iteration. In the geometry and the partition there is a first derivative alone.

        Args:
            signal: ``(..., *domain_shape, channels)``, or one signal without channels.
            mask: True where a value is known, or a weight for each value.

        Examples:
            >>> from torchft import Grid, partitions
            >>> T = DiscreteTransform(partitions.Triangular(spacing=2), Grid(5))
            >>> T.fit(torch.tensor([1.0, 3.0, 5.0, 7.0, 9.0]))
            tensor([1., 5., 9.])
        """
        source, target = self.signal_spaces()
        x, form, weights = source.read_masked(signal, mask, "signal", self._device)
        is_live = requires_grad(mask, *self.cache_inputs())
        with full_precision(x.device):
            return target.write(checked(uncompiled(lambda: self._fitted(x, weights, is_live)), x), form)

    def _fitted(self, x: Tensor, weights: Tensor | None, is_live: bool) -> Tensor:
        memberships, normals = self._memberships(torch.float64), self._normals()
        tol, x = tolerance(x.dtype) / 100, x.double()
        explicit = functools.partial(as_one_matrix, self.partition, self.held_domain(), self.degree)
        if weights is None:
            fit = self.kept_between_calls()(
                ("fit", tol), lambda: Fit(memberships, normals, explicit, self._weights(), tol)
            )
            return fit(x, memberships.direct(x), is_live)
        weights = self._with_mass(weights.double())
        groups = weights.reshape(-1, 1) if weights.numel() == x.shape[-2] else as_columns(weights.expand(x.shape))
        known = torch.where(weights > 0, x, 0)
        start = memberships.masked(known, weights, normals)
        return Fit(memberships, normals, explicit, groups, tol)(known, start, is_live)

    def covered(self, mask: Array | None = None) -> Tensor:
        """True at the nodes that cover a known sample: ``node_shape``, for a mask of the domain's shape."""
        weights = self._weights()
        if mask is not None:
            weights = weights * Space.of(self.held_domain()).read_mask(mask, weights)
        return self._normals()(weights)[0, 0].view(self.node_shape()) > 0

    @takes_complex("components")
    def inverse(self, components: Array, points: DomainLike | None = None) -> Tensor:
        """``Σ_i A_i(p) F_i(p)`` at the samples, or at other ``points``, which may be a ``Grid``.

        At other points it blends the nodes that cover samples alone, and takes the nearest of them where none reaches.
        A node with barely enough samples for its polynomial has its slopes damped there.
        """
        return _Blend(self, points)(components) if points is not None else _blend(self, components)

    def at(self, points: DomainLike) -> Transform:
        """The direct transform and then the inverse at ``points``: smooths a signal and resamples it."""
        return _Blend(self, points) @ self

    def pinv(self, rank: int | None = None, regularization: Scalar | None = None) -> Transform:
        """Gives the least signal whose components are nearest to the given ones."""
        return Inverse(self, self._rank(rank), regularization, iterative=True)

    def smoothing(self, x: Tensor) -> Tensor:
        memberships = self._memberships(x.dtype)
        return memberships.inverse(memberships.direct(x))

    def cache_inputs(self) -> Inputs:
        return [*self.held_domain().cache_inputs(), *self.partition.cache_inputs(), self.degree]

    def signal_spaces(self) -> tuple[Space, Space]:
        return Space.of(self.held_domain()), Space(self.node_shape(), math.comb(self._axes + self.degree, self.degree))

    def node_shape(self) -> tuple[int, ...]:
        """How the components are laid out."""
        return self.partition.node_shape_on(self.held_domain())

    def _links(self, samples: Domain) -> list[Link]:
        return self.partition.links_on(self.held_domain(), samples, self.degree)

    def _precision(self, dtype: torch.dtype) -> torch.dtype:
        """Higher moments and uneven samples make the nodes' systems too delicate for float32."""
        highest_in_float32 = 1 if self._on_grid else 0
        return dtype if self.degree <= highest_in_float32 else torch.float64

    def _memberships(self, dtype: torch.dtype) -> Memberships:
        """For signals of that type."""
        domain, precision = self.held_domain(), self._precision(dtype)

        def build() -> Memberships:
            links = self._links(domain)
            require_room_for_degree(links, self.degree)
            memberships = Memberships.of(links, self.degree, precision)
            return memberships.weighed(None if self._on_grid else self.partition.weights_on(domain))

        return self._cache.get(("memberships", precision), self.cache_inputs(), build)

    def _normals(self) -> Normals:
        domain = self.held_domain()
        return self._cache.get("normals", self.cache_inputs(), lambda: Normals(self._links(domain), self.degree))

    def _evidence(self) -> Evidence:
        def build() -> Evidence:
            return Evidence.of(self._links(self.held_domain()), self._normals(), self._weights(), self.degree)

        return self._cache.get("evidence", self.cache_inputs(), build)

    def _weights(self) -> Tensor:
        """Those of the samples, ``(n, 1)`` in float64."""
        domain = self.held_domain()
        return self._with_mass(torch.ones(len(domain), 1, dtype=torch.float64, device=domain.device))

    def _with_mass(self, weights: Tensor) -> Tensor:
        return weights if self._on_grid else weights * self.partition.weights_on(self.held_domain())[:, None]

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        domain, memberships = self.held_domain(), self._memberships(dtype)
        ones = memberships.node_mass.new_ones((), dtype=dtype).expand(len(domain), 1)
        mass = ones if self._on_grid else domain.mass.to(dtype)[:, None]
        return LinearOperator(memberships.direct, memberships.adjoint, mass, memberships.node_mass.to(dtype))


def _blend(transform: DiscreteTransform, components: Any) -> Tensor:
    keep = transform.kept_between_calls()
    samples, nodes = keep("spaces", transform.signal_spaces)
    y, form = nodes.read(components, "components", transform._device)
    samples.require_room_for(y)
    out = keep(("memberships", y.dtype), lambda: transform._memberships(y.dtype)).inverse(y)
    is_even = type(transform.partition) in (Triangular, RaisedCosine) and transform.partition.spacing is not None
    if is_even and transform.degree == 0 and transform._on_grid:
        checked(y, y)  # a mean of finite numbers is finite, and the components are the fewer
        return samples.write(out, form)
    return samples.write(checked(out, y), form)


class _Blend(Transform):
    """The classical inverse at other points. A partition that has no formula there is interpolated."""

    def __init__(self, base: DiscreteTransform, points: DomainLike) -> None:
        target = as_target(points, base.held_domain())
        if target.is_batch or (not is_grid(target) and target.points.ndim > 2):
            raise ValueError("points must be one set of shape (m, d), not a batch")
        super().__init__(target=target)
        self.base = base
        self.extension = Interpolation(base.held_domain(), target) if isinstance(base.partition, Sampled) else None

    def end_domains(self) -> tuple[Domain, Domain]:
        return self.base.held_domain(), self.held_domain("target")

    def signal_spaces(self) -> tuple[Space, Space]:
        return self.base.signal_spaces()[1], Space.of(self.held_domain("target"))

    def at(self, points: DomainLike) -> Transform:
        return _Blend(self.base, points)

    def _memberships(self, dtype: torch.dtype) -> Memberships:
        base, target = self.base, self.held_domain("target")
        if self.extension is not None:
            return base._memberships(dtype)
        evidence = base._evidence()
        is_covered = evidence.normal[0, 0] > 0
        is_whole = self._cache.decision("covered", lambda: [is_covered], lambda _: bool(detach(is_covered).all()))
        if is_whole and (base._on_grid or not base.degree):  # then a grid of points is read axis by axis
            return Memberships.of(base._links(target), base.degree, dtype)
        link = base._links(as_scattered(target))[0]
        link = link if is_whole else among_covered(link, is_covered, self._cache)
        return with_damped_slopes(link, evidence, base.degree, dtype)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        base = self.base
        (source, target) = self.end_domains()
        where = target if self.extension is None else source
        precision = base._precision(dtype)
        inputs = [*base.cache_inputs(), *target.cache_inputs()]
        node_mass = base.bind_action(dtype).target_mass
        memberships = self._cache.get(precision, inputs, lambda: self._memberships(precision))
        mass = where.mass.to(dtype)[:, None]
        blend = LinearOperator(
            memberships.inverse, lambda x: memberships.moments(mass * x) * reciprocal(node_mass), node_mass, mass
        )
        return blend if self.extension is None else blend.then(self.extension.bind_action(dtype))
