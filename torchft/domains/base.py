"""What all domains share."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchft._cache import Cache
from torchft._checks import as_coordinates, as_points, require
from torchft._tracing import tracked
from torchft.domains.padding import Padding
from torchft.linalg.pencil import Pencil, with_zero_row_sums
from torchft.ops.sparse import Csr


class Domain:
    """A set of points with a mass, and with links that define a Laplacian.

    A domain keeps the operators derived from it, and rebuilds them when the contents of its tensors change.
    """

    _TENSORS: tuple[str, ...] = ()  # the attributes that define it; the first gives its type
    _batched = False
    _source: Any = None  # what a file held besides, so that saving can put it back

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._cache = Cache()

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({' × '.join(map(str, self.shape))} points)"

    @property
    def points(self) -> Any:
        """Coordinates ``(n, d)``, or None for a graph that has none."""
        return getattr(self, "_points", None)

    @points.setter
    def points(self, value: Any) -> None:
        if "_points" not in self._TENSORS:
            raise AttributeError(f"the points of a {type(self).__name__} cannot be set")
        points = as_points(value, batched=isinstance(self, Points))
        if points.shape[-2] != len(self):
            raise ValueError(f"points must have {len(self)} rows, got shape {tuple(points.shape)}")
        self._points = points

    @property
    def mass(self) -> Tensor:
        """Quadrature weights ``(n,)``."""
        given = getattr(self, "_mass", None)
        return self._cache.get("mass", self._inputs(), self._measure).clone() if given is None else given

    @mass.setter
    def mass(self, value: Any) -> None:
        if "_mass" not in self._TENSORS:
            raise AttributeError(f"the mass of a {type(self).__name__} cannot be set")
        mass = None if value is None else as_coordinates(value, "mass")
        if mass is not None:
            if mass.shape[-1:] != (len(self),) or (mass.ndim > 1 and not isinstance(self, Points)):
                raise ValueError(f"mass must have shape ({len(self)},), got {tuple(mass.shape)}")
            require(mass >= 0, "mass must not be negative")
        self._mass = mass

    @property
    def dtype(self) -> torch.dtype:
        return self._like().dtype

    @property
    def device(self) -> torch.device:
        return self._like().device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The domain on another device or in another floating type, as ``Tensor.to`` takes them."""
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        if not target.is_floating_point():
            raise ValueError(f"a domain needs a floating dtype, not {target.dtype}")
        return self._map(lambda tensor: tensor.to(target if tensor.is_floating_point() else target.device))

    def _measure(self) -> Tensor:
        return self._like().new_ones(len(self))

    def _stiffness(self, **options: Any) -> tuple[Csr, Tensor]:
        """The stiffness matrix, with a diagonal in its pattern, and the mass."""
        raise NotImplementedError

    def _offsets(self) -> tuple[int, ...]:
        return 0, len(self)

    def _padding(self) -> Padding | None:
        if not self._batched:
            return None
        return Padding(*self._cache.constant("padding", (), lambda: tuple(Padding.of(self._offsets(), self.device))))

    def _tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._TENSORS if getattr(self, name) is not None}

    def _like(self) -> Tensor:
        return getattr(self, self._TENSORS[0])

    def _inputs(self) -> list[Tensor]:
        """Plain tensors whose contents determine every operator."""
        return list(self._tensors().values())

    def _with(self, tensors: dict[str, Any]) -> Self:
        other = copy.copy(self)
        vars(other).update(tensors)
        return other

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Applies a cast or a move. Sixteen bits cannot hold geometry, so it stops at float32."""
        old = self._tensors()
        new = {name: function(tensor) for name, tensor in old.items()}
        for name, tensor in new.items():
            if tensor.is_floating_point() and tensor.element_size() < 4:
                new[name] = old[name].to(tensor.device, torch.float32)
        if all(new[name] is old[name] for name in old):
            return self
        other = self._with(new)
        other._cache = self._cache.moved(other.device) if other.dtype == self.dtype else Cache()
        return other

    def _pencil(self) -> Pencil:
        def build() -> Pencil:
            return Pencil.of(*self._stiffness(), self._offsets())

        inputs = self._inputs()
        if not tracked(*inputs):
            return self._cache.constant("pencil", inputs, build)
        pencil = build()
        pencil.twin = self._cache.constant("pencil", inputs, pencil.detached)
        return pencil


class Points(Domain):
    """A bare tensor ``(..., n, d)`` serving as a domain, with unit mass unless one is given."""

    _TENSORS = ("_points", "_mass")

    def __init__(self, points: Any, mass: Any = None, name: str = "domain") -> None:
        self._points = as_points(points, name, batched=True)
        super().__init__((self._points.shape[-2],))
        self.mass = mass

    def _measure(self) -> Tensor:
        return self._points.new_ones(len(self))

    def _stiffness(self, **options: Any) -> tuple[Csr, Tensor]:
        raise ValueError("a bare tensor of points has no Laplacian; wrap it in ft.PointCloud")


def coordinates(domain: Domain, purpose: str) -> Tensor:
    points = domain.points
    if points is None:
        raise ValueError(f"{purpose} needs coordinates, and this {type(domain).__name__} has no points")
    return points


def reject(options: dict[str, Any], domain: Domain) -> None:
    if options:
        raise ValueError(f"the Laplacian of a {type(domain).__name__} takes no option {', '.join(options)}")


def from_edges(crow: Tensor, col: Tensor, slots: Tensor, weights: Tensor) -> Csr:
    """``D − A`` on the pattern from ``edge_pattern``. Repeated edges add up."""
    values = weights.new_zeros(col.shape).scatter_add(
        0, slots.flatten().long(), -weights[:, None].expand(-1, 2).flatten()
    )
    return with_zero_row_sums(Csr(crow, col, values, crow.shape[0] - 1))
