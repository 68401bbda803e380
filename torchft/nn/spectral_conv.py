"""A polynomial filter that mixes channels."""

import math

import torch
from torch import Tensor, nn

from torchft._checks import as_count, require_memory, require_weights
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike
from torchft.domains.laplacian import is_graph, normalization
from torchft.nn.base import DomainLayer
from torchft.ops.sparse import Csr, sparse_linear
from torchft.ops.terms import stacked_terms, summed_terms
from torchft.spectral.shift import graph_shift


class SpectralConv(DomainLayer):
    """``Σ_k T_k(L̂) x W_k + b``: a Chebyshev filter from each input channel to each output (Defferrard et al., 2016).

    On a graph ``L̂`` is its normalised Laplacian less the identity, so ``SpectralConv(a, b, K)`` computes what PyTorch
    Geometric's ``ChebConv(a, b, K)`` does on undirected edges, and is called as that is. That holds for
    ``"sym"``. With ``"rw"``, ``L̂ = −D⁻¹ A`` takes the mean of each node's neighbours, where ``ChebConv`` applies its
    transpose, ``−A D⁻¹``. Any other domain, or a ``Laplacian``, has its own spectrum mapped into [−1, 1]. ``x`` may be
    sparse.

    Args:
        in_channels: The number of channels of ``x``.
        out_channels: That of the result.
        terms: The number of polynomials, which is their degree plus one.
        normalized: For a graph or a grid: ``"sym"`` or ``"rw"``.
        self_loops: Whether each node gets a loop before that.
        bias: Whether to add ``b``.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> edge_index = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> SpectralConv(8, 4, 3)(torch.ones(3, 8), edge_index).shape
        torch.Size([3, 4])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        terms: int,
        *,
        normalized: str = "sym",
        self_loops: bool = False,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.channels = self.in_channels = as_count(in_channels, "in_channels")
        self.out_channels = as_count(out_channels, "out_channels")
        self.terms = as_count(terms, "terms")
        self.series = _Series(terms, normalization(normalized, self_loops), bool(self_loops))
        sizes = self.in_channels, self.out_channels, self.terms
        require_weights(math.prod(sizes), device, dtype, "{} × {} channels and terms={}", *sizes)
        self.weight = nn.Parameter(torch.empty(in_channels, terms, out_channels, device=device, dtype=dtype))
        self.bias = nn.Parameter(torch.empty(out_channels, device=device, dtype=dtype)) if bias else None
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Each ``W_k`` starts as Glorot and Bengio's, and the bias as zero."""
        bound = math.sqrt(6 / (self.in_channels + self.out_channels))
        self.weight.uniform_(-bound, bound)
        if self.bias is not None:
            self.bias.zero_()

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, terms={self.terms}"

    def forward(
        self, x: Array | None, domain: DomainLike, edge_weight: Tensor | None = None, batch: Tensor | None = None
    ) -> Tensor:
        """Applies the layer. ``batch`` is not needed, since the normalised spectrum of every graph ends by 2."""
        if not isinstance(x, Tensor) or x.layout == torch.strided:
            return super().forward(x, domain, edge_weight)
        return self._with_bias(self.series(sparse_linear(x, self.weight.flatten(1)), domain, edge_weight))

    def _with_bias(self, x: Tensor) -> Tensor:
        return x if self.bias is None else x + self.bias.to(x.dtype)

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        """The sparse products act on the side that has fewer channels."""
        weight = self.weight.to(x.dtype)
        size = x.numel() // self.in_channels * min(self.in_channels, self.out_channels) * self.terms * x.element_size()
        require_memory(size, x.device, "terms={} for x of shape {}", self.terms, x.shape)
        if self.out_channels < self.in_channels:
            return self._with_bias(self.series.compute(x @ weight.flatten(1), domain))
        shift, is_symmetric = self.series.shift(domain, x.dtype)
        powers = stacked_terms(shift, x, self.terms, is_symmetric)
        return self._with_bias(powers @ weight.transpose(0, 1).flatten(0, 1))


class _Series(DomainLayer):
    """``Σ_k T_k(L̂) z_k``, for the ``z_k`` side by side."""

    def __init__(self, terms: int, normalized: str | None, self_loops: bool) -> None:
        super().__init__()
        self.terms = terms
        self.normalized = normalized
        self.self_loops = self_loops

    def shift(self, domain: Domain, dtype: torch.dtype) -> tuple[Csr, bool]:
        """``L̂``, and whether it is known to be symmetric."""
        return graph_shift(domain, self.normalized, self.self_loops, dtype), self.normalized == "sym" and is_graph(
            domain
        )

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        shift, is_symmetric = self.shift(domain, x.dtype)
        return summed_terms(shift, x, self.terms, is_symmetric)
