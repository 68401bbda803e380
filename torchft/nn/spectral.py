"""A learned filter for each channel."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_points, as_positive, require_choice
from torchft._runtime.cache import unique_key
from torchft._runtime.deferred import with_one_wait
from torchft._runtime.modes import can_break_the_graph, full_precision, is_compiling, outside_compiler, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.laplacian import as_domain
from torchft.domains.modes import filter_by_modes, modes
from torchft.domains.scales import highest_eigenvalue, rescaled
from torchft.domains.signals import Form, Space
from torchft.linalg.planning import Request
from torchft.linalg.series import Features
from torchft.ops.chebyshev import polynomials
from torchft.transforms.filtering import apply_filter, apply_polynomial, at_free_points
from torchft.transforms.operator import checked

KINDS = ("diffusion", "chebyshev", "rational", "spline", "network")
_SHARE_OF_THE_TOP = 0.25  # the automatic scale, so that the longest diffusion at first leaves e⁻⁴ at the spectrum's top


def read_features(x: Array, domain: Domain, channels: int | None = None) -> tuple[Tensor, Form]:
    flat, form = Space(domain.shape).read(x, "x", domain.device)
    if channels is not None and flat.shape[-1] != channels:
        raise ValueError(f"x must have {channels} channels, got shape {tuple(torch.as_tensor(x).shape)}")
    return flat, form


def layer_domain(domain: DomainLike) -> Domain:
    """The domain of a layer. Under the compiler bare points make a stack, whose operators are ops of the graph."""
    if isinstance(domain, Tensor) and domain.ndim >= 2 and is_compiling():
        return DenseBatch(as_points(domain, "domain", batched=True))
    return as_domain(domain, linked=True)


def leaves_the_graph(domain: DomainLike, k: int | None) -> bool:
    """Whether a compiled layer must run as plain Python: bare points may change, and only some uses of them are ops."""
    if isinstance(domain, Domain) or not can_break_the_graph():
        return False
    return k is None or not isinstance(domain, Tensor) or domain.ndim < 2 or requires_grad(domain)


class SpectralFilter(nn.Module):
    """A layer that filters each channel by its own learned function of the Laplacian's eigenvalues.

    The function is of ``s = λ / scale``, in the shape's own units, so the weights serve any sampling of it.

    Args:
        channels: The number of channels.
        kind: The family of functions.

            - ``"diffusion"``: ``exp(−t λ)``, with ``t`` kept positive as an exponential.
            - ``"chebyshev"``: a series of ``terms`` polynomials on ``0 ≤ s ≤ 1``, constant beyond.
            - ``"rational"``: such a series in ``(1 − s) / (1 + s)``, which covers the whole spectrum.
            - ``"spline"``: ``terms`` cubic B-splines in that variable.
            - ``"network"``: a network of that variable, with two hidden layers of ``4 × terms``.
        k: The number of eigenpairs. On shapes, give it: a step is then two products with vectors that the domain
            keeps. Without it, the spline takes about a thousand sparse solves.
        terms: The size of the series, the spline or the network.
        scale: The eigenvalue around which the filter can vary. 100 suits a shape in the unit ball. ``"auto"`` takes
            it from each shape or graph: from its ``k``-th eigenvalue, or without ``k`` from its whole spectrum. The
            Chebyshev kind is then a plain polynomial of the Laplacian, as in a graph network.
        method: As for ``SpectralTransform``.
        tol: As for ``SpectralTransform``.

    Examples:
        >>> from torchft import shapes
        >>> SpectralFilter(8, k=16)(torch.ones(200, 8), shapes.sphere(200)).shape
        torch.Size([200, 8])
    """

    def __init__(
        self,
        channels: int,
        kind: str = "diffusion",
        *,
        k: int | None = None,
        terms: int = 16,
        scale: float | Literal["auto"] = 100.0,
        method: str = "auto",
        tol: float = 1e-5,
    ) -> None:
        super().__init__()
        require_choice(kind, "kind", KINDS)
        require_choice(method, "method", ("auto", "eigen", "chebyshev", "rational") if k is None else ("auto", "eigen"))
        if isinstance(scale, str):
            require_choice(scale, "scale", ("auto",))
        self.channels = as_count(channels, "channels")
        self.kind, self.method = kind, method
        self.k = None if k is None else as_count(k, "k")
        self.terms = as_count(terms, "terms", 4 if kind == "spline" else 1)
        self.scale = scale if scale == "auto" else as_positive(scale, "scale")
        self.tol = as_positive(tol, "tol")
        self._key = unique_key()  # under which a domain keeps this layer's series

        if kind == "diffusion":
            self.log_time = nn.Parameter(torch.linspace(0, math.log(0.03), channels))
        elif kind == "network":
            width = 4 * terms
            self.network = nn.ModuleList([nn.Linear(1, width), nn.Linear(width, width), nn.Linear(width, channels)])
        else:  # both start as the identity
            self.weight = nn.Parameter(
                torch.ones(terms, channels) if kind == "spline" else torch.eye(terms, 1).repeat(1, channels)
            )

    def extra_repr(self) -> str:
        return f"{self.channels}, {self.kind!r}, k={self.k}, scale={self.scale}"

    @property
    def _unit(self) -> float:
        return 1.0 if isinstance(self.scale, str) else self.scale

    def response(self, eigenvalues: Tensor) -> Tensor:
        """The gains ``(..., channels)`` at eigenvalues ``(...)``. With ``scale="auto"``, these are in its units."""
        s = eigenvalues[..., None] / self._unit
        if self.kind == "diffusion":
            return torch.exp(-s * self.log_time.to(s).exp())
        u = 2 * s.clamp(max=1) - 1 if self.kind == "chebyshev" else (1 - s) / (1 + s)
        if self.kind == "network":
            hidden = 4 * u
            for depth, layer in enumerate(self.network):
                assert isinstance(layer, nn.Linear)
                hidden = nn.functional.linear(hidden.tanh() if depth else hidden, layer.weight.to(s), layer.bias.to(s))
            return hidden
        if self.kind == "spline":
            r = ((u + 1) * (self.terms - 3) / 2 + 1 - torch.arange(self.terms, device=s.device)).abs()
            basis = (torch.relu(2 - r) ** 3 - 4 * torch.relu(1 - r) ** 3) / 6
        else:
            basis = torch.cat(list(polynomials(lambda term: u * term, torch.ones_like(u), self.terms)), -1)
        return basis @ self.weight.to(s)

    def _features(self) -> Features:
        """Every kind varies most up to its scale, where the Chebyshev kind has a corner."""
        shares = torch.linspace(0, 1, 4 * self.terms + 1, dtype=torch.float64, device="cpu")
        return Features([self._unit * shares], complete=type(self).response is SpectralFilter.response)

    def forward(self, x: Array, domain: DomainLike) -> Tensor:
        """Filters ``x (..., n, channels)`` on a domain, or on bare points. The result has the same shape."""
        if leaves_the_graph(domain, self.k):
            return outside_compiler(self.forward)(x, domain)
        domain = layer_domain(domain)
        flat, form = read_features(x, domain, self.channels)
        with full_precision(flat.device):
            out = with_one_wait(flat.device, lambda: checked(self._filter(domain, flat), flat))
        return Space(domain.shape).write(out, form)

    def _filter(self, domain: Domain, x: Tensor) -> Tensor:
        request = Request(
            self._key, self.response, self._features() if self.k is None else Features(), self.method, self.tol
        )
        if self.scale != "auto":
            return apply_filter(domain, request, x, self.k)
        is_series = self.kind == "chebyshev"
        share = 1.0 if is_series else _SHARE_OF_THE_TOP
        if self.k is not None:
            found = modes(domain, self.k, x.dtype)
            scales = share * highest_eigenvalue(found)
            return filter_by_modes(
                domain, found, lambda values: self.response(values / scales), at_free_points(domain, x)
            )

        scaled = rescaled(domain, share, to_bound=is_series)
        if is_series and self.method in ("auto", "chebyshev") and type(self).response is SpectralFilter.response:
            return apply_polynomial(scaled, self.weight, x)
        return apply_filter(scaled, request, x)
