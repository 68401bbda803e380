"""A neural operator made of F-transforms."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchft._checks import as_count
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike
from torchft.domains.holder import reset_modules
from torchft.domains.reading import as_domain
from torchft.domains.signals import Form, Space
from torchft.nn.base import promoted
from torchft.nn.fuzzy_conv import Bounds, FuzzyConv
from torchft.ops.neighbors import nearest_among
from torchft.partitions.lattice import as_box, places_of

_APART = 4.0  # unit boxes between the shapes of a batch, while their neighbours are searched together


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
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = as_count(in_channels, "in_channels")
        self.dim = dim
        self.box = as_box(bounds, dim)
        self.first = nn.Linear(in_channels + dim, width, device=device, dtype=dtype)
        self.blocks = nn.ModuleList(_Block(width, count, dim, bounds, device, dtype) for count in nodes)
        self.last = nn.Linear(width, out_channels, device=device, dtype=dtype)

    def reset_parameters(self) -> None:
        """Gives the parameters their first values again."""
        reset_modules(self)

    def forward(self, x: Array, domain: DomainLike, target: DomainLike | None = None) -> Tensor:
        """Takes ``x (..., *domain_shape, in_channels)`` to the output on the domain, or on a ``target``.

        At a target the components still come from the domain. Only the pointwise networks need ``x`` there, and take it
        from the nearest samples.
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

        given = as_domain(target, linked=True, in_layer=True, is_points=True)
        end = given.flattened()
        there = self._lifted(self._interpolated(flat, source, end), end)
        for block in self.blocks:
            assert isinstance(block, _Block)
            components = block.conv.components(hidden, source)
            hidden = block(hidden, block.conv.inverse(components, source))
            there = block(there, block.conv.inverse(components, end))
        return Space.of(given).write(promoted(self.last, there), Form(form.dtype, False))

    def _lifted(self, x: Tensor, domain: Domain) -> Tensor:
        centred = (4 * places_of(domain, self.box, self.dim) - 2).to(x.dtype)  # of about unit variance, as x is
        return promoted(self.first, torch.cat([x, centred.expand(*x.shape[:-1], -1)], -1))

    def _interpolated(self, x: Tensor, source: Domain, target: Domain) -> Tensor:
        """By Shepard's weights on the nearest samples of the same shape, which is exact at a sample."""
        shapes, wanted = (len(domain.shape_offsets()) - 1 for domain in (source, target))
        if target.is_batch and not source.is_batch:  # each signal has a target of its own
            if x.ndim > 2 and x.shape[-3] != wanted:
                raise ValueError(f"the target has {wanted} shapes, but there are {x.shape[-3]} signals")
            x = x.expand(*x.shape[:-3], wanted, -1, -1).flatten(-3, -2)
        elif target.is_batch and shapes != wanted:
            raise ValueError(f"the target has {wanted} shapes, but the domain has {shapes}")

        count = max(shapes, wanted)
        samples, queries = (self._side_by_side(domain, count) for domain in (source, target))
        near = nearest_among(samples.detach(), queries.detach(), min(2**self.dim, len(source))).long()
        weights = (queries[:, None] - samples[near]).square().sum(2).add(1e-12).log().mul(-2).softmax(1)
        out = (weights.to(x.dtype)[..., None] * x[..., near, :]).sum(-2)
        return out.unflatten(-2, (count, -1)) if source.is_batch and not target.is_batch else out

    def _side_by_side(self, domain: Domain, count: int) -> Tensor:
        """The places of ``count`` shapes, each moved to a box of its own. A single domain stands for them all."""
        places, owners = places_of(domain, self.box, self.dim).double(), domain.owners()
        if not domain.is_batch:
            places = places.repeat(count, 1)
            owners = torch.arange(count, device=places.device).repeat_interleave(len(domain))
        return places + _APART * owners[:, None]


class _Block(nn.Module):
    def __init__(
        self,
        width: int,
        nodes: int | Sequence[int],
        dim: int,
        bounds: Bounds | None,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.conv = FuzzyConv(width, width, nodes, dim, hidden=width, bounds=bounds, device=device, dtype=dtype)
        self.own = nn.Linear(width, width, bias=False, device=device, dtype=dtype)
        self.mix = nn.Linear(width, width, device=device, dtype=dtype)

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        """``context`` is the convolution's result at the same points."""
        return x + promoted(self.mix, nn.functional.gelu(promoted(self.own, x) + context))
