"""A network for the nodes of a graph."""

import math

import torch
from torch import Tensor, nn

from torchft._checks import as_count, require_weights
from torchft._runtime.narrow import excused
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike, per_domain
from torchft.domains.holder import reset_modules
from torchft.domains.laplacian import is_graph, laplacian
from torchft.domains.reading import as_domain
from torchft.domains.signals import as_signal
from torchft.nn.base import promoted
from torchft.nn.spectral_conv import SpectralConv
from torchft.nn.spectral_filter import SpectralFilter
from torchft.ops.sparse import sparse_linear
from torchft.spectral.scales import rescaled

_PACE = 0.1  # of the filter's learning, beside that of the other weights. Chosen on Cora.


class GraphNetwork(nn.Module):
    """Scores for each node: a linear map, residual blocks, another linear map, and one learned filter of the scores.

    Without blocks each node is scored from its own features, and the filter alone sees the graph. That suits few
    labels: train it with ``Adam(lr=0.01, weight_decay=0.01)``. Blocks mix features along the edges, which suits many
    labels and neighbours that differ: those need little or no weight decay. It is called as ``model(x, domain)`` or
    ``model(x, edge_index, edge_weight)``, and ``x`` may be sparse.

    Args:
        in_channels: The number of features of a node.
        out_channels: The number of scores.
        width: The number of hidden channels.
        depth: The number of blocks, each with a ``SpectralConv``.
        terms: The size of the last filter, or 0 for none.
        restart: That filter starts as personalised PageRank with this chance of a restart. At 1 it is the identity.
        dropout: The share of the features and of the hidden values that training drops.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> edge_index = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> GraphNetwork(8, 2)(torch.ones(3, 8), edge_index).shape
        torch.Size([3, 2])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        width: int = 64,
        depth: int = 0,
        terms: int = 11,
        restart: float = 0.1,
        dropout: float = 0.5,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not 0 < restart <= 1 or not 0 <= dropout < 1:
            raise ValueError(f"restart must lie in (0, 1] and dropout in [0, 1), got {restart} and {dropout}")
        self.dropout = dropout
        require_weights(width**2 * as_count(depth, "depth", 0), device, dtype, "width={} and depth={}", width, depth)
        self.first = nn.Linear(in_channels, width, device=device, dtype=dtype)
        self.blocks = nn.ModuleList(_Block(width, device, dtype) for _ in range(depth))
        self.norm = nn.LayerNorm(width, device=device, dtype=dtype) if depth else nn.Identity()
        self.last = nn.Linear(width, out_channels, device=device, dtype=dtype)
        self.filter = _PageRank(out_channels, terms, restart, device, dtype) if terms else None

    def reset_parameters(self) -> None:
        """Gives the parameters their first values again."""
        reset_modules(self)

    def _dropped(self, x: Tensor) -> Tensor:
        """Dropout by uniform numbers, which a CPU draws several times as fast as Bernoulli's."""
        if not self.training or not self.dropout:
            return x
        return x * (torch.rand_like(x) >= self.dropout).to(x.dtype).div_(1 - self.dropout)

    def _embedded(self, x: Tensor) -> Tensor:
        if x.layout == torch.strided:
            return promoted(self.first, x if self.blocks else self._dropped(x))
        return sparse_linear(x, self.first.weight.mT, self._dropped) + self.first.bias

    def forward(self, x: Array, domain: DomainLike, edge_weight: Tensor | None = None) -> Tensor:
        """Takes features ``(n, in_channels)`` to scores ``(n, out_channels)``."""
        with excused():
            graph = as_domain(domain, True, x, edge_weight)
        x = as_signal(x, "x", graph.device)
        hidden = self._embedded(x).relu()
        for block in self.blocks:
            hidden = hidden + self._dropped(block(hidden, graph))
        scores = promoted(self.last, promoted(self.norm, hidden) if self.blocks else self._dropped(hidden))
        return scores if self.filter is None else self.filter(scores, _with_spectrum_to_two(graph))


@per_domain("spectrum to two")
def _with_spectrum_to_two(domain: Domain) -> Domain:
    return laplacian(domain, normalized="sym", self_loops=True) if is_graph(domain) else rescaled(domain, 0.5, True)


class _Block(nn.Module):
    """A node's own features and the mean of its neighbours' have weights of their own."""

    def __init__(self, width: int, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width, device=device, dtype=dtype)
        self.conv = SpectralConv(width, width, 2, device=device, dtype=dtype)

    def forward(self, x: Tensor, domain: Domain) -> Tensor:
        return self.conv(promoted(self.norm, x), domain).relu()


class _PageRank(SpectralFilter):
    """Learns its departure from ``a / (a + (1 − a) λ)`` slowly, and weight decay pulls it back there."""

    start: Tensor
    restart: float | None = None  # until the buffer is made; a pickle of release 0.3.0 has the buffer alone

    def __init__(self, channels: int, terms: int, restart: float, device: Device, dtype: torch.dtype | None) -> None:
        super().__init__(channels, "nodes", terms=terms, scale=2.0, shared=True, device=device, dtype=dtype)
        self.restart = restart
        self.register_buffer("start", self.weight.new_empty(terms, 1))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.weight.zero_()
        if self.restart is not None:
            angles = math.pi / self.terms * (torch.arange(self.terms, dtype=torch.float64, device="cpu") + 0.5)
            eigenvalues = 1 - angles.cos()  # Chebyshev's nodes on [0, 2], where this kind keeps its gains
            gains = self.restart / (self.restart + (1 - self.restart) * eigenvalues)
            self.start.copy_(gains[:, None].to(self.start.dtype))

    def _weights(self) -> Tensor:
        return self.start + _PACE * self.weight
