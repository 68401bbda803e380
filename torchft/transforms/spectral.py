"""The data-driven F-transform: a filter of a domain's Laplacian."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, as_count, as_positive, require, require_choice, require_finite
from torchft._tracing import tracked
from torchft.domains.base import Domain
from torchft.domains.laplacian import as_domain
from torchft.domains.modes import filter_by_modes, modes
from torchft.filters import Combined, Diffusion, Filter, as_filter
from torchft.linalg import filtering
from torchft.linalg.basics import negligible, reciprocal
from torchft.linalg.lowest import capacity
from torchft.linalg.pade import poles_for
from torchft.linalg.pencil import Pencil
from torchft.linalg.series import Response, probe_points
from torchft.linalg.spectrum import Spectrum
from torchft.ops.gram import root
from torchft.transforms import lowrank
from torchft.transforms.action import Action
from torchft.transforms.base import Transform
from torchft.transforms.decomposition import Decomposition

METHODS = ("auto", "eigen", "chebyshev", "rational", "pade")
_DENSE_UP_TO, _DENSE_IF_NEEDED = 256, 4096  # points


def apply_filter(
    domain: Domain,
    response: Response,
    x: Tensor,
    method: str,
    k: int | None,
    tol: float,
    terms: int | None,
    key: int,
    warn: bool,
) -> Tensor:
    """Filters ``x (..., n, c)`` by any method but ``"pade"``. ``key`` tells apart the filters that share a domain."""
    padding = domain._padding()
    longest = len(domain) if padding is None else padding.real.shape[1]
    if k is not None or method == "eigen" or (method == "auto" and terms is None and longest <= _DENSE_UP_TO):
        return filter_by_modes(domain, modes(domain, k or longest, x.dtype, warn), response, x)
    pencil = domain._pencil()
    plan = filtering.planned(pencil, key, response, method, tol, terms)
    if plan is None:
        if method == "auto" and longest <= _DENSE_IF_NEEDED:
            return filter_by_modes(domain, modes(domain, longest, x.dtype), response, x)
        raise ConvergenceError(
            f"no {method if method != 'auto' else 'polynomial or rational'} series meets tol={tol:g}: the filter is "
            "too sharp for it. Smooth the filter, raise tol, or choose another method, such as 'eigen' with k"
        )
    return _weighted(pencil, x, lambda y: filtering.apply_series(pencil, plan, response, y, None if terms else tol))


def _weighted(pencil: Pencil, x: Tensor, function: Any) -> Tensor:
    """Applies a function that works in orthonormal coordinates. Points without mass keep their value."""
    if pencil.twin is None and pencil.memo.constant("unit mass", (), lambda: bool((pencil.root_mass == 1).all())):
        return function(x)
    scale = pencil.root_mass.to(x.dtype)[:, None]
    return torch.where(scale > 0, function(scale * x) * reciprocal(scale), x)


class SpectralTransform(Transform):
    """``T f = Σ φ(λ_n) ⟨f, φ_n⟩ φ_n`` over the eigenpairs of a domain, or of a ``Laplacian`` given in its place.

    - ``"chebyshev"`` is a polynomial of the Laplacian, with as many ``terms`` as ``tol`` needs unless you fix them.
    - ``"rational"`` takes a few solves with one sparse factor, however stiff the Laplacian.
    - ``"pade"`` is the paper's Padé–Chebyshev form, for ``Diffusion`` alone.
    - ``"eigen"`` uses the first ``k`` eigenpairs, or all of them.
    - ``"auto"`` takes the cheapest that meets ``tol``, and truncates only if ``k`` is given.

    ``tol`` is a fraction of the signal's norm times the filter's largest gain. A bank of filters adds a leading axis.

    >>> from torchft import Grid
    >>> SpectralTransform(Diffusion(0.5), Grid(3))(torch.tensor([0.0, 3.0, 0.0]))
    tensor([0.7769, 1.4463, 0.7769])
    """

    def __init__(
        self,
        filter: Any,
        domain: Any,
        method: str = "auto",
        k: int | None = None,
        *,
        tol: float = 1e-5,
        terms: int | None = None,
    ) -> None:
        require_choice(method, "method", METHODS)
        domain = as_domain(domain, linked=True)
        super().__init__(domain=domain)
        self.filter, self.method, self.tol = as_filter(filter), method, as_positive(tol, "tol")
        self._key = id(self)
        self.k = None if k is None else as_count(k, "k", 1, len(domain))
        self.terms = None if terms is None else as_count(terms, "terms")
        if k is not None and method not in ("auto", "eigen"):
            raise ValueError(f"k truncates the spectrum, which method {method!r} does not compute")
        if terms is not None and (k is not None or method not in ("auto", "chebyshev")):
            raise ValueError("terms is for method 'chebyshev', without k")
        if method == "pade" and (type(self.filter) is not Diffusion or tol < 1e-12):
            raise ValueError(
                "method 'pade' is for the Diffusion filter, with tol at least 1e-12; 'rational' takes any filter"
            )

    def extra_repr(self) -> str:
        return f"{self._domains['domain']}, method={self.method!r}, k={self.k}"

    def _ends(self) -> tuple[Domain, Domain]:
        return self._domain(), self._domain()

    def _bind(self, dtype: torch.dtype) -> Action:
        domain = self._domain()

        def apply(x: Tensor) -> Tensor:
            if self.method == "pade":
                return self._pade(domain._pencil(), x)

            def response(eigenvalues: Tensor) -> Tensor:
                gains = self.filter(eigenvalues)
                bank = gains.shape[: gains.ndim - eigenvalues.ndim]
                return gains.reshape(*bank, *(1,) * (x.ndim - 2), *eigenvalues.shape, 1) if bank else gains[..., None]

            return apply_filter(domain, response, x, self.method, self.k, self.tol, self.terms, self._key, True)

        mass = domain.mass.to(dtype)[:, None]
        return Action(apply, apply, mass, mass)

    def _pade(self, pencil: Pencil, x: Tensor) -> Tensor:
        times = self.filter.t.to(pencil.root_mass)
        assert isinstance(times, Tensor)
        require(times >= 0, "t must be at least 0")
        poles = poles_for(self.tol * (1e-3 if times.requires_grad or pencil.twin is not None else 1))
        flows = [
            _weighted(pencil, x, functools.partial(filtering.apply_pade, pencil, t, poles)) for t in times.flatten()
        ]
        return flows[0] if len(flows) == 1 else torch.stack(flows).unflatten(0, times.shape)

    def _decompose(self, k: int | None, dtype: torch.dtype, warn: bool = True) -> Decomposition:
        """Goes up the Laplacian's spectrum until no higher eigenvalue can have a gain among the ``k`` largest."""
        domain = self._domain()
        pencil, mass = domain._pencil(), domain.mass.to(dtype)[:, None]
        total = min(capacity(pencil), self.k or len(domain))
        gains = self.filter(probe_points(0.0, pencil.bound(), domain.device))
        if domain._batched or gains.ndim > 1 or k is None or k > total:
            return super()._decompose(k, dtype, warn)
        require_finite(gains, filtering.NOT_FINITE)
        inputs = [*domain._inputs(), gains]

        def build() -> Spectrum:
            count = k + 1
            while True:
                found = modes(domain, min(count, total), dtype)
                sizes, order = self.filter(found.values).abs().sort(descending=True, stable=True)
                higher = self.filter(probe_points(float(found.values[-1]), pencil.bound(), domain.device)).abs().max()
                if count >= total or sizes[k] >= higher * (1 - 1e-12):
                    spectrum = Spectrum(found.values, (found.vectors * root(found.mass)).to(dtype), found.mixing)
                    kept = spectrum.select(order[:k], warn or tracked(*inputs)).mapped(self.filter)
                    return kept._replace(values=_significant(kept.values, negligible(dtype) * float(sizes[0].detach())))
                count *= 2

        spectrum = build() if tracked(*inputs) else self._cache.constant(("spectrum", k, dtype, warn), inputs, build, 1)
        return Decomposition(spectrum, True, (mass, mass))

    def _with(self, filter: Filter, k: int | None) -> "SpectralTransform":
        method = "auto" if self.method == "pade" or k is not None else self.method
        return SpectralTransform(filter, self._domain(), method, k, tol=self.tol)

    def _floor(self) -> float:
        """The gain under which the filter counts as zero. One with a pole at zero has no natural largest gain."""
        pencil = self._domain()._pencil()
        if filtering.jumps_at_zero(lambda values: self.filter(values)[..., None], pencil.bound(), self._device):
            return 0.0
        return negligible(self._dtype) * float(
            self.filter(probe_points(0.0, pencil.bound(), self._device)).detach().abs().max()
        )

    def adjoint(self) -> Transform:
        return self

    def pinv(self, rank: int | None = None, regularization: float | Tensor | None = None) -> Transform:
        if rank is not None:
            return super().pinv(rank, regularization)
        if regularization is None:
            return self.power(-1)
        require(torch.as_tensor(regularization) >= 0, "regularization must be at least 0")
        return self._with(Combined(_regularized, self.filter, regularization), self.k)

    def power(self, exponent: float, rank: int | None = None) -> Transform:
        if rank is not None:
            return super().power(exponent, rank)
        exponent = lowrank.as_exponent(exponent)
        floor = 0.0 if exponent > 0 else self._floor()
        return self._with(Combined(functools.partial(_power, exponent, floor), self.filter), self.k)

    def __matmul__(self, other: Transform) -> Transform:
        if (
            not isinstance(other, SpectralTransform)
            or other._domain() is not self._domain()
            or self.terms
            or other.terms
        ):
            return super().__matmul__(other)
        finer = self if self.tol <= other.tol else other
        return finer._with(self.filter * other.filter, min(self.k or other.k or 0, other.k or self.k or 0) or None)


def _significant(gains: Tensor, floor: float) -> Tensor:
    return torch.where(gains.abs() > floor, gains, 0)


def _regularized(gains: Tensor, amount: Tensor) -> Tensor:
    return gains * reciprocal(gains**2 + amount)


def _power(exponent: float, floor: float, gains: Tensor) -> Tensor:
    if not exponent.is_integer():
        require(gains >= 0, lowrank.INDEFINITE)
    return lowrank.power(_significant(gains, floor), exponent)
