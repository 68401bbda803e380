"""Modules that hold domains and numbers."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor, nn

from torchft._checks import as_floating, as_numbers, require
from torchft._runtime.cache import Inputs
from torchft.domains.base import Domain


class Number(nn.Module):
    """A module that stands for a number: calling it gives the present value."""


Scalar: TypeAlias = float | Tensor | Number
"""A constant; or a parameter, a tensor that requires a gradient, or an ``ft.nn.Positive``, any of which is learned."""

Scalars: TypeAlias = Scalar | Sequence[float]
"""The same, with one number or several."""


def value_of(number: Any) -> Any:
    """The present value of a ``Number``, and anything else as it is."""
    return number() if isinstance(number, Number) else number


def as_shift(shift: Any) -> Tensor:
    """Real numbers in float64, with all the digits that they came with."""
    return as_floating(value_of(shift), "shift", rounding=0.0).double()


class Formula(nn.Module):
    """A module whose numbers are constants, unless they come as parameters or as tensors that require a gradient."""

    def register_scalar(
        self, name: str, value: Any, minimum: float | None = None, positive: bool = False, vector: bool = False
    ) -> None:
        """Checks a number, or several if ``vector``, and keeps it under ``name``."""
        if isinstance(value, Number):
            self.register_scalar(name, value().detach(), minimum, positive, vector)
            delattr(self, name)
            return self.register_module(name, value)
        if not isinstance(value, Tensor):
            try:
                value = torch.tensor(value, dtype=torch.float64)
            except (TypeError, ValueError, RuntimeError):
                raise ValueError(f"{name} must be a number, got {value!r}") from None
        value = as_numbers(value, name)
        if value.numel() == 0 or (value.numel() > 1 and not vector):
            raise ValueError(f"{name} must be one number, got shape {tuple(value.shape)}")
        if positive:
            require(value > 0, f"{name} must be positive")
        if minimum is not None:
            require(value >= minimum, f"{name} must be at least {minimum:g}")
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)

    def scalar(self, name: str) -> Tensor:
        """The present value of a number that was registered."""
        return value_of(getattr(self, name))

    def named_numbers(self) -> list[tuple[str, Tensor]]:
        """Its parameters and buffers, and any plain attributes that are tensors."""
        plain = [(name, value) for name, value in vars(self).items() if isinstance(value, Tensor)]
        return [*self.named_parameters(), *self.named_buffers(), *plain]

    def own_inputs(self, *settings: Hashable) -> Inputs:
        """Its kind, those settings, and its tensors, with those of its parts: what a cache has to compare."""
        if self._modules:
            return [type(self).__qualname__, settings, *self.parameters(), *self.buffers()]
        return [type(self).__qualname__, settings, *self._parameters.values(), *self._buffers.values()]  # far quicker

    def extra_repr(self) -> str:
        numbers = {**self._buffers, **self._parameters}
        return ", ".join(
            f"{name}={value.item():g}" for name, value in numbers.items() if value is not None and value.numel() == 1
        )


class DomainModule(nn.Module):
    """A module whose domains follow ``.to()``. Their ``nn.Parameter``s are its own; the rest is not in its state."""

    def __init__(self, **domains: Domain) -> None:
        super().__init__()
        self._domains = domains
        self._learned: dict[str, dict[str, str]] = {}
        for role, domain in domains.items():
            learned = {
                name: tensor for name, tensor in domain.named_tensors().items() if isinstance(tensor, nn.Parameter)
            }
            self._learned[role] = {
                name: f"{role}_{name.strip('_')}".replace(":_", "_").replace(":", "_") for name in learned
            }
            for name, parameter in learned.items():
                self.register_parameter(self._learned[role][name], parameter)

    def held_domain(self, role: str = "domain") -> Domain:
        """The domain, with whatever ``functional_call`` or a parametrisation has put in its parameters' place."""
        domain = self._domains[role]
        if not self._learned[role]:
            return domain
        held = domain.named_tensors()
        current = {name: getattr(self, key) for name, key in self._learned[role].items()}
        return domain if all(held[name] is tensor for name, tensor in current.items()) else domain.replaced(current)

    def holds_domain(self, role: str) -> bool:
        """Whether a domain was given under that name."""
        return role in self._domains

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._domains = {
            role: self.held_domain(role).mapped(lambda x: x if isinstance(x, nn.Parameter) else fn(x))
            for role in self._domains
        }
        return self


def reset_modules(parent: nn.Module) -> None:
    """Resets the parameters of each module within another, by the outermost ``reset_parameters`` that it has."""
    for child in parent.children():
        if (reset := getattr(child, "reset_parameters", None)) is None:
            reset_modules(child)
        else:
            reset()
