"""The data-driven F-transform: a filter of a domain's Laplacian."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchft._checks import (
    ConvergenceError,
    as_count,
    as_floating,
    as_positive,
    require,
    require_choice,
    require_finite,
)
from torchft._runtime.cache import Inputs, unique_key
from torchft._runtime.guard import Keep
from torchft._runtime.modes import full_precision, requires_grad
from torchft.domains.base import DomainLike
from torchft.domains.holder import Scalar, value_of
from torchft.domains.reading import as_domain
from torchft.filters import Combined, Diffusion, Filter, FilterLike, Gains, Successive, as_filter, polynomial_gains
from torchft.linalg.basics import negligible, reciprocal
from torchft.linalg.inverted import first_gap
from torchft.linalg.normalized import capacity
from torchft.linalg.spectrum import Spectrum
from torchft.ops.gram import safe_sqrt
from torchft.spectral import planning
from torchft.spectral.pairs import lowest_pairs
from torchft.spectral.routes import choose
from torchft.spectral.series import Features, probe_points
from torchft.transforms import lowrank
from torchft.transforms.base import Transform
from torchft.transforms.decomposition import Decomposition
from torchft.transforms.linear_operator import LinearOperator

METHODS = ("auto", "eigen", "chebyshev", "rational", "pade")
_FINEST = 1e-11  # the tolerance that a long series can still meet
_CLEAR = 10  # times its error, from which a gain can be inverted as it is


class SpectralTransform(Transform):
    """The data-driven F-transform ``T f = Σ φ(λ_n) ⟨f, φ_n⟩ φ_n``, over the eigenpairs of a domain's Laplacian.

    Args:
        filter: One of ``ft.filters``, or a function of eigenvalues. A bank of filters adds a leading axis.
        domain: A domain, a ``Laplacian``, or a tensor of points ``(..., n, d)``.
        method: How it is applied.

            - ``"auto"`` takes the cheapest way that meets ``tol``, and truncates only if ``k`` is given. On a ``Grid``
              that is the cosine transform, or Fourier's on a periodic one; both are exact. ``route`` tells the choice.
            - ``"chebyshev"`` is a polynomial of the Laplacian.
            - ``"rational"`` takes a few solves with one sparse factor or multigrid, however stiff the Laplacian.
            - ``"pade"`` is the paper's Padé–Chebyshev form, for ``Diffusion`` alone.
            - ``"eigen"`` uses the first ``k`` eigenpairs, or all of them.
        k: The number of eigenpairs to keep.
        tol: The error, as a fraction of the signal's norm times the filter's largest gain. The gradient in the filter's
            parameters meets it too, against the largest derivative of the gain.
            Where a series leaves such an error, ``inverse`` and negative powers fade out the gains under it.
        terms: Fixes the length of the polynomial, whatever its error.

    Examples:
        >>> from torchft import Grid
        >>> SpectralTransform(Diffusion(0.5), Grid(3))(torch.tensor([0.0, 3.0, 0.0]))
        tensor([0.7769, 1.4463, 0.7769])
    """

    def __init__(
        self,
        filter: FilterLike,
        domain: DomainLike,
        method: str = "auto",
        k: int | None = None,
        *,
        tol: float = 1e-5,
        terms: int | None = None,
    ) -> None:
        require_choice(method, "method", METHODS)
        domain = as_domain(domain, linked=True)
        super().__init__(domain=domain)
        self.filter = as_filter(filter)
        self.method = method
        self.tol = as_positive(tol, "tol")
        self._key = unique_key()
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
        return f"{self.held_domain()}, method={self.method!r}, k={self.k}, {super().extra_repr()}"

    @property
    def route(self) -> str:
        """The choice: ``"cosine"``, ``"fourier"``, ``"eigen"``, ``"chebyshev"``, ``"rational"`` or ``"pade"``."""
        with full_precision(self._device):
            return choose(self.held_domain(), self._request(2)).name

    def cache_inputs(self) -> Inputs | None:
        own = self.filter.cache_inputs()
        settings = self.method, self.k, self.tol, self.terms
        return None if own is None else [*own, *self.held_domain().cache_inputs(), settings]

    def kept_between_calls(self) -> Keep:
        return self._guard(self.cache_inputs, on_any_device=self.k is None)  # a series is planned on the host

    def prepare(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        return choose(self.held_domain(), self._request(like.ndim)).prepare(like.dtype)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        mass = self.held_domain().mass.to(dtype)[:, None]
        return LinearOperator(self.smoothing, self.smoothing, mass, mass)

    def smoothing(self, x: Tensor) -> Tensor:
        return self._apply_plan(self.kept_between_calls(), x)

    def _request(self, signal_axes: int) -> planning.Request:
        gains_at = self.filter.gains_on(self.held_domain())

        def response(eigenvalues: Tensor) -> Tensor:
            gains = as_floating(gains_at(eigenvalues), "the filter's result")
            bank = gains.shape[: gains.ndim - eigenvalues.ndim]
            return gains.reshape(*bank, *(1,) * (signal_axes - 2), *eigenvalues.shape, 1) if bank else gains[..., None]

        features = self.filter.declared_features() if self.k is None else Features()  # only a series needs them
        times = self.filter.scalar("t") if self.method == "pade" else None
        return planning.Request(
            self._key, response, features, self.method, self.tol, self.k, self.terms, warns=True, times=times
        )

    def _gains(self) -> Gains:
        """The gains that the transform really has: with ``terms``, those of its polynomial."""
        return polynomial_gains(self.filter, self.held_domain(), self.terms, self._key)

    def _probes(self, least: float = 0.0) -> Tensor:
        bound = self.held_domain().normalized_laplacian().bound()
        return probe_points(least, bound, self._device, self.filter.declared_features())

    def decompose(self, k: int | None, dtype: torch.dtype, warn: bool = True) -> Decomposition:
        """Goes up the Laplacian's spectrum until no higher eigenvalue can have a gain among the ``k`` largest."""
        domain = self.held_domain()
        laplacian = domain.normalized_laplacian()
        mass = domain.mass.to(dtype)[:, None]
        total = min(capacity(laplacian), self.k or len(domain))
        gains_at = self._gains()
        gains = gains_at(self._probes())
        if domain.is_batch or gains.ndim > 1 or k is None or k > total:
            return super().decompose(k, dtype, warn)
        require_finite(gains, planning.NOT_FINITE)
        inputs = [*domain.cache_inputs(), self.k, gains]

        def build() -> Spectrum:
            count = k + 1
            while True:
                found = lowest_pairs(domain, min(count, total), dtype)
                sizes, order = gains_at(found.values).abs().sort(descending=True, stable=True)
                higher = gains_at(self._probes(float(found.values[-1]))).abs().max()
                if count >= total or ((higher > 0 or sizes[0] > 0) and sizes[k] >= higher * (1 - 1e-12)):
                    basis = (found.vectors * safe_sqrt(found.mass)).to(dtype)
                    spectrum = Spectrum(found.values, basis, found.perturbation)
                    kept = spectrum.select(order[:k], warn or requires_grad(*inputs)).mapped(gains_at)
                    return kept._replace(values=_significant(kept.values, negligible(dtype) * float(sizes[0].detach())))
                count *= 2

        spectrum = (
            build() if requires_grad(*inputs) else self._cache.constant(("spectrum", k, dtype, warn), inputs, build, 1)
        )
        return Decomposition(spectrum, True, (mass, mass))

    def _with(self, filter: Filter, k: int | None, tol: float | None = None) -> "SpectralTransform":
        keeps_method = self.method != "pade" and k is None and self.terms is None
        method = self.method if keeps_method else "auto"
        return SpectralTransform(filter, self.held_domain(), method, k, tol=tol or self.tol)

    def _floor(self) -> float:
        """The gain under which the filter counts as zero. One with a pole at zero has no natural largest gain."""
        gains_at = self._gains()
        gains = gains_at(self._probes()).detach()[..., None]
        laplacian = self.held_domain().normalized_laplacian()
        if planning.jumps_at_zero(lambda values: gains_at(values)[..., None], gains, laplacian):
            return 0.0
        return negligible(self._dtype) * float(gains.abs().max())

    def _series_error(self) -> float | None:
        """Its ``tol`` if a series applies it, or zero if that series is exact, as for a polynomial. Else None."""
        try:
            route = self.route if self.terms is None else None
        except ConvergenceError:
            return None
        if route not in ("chebyshev", "rational"):
            return self.tol if route == "pade" else None
        request, probes = self._request(2)._replace(derivatives=False), self._probes()
        series = planning.planned(self.held_domain().normalized_laplacian(), request).series
        assert series is not None
        gains = request.response(probes)
        errors = series.evaluate(series.coefficients(request.response, probes.device), probes) - gains
        return self.tol if errors.abs().max() > _FINEST * gains.abs().max() else 0.0

    def _negative_power(self, exponent: float) -> Transform:
        """Gains that drown in the error of the transform itself are not inverted."""
        floor, gains_at = self._floor(), self._gains()
        gains = gains_at(self._probes()).detach().abs()
        largest = float(gains.max())
        if floor and gains.min() <= _CLEAR * max(floor, self.tol * largest):
            error = self._series_error()
            lost = max(floor, (error or 0.0) * largest)
            if error is not None and self._vanishes_at_zero_alone(_CLEAR * lost if error else lost):
                floor = 0.0
            elif error:
                # The error of the inverse's own series is a share of its largest gain, which is now that much larger.
                tol = max(self.tol * (lost / largest) ** -exponent, min(self.tol, _FINEST))
                return self._with(Combined(functools.partial(_faded_power, exponent, lost), self.filter), None, tol)
        return self._with(Combined(functools.partial(_power, exponent, floor), self.filter, terms=self.terms), self.k)

    def _vanishes_at_zero_alone(self, floor: float) -> bool:
        """Whether it is zero there, and above the floor from the first eigenvalue on, as the Laplacian itself is."""
        gains_at = self._gains()
        if gains_at(self._probes()[:1]).any():
            return False
        gap = first_gap(self.held_domain().normalized_laplacian().detached)
        return bool(gains_at(self._probes(gap)).abs().min() > floor)

    def adjoint(self) -> Transform:
        return self

    def pinv(self, rank: int | None = None, regularization: Scalar | None = None) -> Transform:
        if rank is not None:
            return super().pinv(rank, regularization)
        if regularization is None:
            return self.power(-1)
        require(torch.as_tensor(value_of(regularization)) >= 0, "regularization must be at least 0")
        return self._with(Combined(_regularized, self.filter, regularization, terms=self.terms), self.k)

    def power(self, exponent: float, rank: int | None = None) -> Transform:
        if rank is not None:
            return super().power(exponent, rank)
        exponent = lowrank.as_exponent(exponent)
        if exponent < 0:
            return self._negative_power(exponent)
        floor = 0.0 if exponent > 0 else self._floor()
        return self._with(Combined(functools.partial(_power, exponent, floor), self.filter, terms=self.terms), self.k)

    def __matmul__(self, other: Transform) -> Transform:
        domain = self.held_domain()
        if not isinstance(other, SpectralTransform) or other.held_domain() is not domain or self.terms or other.terms:
            return super().__matmul__(other)
        finer = self if self.tol <= other.tol else other
        k = min(self.k or other.k or 0, other.k or self.k or 0) or None
        return finer._with(Successive(self.filter, other.filter), k)


def _significant(gains: Tensor, floor: float) -> Tensor:
    return torch.where(gains.abs() > floor, gains, 0)


def _regularized(gains: Tensor, amount: Tensor) -> Tensor:
    return gains * reciprocal(gains**2 + amount)


def _power(exponent: float, floor: float, gains: Tensor) -> Tensor:
    if not exponent.is_integer():
        require(gains >= 0, lowrank.INDEFINITE)
    return lowrank.power(_significant(gains, floor), exponent)


def _faded_power(exponent: float, floor: float, gains: Tensor) -> Tensor:
    """A negative power that fades to zero under ``floor``. A series could not follow a step there."""
    steep = (gains / floor) ** (2 * math.ceil(1 - exponent))
    return _power(exponent, _FINEST * floor, gains) * steep / (1 + steep)
