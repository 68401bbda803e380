"""A convolution of the components of an F-transform."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchft._checks import (
    as_count,
    as_flags,
    as_floating,
    require_choice,
    require_memory,
    require_weights,
    working_dtype,
)
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_domain
from torchft.domains.signals import Form, Space
from torchft.nn.base import DomainLayer, promoted
from torchft.nn.fourier import FourierMixer
from torchft.partitions.box import Box, as_box
from torchft.partitions.lattice import ORDERS, on_lattice
from torchft.partitions.memberships import Memberships

Bounds = tuple[float | Sequence[float], float | Sequence[float]]


class FuzzyConv(DomainLayer):
    """An integral operator on any sampling: the F-transform onto a lattice, a learned convolution, and the inverse.

        F_j = Σ_i w_i A_j(p_i) x_i / Σ_i w_i A_j(p_i),    G = conv(F),    y(q) = Σ_j A_j(q) G_j.

    The memberships ``A_j`` are B-splines on a lattice that is fixed in space, and ``w`` is the domain's mass, which on
    a cloud is the inverse of its local density. So the components are integrals, and the same weights serve a grid, a
    mesh, tetrahedra, a cloud or a batch. A node that no point reaches has the component zero, as the convolution's
    padding has; one that gets under 2% of a typical node's mass fades toward that.

    Its state dict records ``nodes``, ``order`` and ``periodic``, and is refused by a layer that has others. The same
    weights may serve other ``bounds``.

    Args:
        in_channels: The number of channels of ``x``.
        out_channels: That of the result.
        nodes: Their number along each axis: one for all, or one for each. A cell should hold a few points.
        dim: The number of coordinates: 1, 2 or 3.
        kernel_size: The nodes that the convolution spans along an axis, an odd number.
        hidden: If given, the convolution is two, with that many channels and a GELU between them.
        order: That of the B-splines: 2 for triangles, or 3 or 4 for smoother ones.
        bounds: The least and the greatest corner of the box that the lattice fills. The default is the unit box, over
            which a ``Grid`` without a spacing is laid at ``i / n``. Points outside it are an error. Distances
            are measured in its sides, so the axes may be in different units.
        periodic: Whether the box wraps: one flag, or one for each axis. Its side is then the period, ``nodes`` is the
            number of cells, and a point may lie in any copy of the box. A cloud's estimated mass is corrected for
            each node, so that its mean is exact for polynomials of the splines' degree, as on a grid.
        mixer: ``"conv"`` spans ``kernel_size`` nodes. ``"fourier"`` spans them all, with a matrix of channels for each
            frequency of the components; an axis that is not periodic is padded with zeros.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> layer = FuzzyConv(8, 4, nodes=5)
        >>> layer(torch.ones(300, 8), torch.rand(300, 2), target=torch.rand(7, 2)).shape
        torch.Size([7, 4])
    """

    allows_autocast = True
    _halos: tuple[int, ...] = ()  # the nodes that the convolution reads beyond each end, along periodic axes

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        nodes: int | Sequence[int],
        dim: int = 2,
        *,
        kernel_size: int = 3,
        hidden: int | None = None,
        order: int = 2,
        bounds: Bounds | None = None,
        periodic: bool | Sequence[bool] = False,
        mixer: Literal["conv", "fourier"] = "conv",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_choice(dim, "dim", (1, 2, 3))
        require_choice(order, "order", ORDERS)
        require_choice(mixer, "mixer", ("conv", "fourier"))
        flags = as_flags(periodic, "periodic", dim)
        counts = tuple(nodes) if isinstance(nodes, Sequence) else (nodes,) * dim
        if len(counts) != dim or as_count(kernel_size, "kernel_size") % 2 == 0:
            raise ValueError(f"nodes must be one number or {dim}, and kernel_size odd; got {nodes} and {kernel_size}")
        self.channels = as_count(in_channels, "in_channels")
        self.nodes = tuple(as_count(count, "nodes", order) for count in counts)
        self.direct = _Direct(self.channels, self.nodes, order, as_box(bounds, dim), flags)
        if mixer == "conv":
            self._halos = tuple(wraps * (kernel_size // 2) * (1 if hidden is None else 2) for wraps in flags)

        def convolution(inputs: int, outputs: int) -> nn.Module:
            if mixer == "fourier":
                return FourierMixer(inputs, outputs, self.nodes, flags, device, dtype)
            require_weights(inputs * outputs * kernel_size**dim, device, dtype, "{} × {} channels", inputs, outputs)
            kind: Any = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[dim - 1]
            padding = tuple(0 if wraps else kernel_size // 2 for wraps in flags)
            return kind(inputs, outputs, kernel_size, padding=padding, device=device, dtype=dtype)

        self.conv = (
            convolution(in_channels, out_channels)
            if hidden is None
            else nn.Sequential(convolution(in_channels, hidden), nn.GELU(), convolution(hidden, out_channels))
        )

    def extra_repr(self) -> str:
        wraps = f", periodic={self.direct.periodic}" if any(self.direct.periodic) else ""
        return f"nodes={self.nodes}, order={self.direct.order}{wraps}"

    def forward(self, x: Array | None, domain: DomainLike, target: DomainLike | None = None) -> Tensor:
        """The result on the ``domain``, or on a ``target``: one domain for all shapes, or a batch of as many."""
        return super().forward(x, domain) if target is None else self.inverse(self.components(x, domain), target)

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        with self.full_precision(x.device):
            memberships = self.direct.memberships(domain, x)
            components = memberships.direct(x)
        mixed = self._convolved(components.unflatten(-2, (-1, math.prod(self.nodes)))).flatten(-3, -2)
        with self.full_precision(x.device):
            return memberships.inverse(mixed.to(memberships.dtype))

    def components(self, x: Array | None, domain: DomainLike) -> Tensor:
        """``G``, as ``(..., all nodes, out_channels)``. A batch puts an axis of shapes before that of the nodes."""
        found = self.direct(x, domain)
        has_no_channels = found.shape[-1] != self.channels
        return self._convolved(found[..., None] if has_no_channels else found)

    def inverse(self, components: Array, target: DomainLike) -> Tensor:
        """Reads what ``components`` gave at the points of a ``target``."""
        domain = as_domain(target, linked=True, in_layer=True, is_points=True)
        components = as_floating(components, "components").to(domain.device)
        shapes = len(domain.shape_offsets()) - 1
        if domain.is_batch:
            if components.ndim > 2 and components.shape[-3] != shapes:
                raise ValueError(f"the target has {shapes} shapes, but there are {components.shape[-3]} to read")
            components = components.expand(*components.shape[:-3], shapes, -1, -1).flatten(-3, -2)
        with self.full_precision(components.device):
            out = self.direct.memberships(domain, components, weighs=False).inverse(components)
        return Space.of(domain).write(out, Form(components.dtype, False))

    def _convolved(self, components: Tensor) -> Tensor:
        images = components.reshape(math.prod(components.shape[:-2]), *self.nodes, components.shape[-1])
        for axis, halo in enumerate(self._halos):
            if halo:
                around = torch.arange(-halo, self.nodes[axis] + halo, device=images.device) % self.nodes[axis]
                images = images.index_select(1 + axis, around)
        mixed = promoted(self.conv, images.movedim(-1, 1)).movedim(1, -1)
        return mixed.reshape(*components.shape[:-1], mixed.shape[-1])


class _Direct(DomainLayer):
    """The components ``F``."""

    returns_signal = False

    def __init__(
        self, channels: int, nodes: tuple[int, ...], order: int, box: Box | None, periodic: tuple[bool, ...]
    ) -> None:
        super().__init__()
        self.channels = channels
        self.nodes = nodes
        self.order = order
        self.box = box
        self.periodic = periodic

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"periodic": (False,) * len(state["nodes"])} | state)  # which release 0.3.0 did not pickle

    def get_extra_state(self) -> Tensor:
        """What gives the weights their meaning. It is floating, as programs that average state dicts expect."""
        return torch.tensor([self.order, *self.nodes, *self.periodic], dtype=torch.float32, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        own = self.get_extra_state()
        if not state.is_meta and state.round().tolist() != own.to(state.dtype).tolist():
            raise RuntimeError(
                f"the state dict is for a lattice with {_described(state)}, but this one has {_described(own)}; "
                "build the layer or the model with the same"
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        state.setdefault(prefix + "_extra_state", self.get_extra_state())  # release 0.3.0 stored no record
        super()._load_from_state_dict(state, prefix, *arguments)

    def memberships(self, domain: Domain, like: Tensor, weighs: bool = True) -> Memberships:
        dtype = working_dtype(like.dtype)
        signals = math.prod(like.shape[:-2]) * like.shape[-1] * (len(domain.shape_offsets()) - 1)
        size = math.prod(self.nodes) * (1 + 2 * signals) * dtype.itemsize if weighs else 0
        require_memory(size, like.device, "nodes={}, for x of shape {},", self.nodes, like.shape)
        return on_lattice(domain, self.nodes, self.order, self.box, self.periodic, dtype, weighs)

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        with self.full_precision(x.device):
            components = self.memberships(domain, x).direct(x)
        return components.unflatten(-2, (-1, math.prod(self.nodes))) if domain.is_batch else components


def _described(lattice: Tensor) -> str:
    order, *by_axis = lattice.round().long().flatten().tolist()
    nodes, flags = by_axis[: len(by_axis) // 2], by_axis[len(by_axis) // 2 :]
    return f"nodes={tuple(nodes)}, order={order} and periodic={tuple(map(bool, flags))}"
