"""A learned filter for each channel."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_positive, require_choice
from torchft._deferred import with_one_wait
from torchft._tracing import full_precision
from torchft.domains.base import Domain
from torchft.domains.laplacian import as_domain
from torchft.domains.signals import Form, Space
from torchft.linalg.planning import Request
from torchft.linalg.series import Features
from torchft.ops.chebyshev import polynomials
from torchft.transforms.filtering import apply_filter
from torchft.transforms.operator import checked

KINDS = ("diffusion", "chebyshev", "rational", "spline", "network")


def read_features(x: Any, domain: Domain, channels: int | None = None) -> tuple[Tensor, Form]:
    flat, form = Space(domain.shape).read(x, "x", domain.device)
    if channels is not None and flat.shape[-1] != channels:
        raise ValueError(f"x must have {channels} channels, got shape {tuple(x.shape)}")
    return flat, form


class SpectralFilter(nn.Module):
    """``layer(x, domain)`` filters each channel by its own learned function of the Laplacian's eigenvalues.

    The function is of ``s = λ / scale``, in the shape's own units, so the weights serve any sampling of it. ``kind`` is

    - ``"diffusion"``: ``exp(−t λ)``, with ``t`` kept positive as an exponential;
    - ``"chebyshev"``: a series of ``terms`` polynomials on ``0 ≤ s ≤ 1``, constant beyond;
    - ``"rational"``: such a series in ``(1 − s) / (1 + s)``, which covers the whole spectrum;
    - ``"spline"``: ``terms`` cubic B-splines in that variable;
    - ``"network"``: a network of that variable, with two hidden layers of ``4 × terms``.

    ``k``, ``method`` and ``tol`` are those of ``SpectralTransform``. In a network, give ``k``: each step is then two
    matrix products with eigenvectors that the domain keeps. Without it, the Chebyshev kind finds the eigenpairs below
    ``scale``, and the spline takes about a thousand sparse solves.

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
        scale: float = 100.0,
        method: str = "auto",
        tol: float = 1e-5,
    ) -> None:
        super().__init__()
        require_choice(kind, "kind", KINDS)
        require_choice(method, "method", ("auto", "eigen", "chebyshev", "rational") if k is None else ("auto", "eigen"))
        self.channels, self.kind, self.method = as_count(channels, "channels"), kind, method
        self.k, self.terms = (
            None if k is None else as_count(k, "k"),
            as_count(terms, "terms", 4 if kind == "spline" else 1),
        )
        self.scale, self.tol, self._key = as_positive(scale, "scale"), as_positive(tol, "tol"), id(self)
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
        return f"{self.channels}, {self.kind!r}, k={self.k}, scale={self.scale:g}"

    def response(self, eigenvalues: Tensor) -> Tensor:
        """The gains ``(..., channels)`` at eigenvalues ``(...)``."""
        s = eigenvalues[..., None] / self.scale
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
        return Features([self.scale * shares], complete=type(self).response is SpectralFilter.response)

    def forward(self, x: Any, domain: Any) -> Tensor:
        domain = as_domain(domain, linked=True)
        flat, form = read_features(x, domain, self.channels)
        request = Request(self._key, self.response, self._features(), self.method, self.tol)
        with full_precision(flat.device):
            out = with_one_wait(flat.device, lambda: checked(apply_filter(domain, request, flat, self.k), flat))
        return Space(domain.shape).write(out, form)
