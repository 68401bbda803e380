"""A learned filter for each channel."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchft._checks import (
    as_count,
    as_numbers,
    as_positive,
    in_either_precision,
    require_choice,
    require_finite,
    require_weights,
)
from torchft._types import Array, Device
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_domain
from torchft.domains.signals import Space
from torchft.nn.base import DomainLayer, as_table
from torchft.ops.chebyshev import polynomials
from torchft.spectral.bases import POLYNOMIALS, to_chebyshev
from torchft.spectral.planning import Request
from torchft.spectral.routes import choose
from torchft.spectral.scales import lies_under, rescaled
from torchft.spectral.series import Features

KINDS = ("diffusion", *POLYNOMIALS, "rational", "spline", "network")
_FIRST_FIT = 200  # iterations that bring a network, or a diffusion time, to its first response
_EVIDENCE_STEPS = 30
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
            - ``"nodes"``: the same polynomials, with their gains at Chebyshev's nodes as the weights (ChebNetII).
            - ``"bernstein"``: the same in Bernstein's basis, where positive weights give a positive gain (BernNet).
            - ``"jacobi"``: the same in an orthonormal Jacobi basis, in which smooth signals train fastest.
            - ``"rational"``: a Chebyshev series in ``(1 − s) / (1 + s)``, which covers the whole spectrum.
            - ``"spline"``: ``terms`` cubic B-splines in that variable.
            - ``"network"``: a network of that variable, with two hidden layers of ``4 × terms``.
        k: The number of eigenpairs. On shapes, give it: a step is then two products with vectors that the domain
            keeps. Without it, the spline takes about a thousand sparse solves.
        terms: The size of the series, the spline or the network.
        scale: The eigenvalue around which the filter can vary. 100 suits a shape in the unit ball, and 2 a normalised
            graph. ``"auto"`` takes it from each shape or graph: from its ``k``-th eigenvalue, or without ``k`` from its
            whole spectrum. The polynomial kinds are then plain polynomials of the Laplacian, as in a graph network.
        shared: Whether all channels have one filter.
        init: The first response, as any function of the eigenvalues that ``response`` takes. The weights come as near
            to it as the kind allows.
        method: As for ``SpectralTransform``.
        tol: As for ``SpectralTransform``.
        device: Where its parameters are made.
        dtype: Their type.

    Examples:
        >>> from torchft import shapes
        >>> SpectralFilter(8, k=16)(torch.ones(200, 8), shapes.sphere(200)).shape
        torch.Size([200, 8])
    """

    _first_gains: Tensor | None = None

    def __init__(
        self,
        channels: int,
        kind: str = "diffusion",
        *,
        k: int | None = None,
        terms: int = 16,
        scale: float | Literal["auto"] = 100.0,
        shared: bool = False,
        init: Callable[[Tensor], Tensor] | None = None,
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

        filters = 1 if shared else channels
        count = {"diffusion": filters, "network": 4 * terms * (4 * terms + filters)}.get(kind, terms * filters)
        require_weights(count, device, dtype, "channels={} and terms={}", channels, terms)
        if kind == "diffusion":
            self.log_time = nn.Parameter(torch.empty(filters, device=device, dtype=dtype))
        elif kind == "network":
            sizes = 1, 4 * terms, 4 * terms, filters
            self.network = nn.ModuleList(nn.Linear(*pair, device=device, dtype=dtype) for pair in pairwise(sizes))
        else:
            self.weight = nn.Parameter(torch.empty(terms, filters, device=device, dtype=dtype))
        if init is not None:
            self._first_gains = self._gains_to_start_from(init, filters)
        if kind != "network" or init is not None:  # a network's layers have just set themselves
            self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Without ``init``, diffusion starts with a range of times, and a series or a spline as the identity."""
        super().reset_parameters()
        if self.kind == "diffusion":
            self.log_time.copy_(torch.linspace(0, math.log(_SHORTEST_TIME), len(self.log_time)))
        elif self.kind in ("spline", "nodes", "bernstein"):
            self.weight.fill_(1)
        elif self.kind != "network":
            self.weight.zero_()[0] = 1
        if self._first_gains is not None and not next(self.parameters()).is_meta:
            self._approach(self._first_gains.to(next(self.parameters()).device))

    def _nodes(self, device: Device) -> Tensor:
        """Eigenvalues that lie as Chebyshev's nodes do in the kind's own variable."""
        count = self.terms if self.kind == "nodes" else 8 * self.terms
        u = torch.cos(math.pi / count * (torch.arange(count, dtype=torch.float64, device=device) + 0.5))
        return self._unit * ((1 + u) / 2 if self.kind in POLYNOMIALS else (1 - u) / (1 + u))

    def _gains_to_start_from(self, init: Callable[[Tensor], Tensor], filters: int) -> Tensor:
        nodes = self._nodes("cpu")
        gains = as_numbers(in_either_precision(init, nodes, "init's result"), "init's result").detach()
        if gains.shape not in (nodes.shape, (len(nodes), 1), (len(nodes), filters)):
            raise ValueError(
                f"init must return a gain for each eigenvalue, or {filters} of them; got {tuple(gains.shape)}"
            )
        return gains.view(len(nodes), -1).expand(-1, filters)

    def _approach(self, gains: Tensor) -> None:
        nodes = self._nodes(gains.device)
        if self.kind not in ("diffusion", "network"):
            self.weight.copy_(torch.linalg.pinv(self._functions(nodes)) @ gains)
            return
        optimiser = torch.optim.LBFGS(self.parameters(), max_iter=_FIRST_FIT, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            error = (self.response(nodes) - gains).square().sum()
            error.backward()
            return error

        optimiser.step(loss)
        optimiser.zero_grad()

    @torch.no_grad()
    def fit(self, x: Array, y: Array, domain: DomainLike, mask: Array | None = None) -> Self:
        """Sets the weights so that ``layer(x, domain)`` is nearest to ``y``, by least squares. Returns the layer.

        Args:
            x: Signals ``(..., n, channels)``.
            y: What they are to become, of the same shape.
            domain: Where they lie.
            mask: Weights of the squared errors, such as True at the points that count.
        """
        if self.kind in ("diffusion", "network"):
            raise ValueError(f"the kind {self.kind!r} is not linear in its weights; train it by gradient descent")
        domain = as_domain(domain, linked=True, signal=x)
        space = Space.of(domain)
        given = space.read(x, "x", domain.device)[0].double()
        wanted, _, weights = space.read_masked(y, mask, "y", domain.device)
        if wanted.shape != given.shape:
            raise ValueError(f"y must have the shape of x, {tuple(given.shape)}; got {tuple(wanted.shape)}")
        roots = torch.ones_like(given) if weights is None else weights.double().sqrt()
        wanted = torch.where(roots > 0, roots * wanted, 0)
        require_finite(wanted, "y must be finite where it counts")

        # One column for each weight: what the layer makes of x with that weight alone.
        identity = torch.eye(self.terms, dtype=torch.float64, device=given.device)
        alone = identity[..., None].expand(-1, -1, self.weight.shape[1])
        flat = domain.flattened()
        columns = [roots * torch.func.functional_call(self, {"weight": weight}, (given, flat)) for weight in alone]
        table = torch.stack([*columns, wanted], -1).movedim(-2, 0).reshape(self.weight.shape[1], -1, self.terms + 1)
        triangle = torch.linalg.qr(table, "r").R
        self.weight.copy_(_ridge(triangle, table.shape[1], torch.finfo(self.weight.dtype).eps).mT)
        return self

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
        if self.kind != "network":
            return self._functions(eigenvalues) @ self._weights().to(s)
        hidden = 4 * (1 - s) / (1 + s)
        for depth, layer in enumerate(self.network):
            assert isinstance(layer, nn.Linear)
            hidden = nn.functional.linear(hidden.tanh() if depth else hidden, layer.weight.to(s), layer.bias.to(s))
        return hidden

    def _weights(self) -> Tensor:
        return self.weight

    def _functions(self, eigenvalues: Tensor) -> Tensor:
        """The basis ``(..., terms)`` of a kind that is linear in its weights."""
        s = eigenvalues[..., None] / self._unit
        u = 2 * s.clamp(max=1) - 1 if self.kind in POLYNOMIALS else (1 - s) / (1 + s)
        if self.kind == "spline":
            r = ((u + 1) * (self.terms - 3) / 2 + 1 - torch.arange(self.terms, device=s.device)).abs()
            return (torch.relu(2 - r) ** 3 - 4 * torch.relu(1 - r) ** 3) / 6
        table = torch.cat(list(polynomials(lambda term: u * term, torch.ones_like(u), self.terms)), -1)
        if self.kind in ("chebyshev", "rational"):
            return table
        return table @ to_chebyshev(self.kind, self.terms, s.dtype, s.device)

    def _chebyshev_coefficients(self, dtype: torch.dtype) -> Tensor:
        weights = self._weights().to(dtype)
        if self.kind == "chebyshev":
            return weights
        return to_chebyshev(self.kind, self.terms, dtype, weights.device) @ weights

    @property
    def _has_built_in_response(self) -> bool:
        return type(self).response is SpectralFilter.response

    def _takes_whole_spectrum(self) -> bool:
        return self.k is None

    def _is_linear(self) -> bool:
        return type(self).compute is SpectralFilter.compute

    def _plan_inputs(self) -> list[Any] | None:
        if type(self) is not SpectralFilter or "response" in self.__dict__ or "compute" in self.__dict__:
            return None  # a formula of the user's may depend on anything
        settings = self.kind, self.k, self.terms, self.scale, self.method, self.tol, self.channels
        if self.kind == "network":
            return [settings, *[part for layer in self.network for part in (layer.weight, layer.bias)]]
        return [settings, self.log_time if self.kind == "diffusion" else self.weight]

    def compute(self, x: Tensor, domain: Domain) -> Tensor:
        return self._prepare(domain, x.dtype)(x)

    def _prepare(self, domain: Domain, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        """``g(L)``, on the route that ``SpectralTransform`` would take."""
        response = as_table(self.response)
        request = Request(self._key, response, Features(), self.method, self.tol, self.k, precision=dtype)
        is_polynomial = self.kind in POLYNOMIALS
        share = 1.0 if is_polynomial else _SHARE_OF_THE_TOP
        if self.k is not None:
            return choose(domain, request._replace(share=share if self.scale == "auto" else None)).prepare(dtype)

        if self.scale == "auto":
            domain = rescaled(domain, share, is_polynomial)
        is_plain = is_polynomial and self._has_built_in_response and self.method in ("auto", "chebyshev")
        # The spectrum of points that compiled code takes in is not known to end by the scale.
        if is_plain and (self.scale == "auto" or (not domain.is_stack and lies_under(domain, self._unit))):
            polynomial = self._chebyshev_coefficients(dtype), self._unit  # Σ c_k T_k(2 L / scale − I)
            return choose(domain, request._replace(polynomial=polynomial)).prepare(dtype)

        # Every kind varies most up to its scale, where the Chebyshev kind has a corner.
        shares = torch.linspace(0, 1, 4 * self.terms + 1, dtype=torch.float64, device="cpu")
        features = Features([self._unit * shares], complete=self._has_built_in_response)
        is_linear = self.kind not in ("diffusion", "network") and self._has_built_in_response
        basis = self._functions if is_linear and self.weight.requires_grad else None
        return choose(domain, request._replace(features=features, basis=basis)).prepare(dtype)


def _ridge(triangle: Tensor, rows: int, rounding: float) -> Tensor:
    """Weights ``(filters, terms)``, from the factor ``R`` of a table of that many ``rows`` of ``[X y]``.

    A weight that the signals barely show, as between two eigenvalues, could grow without bound and spoil the filter on
    another domain. So the weights get a Gaussian prior, which counts as much as one row. It is at least as wide as
    the gain from ``x`` to ``y``. That is too little for a filter that removes most of ``x``, so it then grows to the
    size of the weights that the signals do determine, by MacKay's iteration for the evidence (1992).
    """
    design, target = triangle[..., :-1], triangle[..., -1:]
    residual = target - design @ (torch.linalg.pinv(design, rtol=rounding) @ target)
    left, values, right = torch.linalg.svd(design, full_matrices=False)
    prior = target.square().sum(-2) / values[..., :1].square()
    variance, projected = residual.square().sum(-2) / rows, (left.mT @ target)[..., 0]
    for _ in range(_EVIDENCE_STEPS):
        penalty = variance / prior + (rounding * values[..., :1]) ** 2
        gains = (values / (values.square() + penalty)).nan_to_num(0.0)  # all zeros in, all zeros out
        determined = (gains * values).sum(-1, keepdim=True)
        prior = torch.fmax(prior, (gains * projected).square().sum(-1, keepdim=True) / determined)
    return (right.mT @ (gains * projected)[..., None])[..., 0]
