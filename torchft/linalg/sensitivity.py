"""A filter's derivatives in its parameters, as further functions of the eigenvalue.

The gradient of ``φ(A) x`` in a parameter θ is ``(∂φ/∂θ)(A) x``. A series gives it only if it also fits ``∂φ/∂θ``, which
may be far sharper than ``φ``: think of ``θ exp(−λ)`` at θ = 0. A filter may be any function, with parameters in a
closure, so they are found by watching which tensors it hands to torch.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchft._runtime.modes import derivative, detach, requires_grad
from torchft.linalg.basics import seeded_randn

Response = Callable[[Tensor], Tensor]  # eigenvalues (m,) to gains (..., m, c or 1)
_FEW = 8  # a parameter with more numbers than this is moved along one random direction, not along each axis
_STEP, _LONG_STEP = 1e-4, 1e-2  # of a finite difference and of a secant, as shares of the parameter


class _Swapping(TorchFunctionMode):
    """Replaces each tensor that is passed to torch by ``swap`` of it."""

    def __init__(self, swap: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.swap = swap

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return function(*self._swapped(arguments), **self._swapped(keywords or {}))

    def _swapped(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.swap(value)
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        if type(value) is dict:
            return {key: self._swapped(item) for key, item in value.items()}
        return value


def as_table(gains: Tensor) -> Tensor:
    """``(..., m, c)`` to ``(m, filters)``."""
    return gains.movedim(-2, 0).reshape(gains.shape[-2], -1)


class Frozen:
    """A filter at its present parameters, cut off from autograd. Make it and use it within ``constants()``.

    ``gains (m, filters)`` are those at the ``probes``, and ``parameters`` the values of the tensors that it learns.
    """

    def __init__(self, response: Response, probes: Tensor) -> None:
        self._response = response
        self._device = probes.device
        self._originals: list[Tensor] = []  # held, so that their identities stay their own
        self._values: dict[int, Tensor] = {}
        with _Swapping(self._freeze):
            gains = response(probes)
        self.gains = as_table(self._freeze(gains))
        self.parameters = list(self._values.values())

    def _freeze(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._values and (tensor.requires_grad or requires_grad(tensor)):
            self._originals.append(tensor)
            self._values[id(tensor)] = detach(tensor).cpu() if self._device.type == "cpu" else detach(tensor)
        return self._values.get(id(tensor), tensor)

    def _at(self, eigenvalues: Tensor, changes: dict[int, Tensor]) -> Tensor:
        values = self._values | changes
        with _Swapping(lambda tensor: values.get(id(tensor), tensor)) if values else nullcontext():
            return as_table(self._response(eigenvalues))

    def __call__(self, eigenvalues: Tensor) -> Tensor:
        """The gains ``(m, filters)``."""
        return self._at(eigenvalues, {})

    def derivatives(self, eigenvalues: Tensor) -> list[Tensor]:
        """Tables ``(m, filters)``, one for each direction in which the parameters are moved."""
        return [
            self._derivative(eigenvalues, key, direction).nan_to_num(0.0, 0.0, 0.0)
            for key, value in self._values.items()
            for direction in _directions(value)
        ]

    def secants(self) -> list[Response]:
        """A difference of the gains for each such direction: as sharp as its derivative, and quicker to evaluate."""

        def along(key: int, direction: Tensor) -> Response:
            moved = {key: self._values[key] + _LONG_STEP * direction}
            return lambda places: (self._at(places, moved) - self(places)).nan_to_num(0.0, 0.0, 0.0)

        return [along(key, direction) for key, value in self._values.items() for direction in _directions(value)]

    def _derivative(self, eigenvalues: Tensor, key: int, direction: Tensor) -> Tensor:
        value = self._values[key]
        try:
            return derivative(lambda moved: self._at(eigenvalues, {key: moved}), value, direction)
        except RuntimeError:  # an operation whose backward has no derivative
            return (self._at(eigenvalues, {key: value + _STEP * direction}) - self(eigenvalues)) / _STEP


def _directions(value: Tensor) -> list[Tensor]:
    """Changes of a parameter that are as large as it is, but do not vanish with it."""
    if not value.is_floating_point() or not value.numel():
        return []
    count = value.numel()
    steps = torch.eye(count, dtype=value.dtype, device=value.device) if count <= _FEW else seeded_randn(1, count, value)
    return list(steps.view(-1, *value.shape) * value.abs().max().clamp(min=1e-2))
