"""Functions of a Laplacian's eigenvalues. A bank of filters adds a leading axis.

Filters add, multiply and scale with ``+`` and ``*``, and ``1 / filter`` is zero where the filter is.
Any callable on eigenvalues serves as a filter too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchft._checks import as_count, as_floating
from torchft.domains.holder import Formula
from torchft.linalg.basics import reciprocal

__all__ = ["BandPass", "Biharmonic", "CommuteTime", "Diffusion", "Filter", "Tikhonov", "Wavelets"]


class Filter(Formula):
    """The base class. A subclass defines ``forward(eigenvalues)``, element by element."""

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


def as_filter(function: Any) -> Filter:
    if not callable(function) or isinstance(function, type):
        raise ValueError(f"filter must be a filter or a function of eigenvalues, got {function!r}")
    return function if isinstance(function, Filter) else _Function(function)


def _spread(numbers: Tensor, eigenvalues: Tensor) -> Tensor:
    """Several numbers make a bank."""
    return numbers.to(eigenvalues).reshape(numbers.shape + (1,) * eigenvalues.ndim if numbers.numel() > 1 else ())


class Diffusion(Filter):
    """Heat flow for time ``t``: ``exp(−t λ)``. Several times make a bank.

    >>> Diffusion(0.5)(torch.tensor([0.0, 2.0]))
    tensor([1.0000, 0.3679])
    """

    t: Tensor

    def __init__(self, t: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        self.register_scalar("t", t, minimum=0.0, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return torch.exp(-_spread(self.t, eigenvalues) * eigenvalues)


class CommuteTime(Filter):
    """``1 / λ``, and zero on the null space."""

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return reciprocal(eigenvalues)


class Biharmonic(Filter):
    """``1 / λ²``, and zero on the null space."""

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return reciprocal(eigenvalues).square()


class Tikhonov(Filter):
    """``1 / (1 + (t λ)^order)``: the signal nearest to the data, under a penalty on its roughness."""

    t: Tensor

    def __init__(self, t: float | Sequence[float] | Tensor, order: int = 1) -> None:
        super().__init__()
        self.order = as_count(order, "order")
        self.register_scalar("t", t, minimum=0.0, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return 1 / (1 + (_spread(self.t, eigenvalues) * eigenvalues) ** self.order)


class BandPass(Filter):
    """``exp(−(λ − center)² / 2 width²)``. Several centres make a bank."""

    center: Tensor
    width: Tensor

    def __init__(self, center: float | Sequence[float] | Tensor, width: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        self.register_scalar("center", center, vector=True)
        self.register_scalar("width", width, positive=True, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return torch.exp(
            -0.5 * ((eigenvalues - _spread(self.center, eigenvalues)) / _spread(self.width, eigenvalues)) ** 2
        )


class Wavelets(Filter):
    """A bank of Mexican hats ``s λ exp(1 − s λ)``, one for each scale ``s``. Each peaks at 1, where ``λ = 1 / s``.

    >>> Wavelets([1.0, 0.5])(torch.tensor([1.0, 2.0]))
    tensor([[1.0000, 0.7358],
            [0.8244, 1.0000]])
    """

    scales: Tensor

    def __init__(self, scales: Sequence[float] | Tensor) -> None:
        super().__init__()
        self.register_scalar("scales", scales, positive=True, vector=True)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        scaled = self.scales.to(eigenvalues).reshape((-1,) + (1,) * eigenvalues.ndim) * eigenvalues
        return scaled * torch.exp(1 - scaled)


class Combined(Filter):
    """A function of the gains of other filters, or of numbers."""

    def __init__(self, function: Callable[..., Tensor], *parts: Any) -> None:
        super().__init__()
        self.function = function
        self.parts = nn.ModuleList([as_filter(part) if callable(part) else _Constant(part) for part in parts])

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return self.function(*[part(eigenvalues) for part in self.parts])


class _Constant(Filter):
    gain: Tensor

    def __init__(self, gain: float | Tensor) -> None:
        super().__init__()
        self.register_scalar("gain", gain)

    def forward(self, eigenvalues: Tensor) -> Tensor:
        return self.gain.to(eigenvalues).reshape(()).expand_as(eigenvalues)


class _Function(Filter):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, eigenvalues: Tensor) -> Tensor:
        weights = list(self.function.parameters()) if isinstance(self.function, nn.Module) else []
        try:
            gains = self.function(eigenvalues.to(weights[0].dtype) if any(w.ndim > 1 for w in weights) else eigenvalues)
        except RuntimeError as error:
            if "dtype" not in str(error) and "type" not in str(error):
                raise
            gains = self.function(eigenvalues.float())  # a closure over float32 weights
        gains = as_floating(gains, "the filter's result").to(eigenvalues)
        if gains.ndim and gains.shape[-eigenvalues.ndim :] != eigenvalues.shape:
            raise ValueError(f"filter must return a gain for each eigenvalue, got shape {tuple(gains.shape)}")
        return gains if gains.ndim else gains.expand_as(eigenvalues)
