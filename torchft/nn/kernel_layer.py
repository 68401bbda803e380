"""The discrete F-transform on learned nodes."""

import torch
from torch import Tensor, nn

from torchft._checks import as_floating, as_numbers, as_points, require, require_memory
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike, coordinates
from torchft.domains.reading import as_domain
from torchft.domains.signals import takes_complex
from torchft.nn.base import DomainLayer
from torchft.nn.pooling import from_dense_batch, to_dense_batch
from torchft.ops.gram import squared_distances
from torchft.partitions.matrices import Dense
from torchft.partitions.memberships import Memberships


class KernelLayer(DomainLayer):
    """``layer(x, domain)`` is the F-transform on learned nodes, each a Gaussian of its own learned width.

    Component ``j`` is ``Σ_i w_i A_j(p_i) x_i / Σ_i w_i A_j(p_i)``, with ``A_j(p) = exp(−|p − node_j|² / 2 width_j²)``.
    The result is ``(..., m, channels)``, or ``(..., shapes, m, channels)``: the same size for any sampling.

    Args:
        nodes: Their first places ``(m, d)``.
        width: Their first widths: one number, or ``(m,)``.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> from torchft import shapes
        >>> KernelLayer(torch.eye(3), 0.5)(torch.ones(100, 8), shapes.sphere(100)).shape
        torch.Size([3, 8])
    """

    needs_laplacian = False
    returns_signal = False

    def __init__(
        self, nodes: Array, width: float | Tensor, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        places = as_points(nodes, "nodes").detach()
        widths = as_numbers(width, "width").detach().to(places)
        if widths.shape not in ((), places.shape[:1]):
            raise ValueError(f"width must be one number or one for each node, got shape {tuple(widths.shape)}")
        require(widths > 0, "width must be positive")
        self._first_nodes = places.to("cpu", copy=True)
        self._first_widths = widths.to("cpu", copy=True)
        self.nodes = nn.Parameter(torch.empty_like(places, device=device, dtype=dtype))
        self.log_width = nn.Parameter(torch.empty_like(self.nodes[:, 0]))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        with torch.no_grad():
            self.nodes.copy_(self._first_nodes)
            self.log_width.copy_(self._first_widths.log())

    def _is_linear(self) -> bool:
        return type(self).compute is KernelLayer.compute

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        exponents, mass = to_dense_batch(self._exponents(domain), domain)
        log_mass = torch.where(mass > 0, mass.clamp(min=torch.finfo(mass.dtype).tiny).log(), -torch.inf)
        weights = torch.softmax(exponents + log_mass, -2)  # w A, scaled so that no node's underflows
        return Memberships(Dense(weights.to(x.dtype)), x.dtype).weighed().direct(to_dense_batch(x, domain)[0])

    @takes_complex("components")
    def inverse(self, components: Array, domain: DomainLike) -> Tensor:
        """Blends ``components (..., m, channels)`` back onto the points, by the Gaussians normalised to sum to one."""
        domain = as_domain(domain)
        components = as_floating(components, "components").to(domain.device)
        with self.full_precision(components.device):
            exponents, _ = to_dense_batch(self._exponents(domain), domain)
            weights = torch.softmax(exponents, -1).to(components.dtype)  # over the nodes
            return from_dense_batch(Memberships(Dense(weights), weights.dtype).inverse(components), domain)

    def _exponents(self, domain: Domain) -> Tensor:
        points = coordinates(domain, "a kernel layer")
        if points.shape[-1] != self.nodes.shape[1]:
            raise ValueError(
                f"domain must have {self.nodes.shape[1]} coordinates, as the nodes have; got {points.shape[-1]}"
            )
        size = 3 * len(domain) * self.nodes.shape[0] * points.element_size()
        require_memory(size, points.device, "{:,} nodes on {}", self.nodes.shape[0], domain)
        return squared_distances(points, self.nodes) * (-0.5 * torch.exp(-2 * self.log_width))
