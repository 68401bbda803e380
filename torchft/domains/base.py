"""What all domains share."""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_count, as_indices, as_numbers, as_points, require, require_memory
from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.compiled_checks import ONE_BY_ONE, Checks
from torchft._runtime.copies import compiler_can_copy, shallow_copy, uploaded
from torchft._runtime.modes import constants, detach, requires_grad
from torchft._runtime.narrow import lacks_float64, narrowed, require_float64
from torchft._types import Array
from torchft.domains.padding import EvenPadding, Padding
from torchft.domains.stiffness import from_edges
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.ops.assembly import edge_pattern
from torchft.ops.sparse import Csr

T = TypeVar("T")
Move = Callable[[Tensor], Tensor]
_NO_SETTINGS = ("file_details", "prefers_flat", "checks")
Coordinates: TypeAlias = Any
"""A tensor, or None on the few domains that have no points. Type checkers accept it as a tensor."""


class GridWeights(NamedTuple):
    """Along each axis of a grid: the samples, the weight of the edges over the mass, and whether it wraps."""

    shape: tuple[int, ...]
    weights: tuple[float, ...]
    periodic: tuple[bool, ...] = ()  # empty if none does


class Domain:
    """A set of points with a mass, and with links that define a Laplacian.

    A domain keeps the operators derived from it, and rebuilds them when its tensors or its settings change.

    To add a kind, subclass it and define ``weighted_edges``, and ``measure`` unless each point has mass 1. Keep what
    defines it in attributes that are tensors or plain numbers: those are watched for changes, follow ``.to()``, and
    pass gradients.

    Args:
        shape: The number of points, or the sizes of the axes along which signals lay them out.
        points: Coordinates ``(n, d)``, if there are any. Kernels and partitions need them.

    Examples:
        >>> class Ring(Domain):
        ...     def weighted_edges(self):
        ...         nodes = torch.arange(len(self))
        ...         return torch.stack([nodes, nodes.roll(1)]), torch.ones(len(self))
        >>> from torchft import eigenpairs
        >>> eigenpairs(Ring(4), 3)[0]
        tensor([0., 2., 2.])
    """

    # The attributes that define a built-in kind. The first tensor gives its type. A user's kind has them found.
    _TENSORS: tuple[str, ...] | None = None
    _SETTINGS: tuple[str, ...] = ()
    _takes_leading_axes = False
    _mass: Tensor | None = None
    _periods: tuple[float, ...] = ()  # of the nodes of a partition of a periodic grid

    is_batch = False
    is_stack = False  # whether it is a batch of one size, whose signals have an axis of shapes
    prefers_flat = False  # whether the signals that are made on it have one axis of points, whatever its shape
    checks = ONE_BY_ONE  # where compiled code leaves those of its caches and of the layers on it
    file_details: Any = None  # what a file held besides, so that saving can put it back

    def __init__(self, shape: int | Sequence[int], *, points: Array | None = None) -> None:
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        self.shape = tuple(sizes) if self._TENSORS else tuple(as_count(size, "shape") for size in sizes)
        self._cache = Cache()
        if points is not None:
            self.points = points
        if self._TENSORS is None:
            self._kind = torch.empty(0)  # carries the type and the device, for want of other tensors

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({' × '.join(map(str, self.shape))} points)"

    @property
    def points(self) -> Coordinates:
        """Coordinates ``(n, d)``, or None for a graph that has none."""
        return getattr(self, "_points", None)

    @points.setter
    def points(self, value: Any) -> None:
        if self._TENSORS and "_points" not in self._TENSORS:
            raise AttributeError(f"the points of a {type(self).__name__} cannot be set")
        points = as_points(value, batched=self._takes_leading_axes)
        if points.shape[-2] != len(self):
            raise ValueError(f"points must have {len(self)} rows, got shape {tuple(points.shape)}")
        self._points = points if self._TENSORS is None or self._TENSORS[0] == "_points" else points.to(self.device)

    @property
    def mass(self) -> Tensor:
        """Quadrature weights ``(n,)``."""
        return _measured(self).clone() if self._mass is None else self._mass

    @mass.setter
    def mass(self, value: Any) -> None:
        if self._TENSORS and "_mass" not in self._TENSORS:
            raise AttributeError(f"the mass of a {type(self).__name__} cannot be set")
        self._mass = None if value is None else self._as_mass(value).to(self._mass_device(value))

    def _mass_device(self, value: Any) -> torch.device:
        """A mass goes where the geometry is. A user's kind may have nothing else yet."""
        return self.device if self._TENSORS or not isinstance(value, Tensor) else value.device

    def _as_mass(self, value: Any) -> Tensor:
        mass = as_numbers(value, "mass")
        if mass.shape[-1:] != (len(self),) or (mass.ndim > 1 and not self._takes_leading_axes):
            raise ValueError(f"mass must have shape ({len(self)},), got {tuple(mass.shape)}")
        require(mass >= 0, "mass must not be negative")
        return mass

    @property
    def dtype(self) -> torch.dtype:
        """The floating type of its geometry."""
        return self._like().dtype

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self._like().device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The domain on another device or in another floating type, as ``Tensor.to`` takes them.

        With ``non_blocking=True`` a pinned domain goes to a GPU without a wait. A copy to the host always waits.
        """
        is_asked_for = kwargs.pop("non_blocking", next((own for own in args if isinstance(own, bool)), False))
        where = [own for own in args if not isinstance(own, bool)]
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*where, **kwargs)
        if not target.is_floating_point():
            raise ValueError(f"a domain needs a floating dtype, not {target.dtype}")
        non_blocking = bool(is_asked_for) and not target.is_cpu

        def cast(tensor: Tensor) -> Tensor:
            return tensor.to(target if tensor.is_floating_point() else target.device, non_blocking=non_blocking)

        return self.mapped(cast, non_blocking=non_blocking)

    def cuda(self, device: torch.device | str | int | None = None, non_blocking: bool = False) -> Self:
        """The domain on that CUDA device, by default the current one, with the operators that it keeps."""
        return self.to(torch.empty(0, device="cpu").cuda(device).device, non_blocking=non_blocking)

    def cpu(self) -> Self:
        """The domain on the host, with the operators that it keeps."""
        return self.to("cpu")

    def pin_memory(self) -> Self:
        """The domain and its operators in page-locked memory, for ``non_blocking``. A ``DataLoader`` calls this."""

        def pinned(tensor: Tensor) -> Tensor:
            return tensor.pin_memory()

        return self.mapped(pinned, pinned)

    def weighted_edges(self) -> tuple[Tensor, Tensor]:
        """For a subclass to define: ``edge_index (2, e)``, with each link once, and ``weights (e,)``."""
        raise NotImplementedError(f"a {type(self).__name__} needs weighted_edges() to have a Laplacian")

    def measure(self) -> Tensor:
        """For a subclass to define: the mass ``(n,)`` of the points, where none is given. The default is 1."""
        return torch.ones(len(self), dtype=self.dtype, device=self.device)

    # The rest is the inner interface, for the other packages. First, what a built-in kind may refine.

    @property
    def members(self) -> tuple["Domain", ...]:
        """The domains of a batch."""
        return ()

    def lasting_members(self) -> tuple["Domain", ...]:
        """The members, if they are the user's own, and so have a use for what the batch finds out about them."""
        return ()

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of the package's kinds, or a subclass of one."""
        return self._TENSORS is not None

    def assemble(self, **options: Any) -> tuple[Csr, Tensor]:
        """The stiffness matrix, with a diagonal in its pattern, and the mass."""
        reject(options, self)
        edge_index, weights = self.weighted_edges()
        edges = as_indices(edge_index, "edge_index", len(self)).to(self.device)
        weights = as_numbers(weights, "weights").to(self.device, self.dtype)
        if edges.ndim != 2 or edges.shape[0] != 2 or weights.shape != edges.shape[1:]:
            shapes = f"{tuple(edges.shape)} and {tuple(weights.shape)}"
            raise ValueError(f"weighted_edges must return shapes (2, e) and (e,), got {shapes}")
        pattern = self._cache.constant(
            "pattern", [edges], lambda: edge_pattern(detach(edges).mT.contiguous(), len(self))
        )
        return from_edges(*pattern, weights), self.mass

    def negated_adjacency(self) -> Csr:
        """The stiffness matrix, with zeros on its diagonal."""
        matrix = self.assemble()[0]
        return matrix.with_values(matrix.values.masked_fill(matrix.rows() == matrix.col, 0))

    def row_potential(self) -> Tensor | None:
        """The sums ``(n,)`` of the stiffness matrix's rows, unless they are zero."""
        return None

    def balance(self) -> Tensor | None:
        """The positive signal ``(n,)`` that the stiffness takes to zero, potential aside, unless that is a constant."""
        return None

    def free_points(self) -> Tensor | None:
        """Which points ``(n,)`` are not held at zero, unless all are free."""
        return None

    def is_semidefinite(self) -> bool:
        """Whether the stiffness matrix is positive semi-definite by construction."""
        return self.is_built_in

    def has_measure(self) -> Tensor:
        """Which points ``(n,)`` have mass, where none is given."""
        return detach(self.mass) > 0

    def other_shape(self) -> tuple[int, ...] | None:
        """A second shape in which signals may lay out its points."""
        return (len(self),) if len(self.shape) > 1 else None

    def flattened(self) -> Self:
        """The same domain, with the same cache, on which new signals come flat."""
        return self if len(self.shape) == 1 else self.replaced({"prefers_flat": True})

    def grid_axes(self) -> list[Tensor] | None:
        """The coordinates along each axis, in float64, if the points are their product."""
        return None

    def grid_weights(self) -> GridWeights | None:
        """What defines its Laplacian, if that is a grid's."""
        return None

    def axis_periods(self) -> tuple[float, ...]:
        """The period of each coordinate, or 0 for one that does not wrap. It may be empty if none does."""
        return self._periods

    def with_periods(self, periods: tuple[float, ...]) -> Self:
        """The same domain, whose coordinates wrap."""
        return self.replaced({"_periods": periods}) if any(periods) else self

    def extents(self) -> list[float]:
        """The sides of the box around the points."""
        points = self.points

        def measure(_: object) -> list[float]:
            with constants():
                return (detach(points).amax(0).double() - detach(points).amin(0).double()).tolist()

        return self._cache.decision("extents", lambda: [points], measure)

    def vertex_normals(self) -> Tensor | None:
        """Normals ``(n, 3)`` of any length, if the domain knows its own."""
        return None

    def outer_normals(self, guess: Tensor) -> Tensor | None:
        """Normals ``(n, 3)`` that agree along a cloud's surface and point out of it; None if the ``guess`` will do."""
        guesses = guess.split([len(member) for member in self.members]) if self.members else ()
        found = [member.outer_normals(own) for member, own in zip(self.members, guesses, strict=True)]
        if all(own is None for own in found):
            return None
        return torch.cat([given if own is None else own for own, given in zip(found, guesses, strict=True)])

    def shape_offsets(self) -> tuple[int, ...]:
        """Where each shape of a batch begins, and where the last ends."""
        return 0, len(self)

    def most_points(self) -> int:
        """Of any one shape."""
        return max([end - start for start, end in itertools.pairwise(self.shape_offsets())])

    def members_keep(self, key: Hashable) -> bool:
        """Whether it is a batch whose members all keep something under that key, so that joining those will do."""
        return False

    @property
    def given_mass(self) -> Tensor | None:
        """The mass that the user gave, if any."""
        return self._mass

    def owners(self) -> Tensor:
        """The number ``(n,)`` of each point's shape."""

        def build() -> Tensor:
            require_memory(8 * len(self), self.device, "a number for each point of {}", self)
            sizes = uploaded(self.shape_offsets(), self.device).diff()
            return torch.repeat_interleave(sizes, output_size=len(self))

        return self._cache.constant(("owners", self.device), (), build)

    def padding(self) -> Padding | EvenPadding | None:
        """How the shapes of a batch are laid side by side."""
        if not self.is_batch:
            return None
        if self.is_stack:
            return EvenPadding(math.prod(self.shape[:-1]), self.shape[-1], self.device)
        parts = self._cache.constant("padding", (), lambda: tuple(Padding.of(self.shape_offsets(), self.device)))
        return Padding(*parts)

    def named_tensors(self) -> dict[str, Tensor]:
        """The tensors that define the domain, by attribute."""
        if self._TENSORS is None:
            return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return {name: getattr(self, name) for name in self._TENSORS if getattr(self, name) is not None}

    def _like(self) -> Tensor:
        if self._TENSORS is not None:
            return getattr(self, self._TENSORS[0])
        floating = [tensor for tensor in self.named_tensors().values() if tensor.is_floating_point() and tensor.numel()]
        return floating[0] if floating else self._kind

    def defining_tensors(self) -> list[Tensor]:
        """Strided tensors with the contents of ``named_tensors``."""
        if self._TENSORS is None:
            return list(self.named_tensors().values())
        return [tensor for name in self._TENSORS if (tensor := getattr(self, name)) is not None]

    def defining_settings(self) -> tuple[Hashable, ...]:
        """The plain values on which the operators depend."""
        if self._TENSORS is not None:
            return tuple([getattr(self, name) for name in self._SETTINGS])
        return tuple((name, _comparable(value)) for name, value in vars(self).items() if name not in _NO_SETTINGS)

    def cache_inputs(self) -> Inputs:
        """All that determines the operators."""
        return [*self.defining_tensors(), self.defining_settings()]

    def cached(self, key: Hashable, build: Callable[[], T], *more: Tensor | Hashable) -> T:
        """A value that is kept while the domain and ``more`` stay the same, unless a gradient may flow through it."""
        return self._cache.get(key, [*self.cache_inputs(), *more], build, self.checks)

    def cached_constant(self, key: Hashable, build: Callable[[], T]) -> T:
        """A value without gradients, kept while the domain stays the same."""
        return self._cache.constant(key, self.cache_inputs(), build, checks=self.checks)

    def keep(self, key: Hashable, value: Any) -> None:
        """Gives ``cached_constant`` a value that was found elsewhere. Call it while building another constant."""
        self._cache.put(key, self.cache_inputs(), value)

    def set_up_on_host(self, key: Hashable, build: Callable[["Domain"], T]) -> T:
        """For a device without float64: what ``build`` makes of the domain on the host, kept here in float32."""
        if requires_grad(*self.cache_inputs()):
            require_float64(self.device)

        def moved() -> T:
            with torch.device("cpu"):
                return narrowed(build(self.cached_constant("on the host", lambda: self.to("cpu"))), self.device)

        return self.cached_constant(("from the host", key), moved)

    def cached_keys(self) -> set[Hashable]:
        """The keys under which something is kept."""
        return set(self._cache.entries)

    def replaced(self, attributes: dict[str, Any]) -> Self:
        """A copy with other values for some attributes. It shares the cache, which notices the difference."""
        other = shallow_copy(self)
        for name, value in attributes.items():
            other.__dict__[name] = value
        return other

    def sharing(self, cache: Cache) -> Self:
        """The same domain, which from now on keeps its operators there."""
        self._cache = cache
        return self

    def checking_once(self, call: Callable[[Self], T]) -> T:
        """``call(domain)``. If that is being compiled, all of its checks on the domain take one copy to the host."""
        if not compiler_can_copy(self) or not self.checks.are_worth_opening():
            return call(self)
        other = shallow_copy(self)
        other.__dict__["checks"] = checks = Checks()
        result = call(other)
        checks.close()
        return result

    def with_points(self, points: Tensor) -> Self:
        """A copy whose points have moved."""
        return self.replaced({"_points": points})

    def mapped(self, function: Move, move: Move | None = None, non_blocking: bool = False) -> Self:
        """Applies a cast or a move. Sixteen bits cannot hold geometry, so it stops at float32.

        ``move`` takes the cache's tensors to the new device, if they are not to go one by one.
        """
        old = self.named_tensors()
        new = {name: function(tensor) for name, tensor in old.items()}
        for name, tensor in new.items():
            if tensor.is_floating_point() and tensor.element_size() < 4:
                new[name] = old[name].to(tensor.device, torch.float32)
        if all(new[name] is old[name] for name in old):
            return self
        other = self.replaced(new)
        other._cache = self._cache_for(other, move, non_blocking)
        return other

    def carried(self, move: Move) -> Self:
        """The domain on another device, where it is in the cache of one that goes there."""
        return self.mapped(move, move)

    def _cache_for(self, other: "Domain", move: Move | None, non_blocking: bool = False) -> Cache:
        if other.dtype != self.dtype or lacks_float64(other.device):
            return Cache()
        return self._cache.moved(move or (lambda tensor: tensor.to(other.device, non_blocking=non_blocking)))

    def normalized_laplacian(self) -> NormalizedLaplacian:
        """The Laplacian as the solvers take it."""
        require_float64(self.device)

        def build() -> NormalizedLaplacian:
            return NormalizedLaplacian.of(
                *self.assemble(), self.shape_offsets(), self.row_potential(), self.is_semidefinite(), self.balance()
            )

        inputs = self.cache_inputs()
        if not requires_grad(*inputs):
            return self._cache.constant("normalized", inputs, build, checks=self.checks)
        laplacian = build()
        laplacian.constant_copy = self._cache.constant("normalized", inputs, laplacian.detached_copy)
        return laplacian

    # The names that release 0.2.0 has for those.
    pencil = normalized_laplacian
    remember = cached
    remember_constant = cached_constant
    remembered = cached_keys


DomainLike: TypeAlias = Domain | Array
"""A domain; times ``(n,)``, one cloud ``(n, d)`` or clouds ``(..., n, d)``; or an ``edge_index`` or an adjacency."""


def per_domain(name: str, is_constant: bool = False) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Has the domain keep ``build(domain, *settings)``, as ``cached`` or ``cached_constant`` does.

    For a device without float64 it is built on the host. Keywords must not change the value.
    """

    def decorate(build: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(build)
        def kept(domain: Domain, *settings: Hashable, **keywords: Any) -> T:
            key = (name, *settings) if settings else name
            if lacks_float64(domain.device):
                return domain.set_up_on_host(key, lambda twin: kept(twin, *settings, **keywords))
            keep = domain.cached_constant if is_constant else domain.cached
            return keep(key, lambda: build(domain, *settings, **keywords))

        return kept

    return decorate


def identity_of(domain: Domain) -> Hashable:
    """What a domain has in common with its copies, and with no other. It keeps nothing alive."""
    return weakref.ref(domain._cache)


@per_domain("mass")
def _measured(domain: Domain) -> Tensor:
    return domain.measure() if domain.is_built_in else domain._as_mass(domain.measure()).to(domain.device, domain.dtype)


def _comparable(value: Any) -> Hashable:
    """A snapshot of an attribute that holds plain data. Tensors are compared apart, and other objects not at all."""
    if isinstance(value, list | tuple):
        return tuple(map(_comparable, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    return value if isinstance(value, int | float | str | np.number) else None


class Points(Domain):
    """A bare tensor ``(..., n, d)`` serving as a domain, with unit mass unless one is given."""

    _TENSORS = ("_points", "_mass")
    _takes_leading_axes = True

    def __init__(self, points: Any, mass: Any = None, name: str = "domain") -> None:
        self._points = as_points(points, name, batched=True)
        super().__init__((self._points.shape[-2],))
        self.mass = mass

    def assemble(self, **options: Any) -> tuple[Csr, Tensor]:
        raise ValueError("a bare tensor of points has no Laplacian; wrap it in ft.PointCloud")


def require_open(domain: Domain, purpose: str) -> None:
    if any(domain.axis_periods()):
        raise ValueError(
            f"{purpose} cannot wrap round a periodic grid. Give it the grid without periodic=, if its ends may be "
            "treated as open. ft.laplacian(grid), filters, partitions and FuzzyConv do wrap"
        )


def coordinates(domain: Domain, purpose: str, wraps: bool = False) -> Tensor:
    """The points. Unless the caller ``wraps`` them by the domain's periods, a periodic domain is refused."""
    if not wraps:
        require_open(domain, purpose)
    points = domain.points
    if points is None:
        raise ValueError(f"{purpose} needs coordinates, and this {type(domain).__name__} has no points")
    return points


def reject(options: dict[str, Any], domain: Domain) -> None:
    if options:
        raise ValueError(f"the Laplacian of a {type(domain).__name__} takes no option {', '.join(options)}")
