"""A learned filter for each channel."""

import math
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_positive, require_choice
from torchft._types import Device
from torchft.domains.base import Domain
from torchft.nn.base import DomainLayer
from torchft.ops.chebyshev import polynomials
from torchft.spectral.eigenbasis import eigenbasis
from torchft.spectral.routes import apply_polynomial
from torchft.spectral.scales import rescaled
from torchft.spectral.series import Features

KINDS = ("diffusion", "chebyshev", "rational", "spline", "network")
_SHARE_OF_THE_TOP = 0.25  # the automatic scale, so that the longest diffusion at first leaves e⁻⁴ at the spectrum's top
_SHORTEST_TIME = 0.03  # of the first diffusion times, over the longest: it leaves 0.9 at the spectrum's top


class SpectralFilter(DomainLayer):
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
        device: Where its parameters are made.
        dtype: Their type.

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
        device: Device = None,
        dtype: torch.dtype | None = None,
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

        if kind == "diffusion":
            self.log_time = nn.Parameter(torch.empty(channels, device=device, dtype=dtype))
        elif kind == "network":
            sizes = 1, 4 * terms, 4 * terms, channels
            self.network = nn.ModuleList(nn.Linear(*pair, device=device, dtype=dtype) for pair in pairwise(sizes))
        else:
            self.weight = nn.Parameter(torch.empty(terms, channels, device=device, dtype=dtype))
        if kind != "network":  # whose layers have just set themselves
            self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Diffusion starts with a range of times, and a series or a spline as the identity."""
        super().reset_parameters()
        if self.kind == "diffusion":
            self.log_time.copy_(torch.linspace(0, math.log(_SHORTEST_TIME), self.channels))
        elif self.kind == "spline":
            self.weight.fill_(1)
        elif self.kind != "network":
            self.weight.zero_()[0] = 1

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

    def _takes_whole_spectrum(self) -> bool:
        return self.k is None

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        is_polynomial = self.kind == "chebyshev"
        share = 1.0 if is_polynomial else _SHARE_OF_THE_TOP

        if self.k is not None:  # Φ g(Λ) Φᵀ W x
            basis = eigenbasis(domain, self.k, dtype=x.dtype)
            if self.scale != "auto":
                return basis.filter(self.response, x)
            highest = basis.values.amax(-1, keepdim=True)
            scales = share * torch.where(highest > 0, highest, 1)
            return basis.filter(lambda values: self.response(values / scales), x)

        if self.scale == "auto":
            domain = rescaled(domain, share, to_bound=is_polynomial)
            is_own_response = type(self).response is SpectralFilter.response
            if is_polynomial and is_own_response and self.method in ("auto", "chebyshev"):
                return apply_polynomial(domain, self.weight, x)  # Σ w_k T_k(2 L − I) x
        return self.filter_by_series(self.response, x, domain, self.method, self.tol)  # g(L) x
