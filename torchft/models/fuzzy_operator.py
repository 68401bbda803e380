"""A neural operator made of F-transforms."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_flags
from torchft._runtime.narrow import require_float64
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike
from torchft.domains.holder import reset_modules
from torchft.domains.reading import as_domain
from torchft.domains.signals import Form, Space
from torchft.nn.base import promoted
from torchft.nn.fuzzy_conv import Bounds, FuzzyConv
from torchft.partitions.box import as_box, places_of
from torchft.partitions.interpolating import interpolate


class FuzzyOperator(nn.Module):
    """Learns a map between functions, such as from a PDE's coefficient to its solution, on any sampling of them.

    The input and its coordinates are lifted to ``width`` channels. Each block then adds a pointwise network of those
    and of their ``FuzzyConv``, on a lattice of its own. Standardise the data, and train with ``AdamW(lr=0.005)`` and a
    schedule. It is called as ``model(x, domain, target=None)``.

    Args:
        in_channels: The number of channels of ``x``.
        out_channels: That of the result.
        dim: The number of coordinates: 1, 2 or 3.
        width: The number of hidden channels.
        nodes: For each block, the nodes along an axis. The finest lattice should have under half as many as the
            samples.
        bounds: As for ``FuzzyConv``: the unit box by default.
        order: That of the B-splines. The output is continuous in the target; with 4 it is twice differentiable, as a
            physics loss needs, and autograd gives those derivatives.
        periodic: As for ``FuzzyConv``. A periodic coordinate is no input, so the model commutes with shifts by a cell
            along it. If a place matters, as under a fixed forcing, give that as a channel.
        mixer: As for ``FuzzyConv``. A periodic problem is best served by ``"fourier"``, with ``order=4`` and 16 nodes
            in each block.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> from torchft import Grid
        >>> model = FuzzyOperator(1, 1)
        >>> model(torch.ones(5, 16, 16, 1), Grid((16, 16)), target=torch.rand(100, 2)).shape
        torch.Size([5, 100, 1])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        dim: int = 2,
        *,
        width: int = 32,
        nodes: Sequence[int | Sequence[int]] = (9, 5, 5, 9),
        bounds: Bounds | None = None,
        order: int = 2,
        periodic: bool | Sequence[bool] = False,
        mixer: Literal["conv", "fourier"] = "conv",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = as_count(in_channels, "in_channels")
        self.dim = dim
        self.box = as_box(bounds, dim)
        self.periodic = as_flags(periodic, "periodic", dim)
        self.order = order
        self.first = nn.Linear(in_channels + dim - sum(self.periodic), width, device=device, dtype=dtype)
        options: dict[str, Any] = {"order": order, "bounds": bounds, "periodic": periodic, "mixer": mixer}
        options |= {"hidden": width if mixer == "conv" else None, "device": device, "dtype": dtype}
        self.blocks = nn.ModuleList(
            _Block(FuzzyConv(width, width, count, dim, **options), width, device, dtype) for count in nodes
        )
        self.last = nn.Linear(width, out_channels, device=device, dtype=dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"periodic": (False,) * state["dim"], "order": 2} | state)  # for release 0.3.0's pickles

    def reset_parameters(self) -> None:
        """Gives the parameters their first values again."""
        reset_modules(self)

    def forward(self, x: Array, domain: DomainLike, target: DomainLike | None = None) -> Tensor:
        """Takes ``x (..., *domain_shape, in_channels)`` to the output on the domain, or on a ``target``.

        At a target the components still come from the domain. Only the pointwise networks need ``x`` there, which is
        interpolated from the samples around it.
        """
        source = as_domain(domain, linked=True, in_layer=True, is_points=True)
        space = Space.of(source)
        flat, form = space.read(x, "x", source.device)
        if flat.shape[-1] != self.in_channels:
            raise ValueError(f"x must have {self.in_channels} channels, got {flat.shape[-1]}")
        source = source.flattened()
        hidden = self._lifted(flat, source)
        if target is None:
            for block in self.blocks:
                assert isinstance(block, _Block)
                hidden = block(hidden, block.conv(hidden, source))
            out = promoted(self.last, hidden)
            return space.write(out, form._replace(bare=form.bare and out.shape[-1] == 1))

        require_float64(source.device)  # for the interpolation
        given = as_domain(target, linked=True, in_layer=True, is_points=True)
        end = given.flattened()
        there = self._lifted(interpolate(flat, source, end, self.box, self.periodic, self.order > 2), end)
        for block in self.blocks:
            assert isinstance(block, _Block)
            components = block.conv.components(hidden, source)
            hidden = block(hidden, block.conv.inverse(components, source))
            there = block(there, block.conv.inverse(components, end))
        return Space.of(given).write(promoted(self.last, there), Form(form.dtype, False))

    def _lifted(self, x: Tensor, domain: Domain) -> Tensor:
        """A periodic axis gives no coordinate, which would jump at the seam."""
        places = places_of(domain, self.box, self.periodic)
        if any(self.periodic):
            places = places[:, [axis for axis, wraps in enumerate(self.periodic) if not wraps]]
        centred = (4 * places - 2).to(x.dtype)  # of about unit variance, as x is
        return promoted(self.first, torch.cat([x, centred.expand(*x.shape[:-1], -1)], -1))


class _Block(nn.Module):
    def __init__(self, conv: FuzzyConv, width: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.conv = conv
        self.own = nn.Linear(width, width, bias=False, device=device, dtype=dtype)
        self.mix = nn.Linear(width, width, device=device, dtype=dtype)

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        """``context`` is the convolution's result at the same points."""
        return x + promoted(self.mix, nn.functional.gelu(promoted(self.own, x) + context))
