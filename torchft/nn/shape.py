"""The parts of a network on shapes."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_floating, as_numbers, as_points, require, require_choice
from torchft._runtime.deferred import with_one_wait
from torchft._runtime.modes import full_precision, is_compiling, outside_compiler
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, coordinates
from torchft.domains.laplacian import as_domain
from torchft.domains.modes import modes
from torchft.domains.signals import Form, Space
from torchft.domains.tangents import gradient_operators
from torchft.linalg.spectrum import Spectrum
from torchft.nn.spectral import SpectralFilter, layer_domain, leaves_the_graph, read_features
from torchft.ops.gram import squared_distances


def _by_shape(domain: Domain, x: Tensor) -> tuple[Tensor, Tensor]:
    """The signal and the mass, with each shape of a batch on its own axis; spare places have no mass."""
    padding = domain.padding()
    mass = domain.mass.to(x.dtype)[..., None]
    return (x, mass) if padding is None else (padding.pad(x), padding.pad(mass) * padding.real[..., None])


def pool(x: Array, domain: DomainLike, reduce: str = "mean") -> Tensor:
    """Reduces a signal to one row for each shape.

    Args:
        x: ``(..., n, channels)``.
        domain: A domain, a batch, or a tensor of points ``(..., n, d)``.
        reduce: ``"mean"`` or ``"sum"``, both weighted by mass, or ``"max"``.

    Returns:
        ``(..., channels)``, or ``(..., shapes, channels)`` for a batch.

    Examples:
        >>> from torchft import Grid, batch
        >>> pool(torch.tensor([[1.0], [3.0], [5.0]]), batch([Grid(2), Grid(1)]))
        tensor([[2.],
                [5.]])
    """
    require_choice(reduce, "reduce", ("mean", "sum", "max"))
    domain = as_domain(domain)
    flat, form = read_features(x, domain)
    flat, mass = _by_shape(domain, flat)
    out = flat.amax(-2) if reduce == "max" else (mass * flat).sum(-2)
    if reduce == "mean":
        require(mass.sum(-2) > 0, "domain has a shape without mass")
        out = out / mass.sum(-2)
    return (out[..., 0] if form.bare else out).to(form.dtype)


class HeatKernelSignature(nn.Module):
    """``layer(domain)`` is the heat ``(n, times)`` that is left at each point: features that ignore a shape's pose.

    Args:
        times: The times; or their number, spread over 0.01 to 1 on a logarithmic scale, which suits the unit ball.
        k: The number of eigenpairs.

    Examples:
        >>> from torchft import shapes
        >>> HeatKernelSignature(4, k=9)(shapes.sphere(100)).shape
        torch.Size([100, 4])
    """

    times: Tensor

    def __init__(self, times: int | Sequence[float] | Tensor = 16, k: int = 128) -> None:
        super().__init__()
        times = (
            torch.logspace(-2, 0, as_count(times, "times")) if isinstance(times, int) else as_numbers(times, "times")
        )
        require(times > 0, "times must be positive")
        self.k = as_count(k, "k")
        if isinstance(times, nn.Parameter):
            self.times = times
        else:
            self.register_buffer("times", times)

    def forward(self, domain: DomainLike) -> Tensor:
        if leaves_the_graph(domain, self.k):
            return outside_compiler(self.forward)(domain)
        domain = layer_domain(domain)

        def heat(eigenvalues: Tensor) -> Tensor:
            return torch.exp(-eigenvalues[..., None] * self.times.to(eigenvalues).flatten())

        with full_precision(domain.device):
            (values, vectors, _, perturbation) = modes(domain, self.k, domain.dtype)
            padding = domain.padding()
            out = vectors.square() @ heat(values).to(vectors.dtype)
            if perturbation is not None:
                cores = Spectrum(values, vectors, perturbation).core(heat).to(vectors.dtype)
                out = out + torch.stack([(vectors @ core * vectors).sum(-1) for core in cores.unbind(-1)], -1)
        return Space(domain.shape).write(out if padding is None else padding.unpad(out), Form(domain.dtype, False))


class GradientFeatures(nn.Module):
    """``layer(x, domain)`` is ``tanh⟨∇x, A ∇x⟩``, where a learned ``A`` mixes the channels' tangent gradients.

    It does not depend on the choice of tangent axes. The idea is DiffusionNet's (Sharp, Attaiki, Crane and Ovsjanikov,
    2022).

    Args:
        channels: The number of channels, in and out.
        rotation: Whether ``A`` also turns gradients about the normal. That tells left from right, and so needs
            consistent normals: a mesh's follow its faces, and a cloud's point away from its centre.

    Examples:
        >>> from torchft import shapes
        >>> GradientFeatures(8)(torch.ones(100, 8), shapes.sphere(100)).shape
        torch.Size([100, 8])
    """

    def __init__(self, channels: int, rotation: bool = True) -> None:
        super().__init__()
        self.channels = as_count(channels, "channels")
        self.stretch = nn.Linear(channels, channels, bias=False)
        self.turn = nn.Linear(channels, channels, bias=False) if rotation else None

    def forward(self, x: Array, domain: DomainLike) -> Tensor:
        if leaves_the_graph(domain, 1):
            return outside_compiler(self.forward)(x, domain)
        domain = layer_domain(domain)
        flat, form = read_features(x, domain, self.channels)
        with full_precision(flat.device):
            along, across = (
                operator.matmul(flat).to(self.stretch.weight.dtype) for operator in gradient_operators(domain)
            )
        first = self.stretch(along)
        second = self.stretch(across)
        if self.turn is not None:
            first = first - self.turn(across)
            second = second + self.turn(along)
        return Space(domain.shape).write(torch.tanh(torch.addcmul(along * first, across, second)), form)


class ShapeBlock(nn.Module):
    """``layer(x, domain)`` adds to ``x`` a pointwise network of ``x``, its diffusion, and that one's gradient features.

    Args:
        channels: The number of channels, in and out.
        k: The number of eigenpairs of its ``SpectralFilter``.
        scale: That filter's scale, or ``"auto"``.
        dropout: The share of hidden values that training drops.
        rotation: As for ``GradientFeatures``.

    Examples:
        >>> clouds = torch.randn(2, 100, 3)
        >>> ShapeBlock(8, k=16)(torch.ones(2, 100, 8), clouds).shape
        torch.Size([2, 100, 8])
    """

    def __init__(
        self,
        channels: int,
        k: int | None = 128,
        *,
        scale: float | Literal["auto"] = 100.0,
        dropout: float = 0.0,
        rotation: bool = True,
    ) -> None:
        super().__init__()
        self.filter = SpectralFilter(channels, k=k, scale=scale)
        self.features = GradientFeatures(channels, rotation)
        self.network = nn.Sequential(
            nn.Linear(3 * channels, channels),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(channels, channels),
            nn.ReLU(),
            nn.Linear(channels, channels),
        )

    def forward(self, x: Array, domain: DomainLike) -> Tensor:
        x = as_floating(x, "x")
        if not is_compiling():
            domain = as_domain(domain, linked=True)

        def on_the_shape() -> list[Tensor]:
            diffused = self.filter(x, domain)
            return [x, diffused, self.features(diffused, domain)]

        return x + self.network(torch.cat(with_one_wait(x.device, on_the_shape), -1))


class KernelLayer(nn.Module):
    """``layer(x, domain)`` is the F-transform on learned nodes, each a Gaussian of its own learned width.

    The result is ``(..., m, channels)``, or ``(..., shapes, m, channels)``: the same size for any sampling.

    Args:
        nodes: Their first places ``(m, d)``.
        width: Their first widths: one number, or ``(m,)``.

    Examples:
        >>> from torchft import shapes
        >>> KernelLayer(torch.eye(3), 0.5)(torch.ones(100, 8), shapes.sphere(100)).shape
        torch.Size([3, 8])
    """

    def __init__(self, nodes: Array, width: float | Tensor) -> None:
        super().__init__()
        self.nodes = nn.Parameter(as_points(nodes, "nodes").detach().clone())
        widths = as_numbers(width, "width").detach().to(self.nodes.detach())
        if widths.shape not in ((), self.nodes.shape[:1]):
            raise ValueError(f"width must be one number or one for each node, got shape {tuple(widths.shape)}")
        require(widths > 0, "width must be positive")
        self.log_width = nn.Parameter(widths.log().expand(len(self.nodes)).clone())

    def _exponents(self, domain: Domain) -> Tensor:
        points = coordinates(domain, "a kernel layer")
        if points.shape[-1] != self.nodes.shape[1]:
            raise ValueError(
                f"domain must have {self.nodes.shape[1]} coordinates, as the nodes have; got {points.shape[-1]}"
            )
        return squared_distances(points, self.nodes) * (-0.5 * torch.exp(-2 * self.log_width))

    def forward(self, x: Array, domain: DomainLike) -> Tensor:
        domain = as_domain(domain)
        flat, form = read_features(x, domain)
        with full_precision(flat.device):
            exponents, mass = _by_shape(domain, self._exponents(domain))
            weights = torch.softmax(exponents + torch.where(mass > 0, mass.clamp(min=1e-37).log(), -torch.inf), -2)
            out = weights.mT.to(flat.dtype) @ _by_shape(domain, flat)[0]
        return (out[..., 0] if form.bare else out).to(form.dtype)

    def inverse(self, components: Tensor, domain: DomainLike) -> Tensor:
        """Blends ``components (..., m, channels)`` back onto the points, by the Gaussians normalised to sum to one."""
        domain = as_domain(domain)
        with full_precision(components.device):
            weights = torch.softmax(self._exponents(domain), -1).to(components.dtype)
            padding = domain.padding()
            out = weights @ components if padding is None else padding.unpad(padding.pad(weights) @ components)
        return Space(domain.shape).write(out, Form(components.dtype, False))
