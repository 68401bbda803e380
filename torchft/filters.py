"""Functions of a Laplacian's eigenvalues. A bank of filters adds a leading axis.

Filters add, multiply and scale with ``+`` and ``*``, and ``1 / filter`` is zero where the filter is.
Any callable on eigenvalues serves as a filter too. A series is fitted to it from probes that lie 0.8% apart, down to
1e-14 of the largest eigenvalue. A narrower band may be missed: declare it in ``Filter.feature_eigenvalues``.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn

from torchft._checks import as_count, in_either_precision
from torchft._runtime.cache import Inputs, unique_key
from torchft.domains.base import Domain
from torchft.domains.holder import Formula, Number, Scalar, Scalars
from torchft.linalg.basics import reciprocal
from torchft.spectral.planning import Request, planned
from torchft.spectral.series import Features

__all__ = ["BandPass", "Biharmonic", "CommuteTime", "Diffusion", "Filter", "Tikhonov", "Wavelets"]
Gains = Callable[[Tensor], Tensor]


class Filter(Formula):
    """The base class of filters. A subclass defines ``forward(eigenvalues)``, element by element.

    Examples:
        >>> class Root(Filter):
        ...     def forward(self, eigenvalues):
        ...         return eigenvalues.sqrt()
        >>> (1 + Root())(torch.tensor([4.0]))
        tensor([3.])
    """

    def __add__(self, other: Any) -> "Filter":
        return Combined(torch.add, self, other)

    def __sub__(self, other: Any) -> "Filter":
        return Combined(torch.sub, self, other)

    def __rsub__(self, other: Any) -> "Filter":
        return Combined(torch.sub, other, self)

    def __mul__(self, other: Any) -> "Filter":
        return Combined(torch.mul, self, other)

    def __rtruediv__(self, other: Any) -> "Filter":
        return self.reciprocal() * other

    __radd__, __rmul__ = __add__, __mul__

    def reciprocal(self) -> "Filter":
        """``1 / φ``, and zero where ``φ`` vanishes."""
        return Combined(reciprocal, self)

    def feature_eigenvalues(self) -> Any:
        """For a subclass to define: eigenvalues that sample each narrow band or step, where a series is checked."""
        return None

    def declared_features(self) -> Features:
        """Those eigenvalues, as the planning of a series takes them."""
        points = self.feature_eigenvalues()
        if points is None:
            return Features()
        built_in = type(self).forward.__module__ == __name__
        if not isinstance(points, Tensor):
            points = torch.tensor(points, dtype=torch.float64, device="cpu")
        return Features([points.detach()], complete=built_in)

    def cache_inputs(self) -> Inputs | None:
        """All that determines a plain built-in filter; None for any other."""
        if type(self).__module__ != __name__ or isinstance(self, Combined | _Function):
            return None
        return self.own_inputs(getattr(self, "order", None))

    def gains_on(self, domain: Domain) -> Gains:
        """The filter as it acts on a domain. That differs from calling it where a series of fixed length takes part."""
        return self


FilterLike: TypeAlias = Filter | Gains
"""A filter, or any function that takes a tensor of eigenvalues to their gains."""


def as_filter(function: Any) -> Filter:
    if not callable(function) or isinstance(function, type):
        raise ValueError(f"filter must be a filter or a function of eigenvalues, got {function!r}")
    return function if isinstance(function, Filter) else _Function(function)


def _spread(numbers: Tensor, eigenvalues: Tensor) -> Tensor:
    """Several numbers make a bank."""
    return numbers.to(eigenvalues).reshape(numbers.shape + (1,) * eigenvalues.ndim if numbers.numel() > 1 else ())


def _around_rates(times: Tensor) -> Tensor:
    """Where a function of ``t λ`` changes: within a factor of 16 of ``1 / t``."""
    multiples = torch.logspace(-4, 4, 9, base=2, dtype=torch.float64, device=times.device)
    return reciprocal(times.double())[..., None] * multiples


class Diffusion(Filter):
    """Heat flow: ``exp(−t λ)``.

    Args:
        t: The time. Several make a bank.

    Examples:
        >>> Diffusion(0.5)(torch.tensor([0.0, 2.0]))
        tensor([1.0000, 0.3679])
    """

    def __init__(self, t: Scalars) -> None:
        super().__init__()
        self.register_scalar("t", t, minimum=0.0, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return torch.exp(-_spread(self.scalar("t"), eigenvalues) * eigenvalues)

    def feature_eigenvalues(self) -> Tensor:
        return _around_rates(self.scalar("t"))


class CommuteTime(Filter):
    """``1 / λ``, and zero on the null space: the Laplacian's pseudo-inverse.

    Examples:
        >>> CommuteTime()(torch.tensor([0.0, 2.0]))
        tensor([0.0000, 0.5000])
    """

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return reciprocal(eigenvalues)

    def feature_eigenvalues(self) -> list[float]:
        return []


class Biharmonic(Filter):
    """``1 / λ²``, and zero on the null space. Its memberships give a smooth distance along a shape.

    Examples:
        >>> Biharmonic()(torch.tensor([0.0, 2.0]))
        tensor([0.0000, 0.2500])
    """

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return reciprocal(eigenvalues).square()

    def feature_eigenvalues(self) -> list[float]:
        return []


class Tikhonov(Filter):
    """``1 / (1 + (t λ)^order)``: the signal nearest to the data, under a penalty on its roughness.

    Args:
        t: The strength. Several make a bank.
        order: The power of the Laplacian in the penalty.

    Examples:
        >>> Tikhonov(0.5)(torch.tensor([0.0, 2.0]))
        tensor([1.0000, 0.5000])
    """

    def __init__(self, t: Scalars, order: int = 1) -> None:
        super().__init__()
        self.order = as_count(order, "order")
        self.register_scalar("t", t, minimum=0.0, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return 1 / (1 + (_spread(self.scalar("t"), eigenvalues) * eigenvalues) ** self.order)

    def feature_eigenvalues(self) -> Tensor:
        return _around_rates(self.scalar("t"))


class BandPass(Filter):
    """One band of the spectrum: ``exp(−(λ − center)² / 2 width²)``.

    Args:
        center: The eigenvalue that passes whole. Several make a bank.
        width: The band's deviation.

    Examples:
        >>> BandPass(2.0, 1.0)(torch.tensor([0.0, 2.0]))
        tensor([0.1353, 1.0000])
    """

    def __init__(self, center: Scalars, width: Scalars) -> None:
        super().__init__()
        self.register_scalar("center", center, vector=True)
        self.register_scalar("width", width, positive=True, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        center, width = (_spread(self.scalar(name), eigenvalues) for name in ("center", "width"))
        offsets = (eigenvalues - center) / width
        return torch.exp(-0.5 * offsets**2)

    def feature_eigenvalues(self) -> Tensor:
        steps = torch.linspace(-8, 8, 33, dtype=torch.float64, device=self.scalar("center").device)
        return self.scalar("center")[..., None] + self.scalar("width")[..., None] * steps


class Wavelets(Filter):
    """A bank of Mexican hats ``s λ exp(1 − s λ)``. Each peaks at 1, where ``λ = 1 / s``.

    Args:
        scales: The values of ``s``, one for each filter.

    Examples:
        >>> Wavelets([1.0, 0.5])(torch.tensor([1.0, 2.0]))
        tensor([[1.0000, 0.7358],
                [0.8244, 1.0000]])
    """

    def __init__(self, scales: Sequence[float] | Tensor) -> None:
        super().__init__()
        self.register_scalar("scales", scales, positive=True, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        scaled = self.scalar("scales").to(eigenvalues).reshape((-1,) + (1,) * eigenvalues.ndim) * eigenvalues
        return scaled * torch.exp(1 - scaled)

    def feature_eigenvalues(self) -> Tensor:
        return _around_rates(self.scalar("scales"))


class Combined(Filter):
    """A function of the gains of other filters, or of numbers.

    With ``terms``, the first of them is taken as its polynomial of that many terms on the domain.
    """

    def __init__(self, function: Callable[..., Tensor], *parts: Any, terms: int | None = None) -> None:
        super().__init__()
        self.function, self.terms, self._key = function, terms, unique_key()
        self.parts = nn.ModuleList([_as_part(part) for part in parts])

    def _filters(self) -> list[Filter]:
        return [cast(Filter, part) for part in self.parts]

    def _combine(self, parts: Sequence[Gains], eigenvalues: Tensor) -> Tensor:
        return self.function(*[part(eigenvalues) for part in parts])

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return self._combine(self._filters(), eigenvalues)

    def declared_features(self) -> Features:
        parts = [part.declared_features() for part in self._filters()]
        return Features([points for part in parts for points in part.eigenvalues], all(part.complete for part in parts))

    def gains_on(self, domain: Domain) -> Gains:
        first, *others = self._filters()
        parts = [polynomial_gains(first, domain, self.terms, self._key), *[part.gains_on(domain) for part in others]]
        return lambda eigenvalues: self._combine(parts, eigenvalues)


def _as_part(part: Any) -> Filter:
    is_number = isinstance(part, Number) or not callable(part)
    return _Constant(part) if is_number else as_filter(part)


class Successive(Combined):
    """``second`` after ``first``. Where both are banks, each filter of one follows each of the other."""

    def __init__(self, second: Filter, first: Filter) -> None:
        super().__init__(torch.mul, second, first)

    def _combine(self, parts: Sequence[Gains], eigenvalues: Tensor) -> Tensor:
        second, first = (part(eigenvalues) for part in parts)
        bank = second.shape[: second.ndim - eigenvalues.ndim]
        return second.reshape(*bank, *(1,) * (first.ndim - eigenvalues.ndim), *eigenvalues.shape) * first


def polynomial_gains(filter: Filter, domain: Domain, terms: int | None, key: str) -> Gains:
    """The gains of the filter's polynomial of ``terms`` terms on a domain; without ``terms``, its own."""
    gains = filter.gains_on(domain)
    if terms is None:
        return gains

    def response(eigenvalues: Tensor) -> Tensor:
        return gains(eigenvalues)[..., None]

    request = Request(key, response, filter.declared_features(), "chebyshev", 0.0, terms=terms)
    series = planned(domain.normalized_laplacian(), request).series
    assert series is not None

    def polynomial(eigenvalues: Tensor) -> Tensor:
        values = series.evaluate(series.coefficients(response, eigenvalues.device), eigenvalues.flatten().double())
        values = values[..., 0].unflatten(-1, eigenvalues.shape).to(eigenvalues.dtype)
        return torch.where(eigenvalues > 0, values, gains(eigenvalues)) if series.least else values

    return polynomial


class _Constant(Filter):
    def __init__(self, gain: Scalar) -> None:
        super().__init__()
        self.register_scalar("gain", gain)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return self.scalar("gain").to(eigenvalues).reshape(()).expand_as(eigenvalues)

    def feature_eigenvalues(self) -> list[float]:
        return []


class _Function(Filter):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, eigenvalues: Tensor) -> Tensor:
        weights = list(self.function.parameters()) if isinstance(self.function, nn.Module) else []
        given = eigenvalues.to(weights[0].dtype) if any(w.ndim > 1 for w in weights) else eigenvalues
        gains = in_either_precision(self.function, given, "the filter's result").to(eigenvalues)
        if gains.ndim and gains.shape[-eigenvalues.ndim :] != eigenvalues.shape:
            raise ValueError(f"filter must return a gain for each eigenvalue, got shape {tuple(gains.shape)}")
        return gains if gains.ndim else gains.expand_as(eigenvalues)
