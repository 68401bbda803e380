"""The discrete F-transform and its inverse on channels-first tensors, for down- and upsampling."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_flags, as_floating, require_memory, working_dtype
from torchft._runtime.guard import Guard
from torchft._runtime.modes import full_precision, is_plain_call
from torchft._runtime.narrow import set_up_for
from torchft.domains.signals import takes_complex
from torchft.partitions import Partition, Triangular
from torchft.partitions.memberships import Memberships
from torchft.partitions.polynomials import require_room_for_degree


class _OnGrid(nn.Module):
    _axes: int

    def __init__(
        self,
        partition: Partition | float | Sequence[float],
        degree: int = 0,
        *,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        super().__init__()
        if isinstance(partition, nn.Module) and not (isinstance(partition, Partition) and partition.is_separable()):
            raise ValueError("partition must be a spacing, or a partition with nodes along each axis")
        self.partition = partition if isinstance(partition, Partition) else Triangular(partition)
        self.partition.settings_by_axis(self._axes)
        self.degree = as_count(degree, "degree", 0)
        self.periodic = as_flags(periodic, "periodic", self._axes)
        if any(self.periodic):
            self.partition.require_wrapping()
        self.terms = math.comb(self._axes + degree, degree)
        self._guard = Guard()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"periodic": (False,) * self._axes} | state)
        self._guard = Guard()  # a pickle of an earlier release lacks both

    def extra_repr(self) -> str:
        wraps = f", periodic={self.periodic}" if any(self.periodic) else ""
        return f"spacing={self.partition.spacing}, degree={self.degree}{wraps}"

    def _read(self, x: Any) -> Tensor:
        x = as_floating(x, "x")
        if x.ndim <= self._axes or 0 in x.shape[-self._axes :]:
            raise ValueError(
                f"x must have channels and then {self._axes} axes that are not empty, got shape {tuple(x.shape)}"
            )
        return x

    def _is_channels_last(self, x: Tensor) -> bool:
        """Such a batch is filtered as it lies in memory, and its result lies so too."""
        if x.ndim != self._axes + 2 or not is_plain_call():
            return False
        return not x.is_contiguous() and x.movedim(1, -1).is_contiguous()

    @staticmethod
    def _by_pixel(x: Tensor) -> Tensor:
        return x.movedim(1, -1).flatten(1, -2)

    @staticmethod
    def _channels_first(by_pixel: Tensor, size: Sequence[int]) -> Tensor:
        return by_pixel.reshape(by_pixel.shape[0], *size, -1).movedim(-1, 1)

    def _periods(self, size: Sequence[int]) -> list[float]:
        return [float(length) if wraps else 0.0 for length, wraps in zip(size, self.periodic, strict=True)]

    def _counts(self, size: Sequence[int]) -> tuple[int, ...]:
        return self.partition.node_counts([length - 1 for length in size], self._periods(size))

    def _memberships(self, size: Sequence[int], like: Tensor) -> Memberships:
        dtype = working_dtype(like.dtype) if self.degree < 2 else torch.float64

        def prepare(device: torch.device) -> Memberships:
            links = self.partition.links_on_pixels(size, device, self._periods(size))
            require_room_for_degree(links, self.degree)
            return Memberships.of(links, self.degree, dtype).weighed()

        keep = self._guard(self.partition.cache_inputs, on_any_device=True)
        return keep(
            (*size, *self.periodic, self.degree, dtype, like.device), lambda: set_up_for(like.device, dtype, prepare)
        )

    def _size(self, x: Tensor) -> tuple[int, ...]:
        return tuple([int(length) for length in x.shape[-self._axes :]])  # under torch.jit.trace they are tensors


class _Direct(_OnGrid):
    @takes_complex("x")
    def forward(self, x: Tensor) -> Tensor:
        x = self._read(x)
        size = self._size(x)
        memberships = self._memberships(size, x)
        counts = self._counts(size)
        if self._is_channels_last(x):
            with full_precision(x.device):
                return self._channels_first(memberships.direct(self._by_pixel(x)), counts)
        with full_precision(x.device):
            out = memberships.direct(x.flatten(-self._axes)[..., None])
        by_term = out.reshape(*out.shape[:-2], math.prod(counts), self.terms).movedim(-1, -3)
        return by_term.flatten(-3, -2).unflatten(-1, counts)


class _Inverse(_OnGrid):
    @takes_complex("x")
    def forward(self, x: Tensor, output_size: int | Sequence[int] | None = None) -> Tensor:
        x = self._read(x)
        counts = self._size(x)
        if output_size is None:
            if not self.partition.spacing:
                raise ValueError("output_size is needed unless the partition has a spacing")
            steps = self.partition.settings_by_axis(self._axes)
            size = [
                int(count * step) if wraps else int((count - 1) * step) + 1
                for count, step, wraps in zip(counts, steps, self.periodic, strict=True)
            ]
        else:
            size = [output_size] * self._axes if isinstance(output_size, int) else list(output_size)[-self._axes :]
        if len(size) != self._axes or min(size) < 1 or self._counts(size) != counts:
            raise ValueError(f"output_size {tuple(size)} does not fit {counts} nodes of this partition")
        if x.shape[-self._axes - 1] % self.terms:
            raise ValueError(f"x must have {self.terms} × channels at degree {self.degree}, got shape {tuple(x.shape)}")
        images = math.prod(x.shape[: -self._axes]) // self.terms
        needed = images * math.prod(size) * x.element_size()
        require_memory(needed, x.device, "an output_size of {}, for x of shape {},", size, x.shape)
        if self._is_channels_last(x):
            by_node = self._by_pixel(x).reshape(x.shape[0], -1, x.shape[1] // self.terms)
            with full_precision(x.device):
                return self._channels_first(self._memberships(size, x).inverse(by_node), size)
        by_node = x.flatten(-self._axes).unflatten(-2, (self.terms, -1)).movedim(-3, -1).flatten(-2)
        with full_precision(x.device):
            return self._memberships(size, x).inverse(by_node[..., None])[..., 0].unflatten(-1, size)


class FTransform1d(_Direct):
    """Downsamples ``(..., channels, length)`` to its components ``(..., monomials × channels, *nodes)``.

    Args:
        partition: A partition, or the spacing of a triangular one.
        degree: That of the components' polynomials, as in ``DiscreteTransform``.
        periodic: Whether the axes wrap, as those of a ``Grid``: one flag, or one for each.

    Examples:
        >>> FTransform1d(4, degree=1)(torch.ones(2, 3, 17)).shape
        torch.Size([2, 6, 5])
    """

    _axes = 1


class FTransform2d(_Direct):
    """Downsamples ``(..., channels, height, width)`` to its components ``(..., monomials × channels, *nodes)``.

    Args:
        partition: A partition, or the spacing of a triangular one.
        degree: That of the components' polynomials, as in ``DiscreteTransform``.
        periodic: Whether the axes wrap, as those of a ``Grid``: one flag, or one for each.

    Examples:
        >>> FTransform2d(4, degree=1)(torch.ones(2, 3, 17, 17)).shape
        torch.Size([2, 9, 5, 5])
    """

    _axes = 2


class FTransform3d(_Direct):
    """Downsamples ``(..., channels, depth, height, width)`` to its components ``(..., monomials × channels, *nodes)``.

    Args:
        partition: A partition, or the spacing of a triangular one.
        degree: That of the components' polynomials, as in ``DiscreteTransform``.
        periodic: Whether the axes wrap, as those of a ``Grid``: one flag, or one for each.

    Examples:
        >>> FTransform3d(4, degree=1)(torch.ones(2, 3, 9, 9, 9)).shape
        torch.Size([2, 12, 3, 3, 3])
    """

    _axes = 3


class InverseFTransform1d(_Inverse):
    """Upsamples the components of ``FTransform1d``.

    ``layer(x, output_size)`` ends at the last node, or with the period, unless a size is given.

    Args:
        partition: A partition, or the spacing of a triangular one.
        degree: That of the components' polynomials, as in ``DiscreteTransform``.
        periodic: Whether the axes wrap, as those of a ``Grid``: one flag, or one for each.

    Examples:
        >>> InverseFTransform1d(4, degree=1)(torch.ones(2, 6, 5)).shape
        torch.Size([2, 3, 17])
    """

    _axes = 1


class InverseFTransform2d(_Inverse):
    """Upsamples the components of ``FTransform2d``.

    ``layer(x, output_size)`` ends at the last node, or with the period, unless a size is given.

    Args:
        partition: A partition, or the spacing of a triangular one.
        degree: That of the components' polynomials, as in ``DiscreteTransform``.
        periodic: Whether the axes wrap, as those of a ``Grid``: one flag, or one for each.

    Examples:
        >>> InverseFTransform2d(4, degree=1)(torch.ones(2, 9, 5, 5)).shape
        torch.Size([2, 3, 17, 17])
    """

    _axes = 2


class InverseFTransform3d(_Inverse):
    """Upsamples the components of ``FTransform3d``.

    ``layer(x, output_size)`` ends at the last node, or with the period, unless a size is given.

    Args:
        partition: A partition, or the spacing of a triangular one.
        degree: That of the components' polynomials, as in ``DiscreteTransform``.
        periodic: Whether the axes wrap, as those of a ``Grid``: one flag, or one for each.

    Examples:
        >>> InverseFTransform3d(4, degree=1)(torch.ones(2, 12, 3, 3, 3)).shape
        torch.Size([2, 3, 9, 9, 9])
    """

    _axes = 3
