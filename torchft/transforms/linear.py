"""A user's own linear operator, and the identity, as transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchft._checks import holds, in_either_precision
from torchft._runtime.cache import Inputs
from torchft._runtime.modes import is_compiling
from torchft.domains.base import Domain, DomainLike
from torchft.domains.grid import Grid
from torchft.domains.reading import as_domain
from torchft.linalg.basics import as_columns, from_columns
from torchft.transforms.base import Transform
from torchft.transforms.linear_operator import LinearOperator

SignalFunction = Callable[[Tensor], Tensor]


class LinearTransform(Transform):
    """Gives a pair of functions the whole algebra of a transform: spectra, inverses, norms, sums and compositions.

    Both functions get signals ``(*shape, channels)``, and must treat each channel alike and alone. If they are modules,
    their parameters are the transform's. ``ft.testing.check_transform`` tests the result.

    Args:
        forward: Takes a signal on ``source`` to one on ``target``.
        adjoint: Its adjoint in the mass-weighted products. For a matrix ``A`` that is ``W_source⁻¹ Aᵀ W_target``, and
            so ``Aᵀ`` where every mass is 1. It is checked when it is first used.
        source: A domain or a tensor of points; or a size or a tuple of sizes, for a grid.
        target: The same for the result. The default is ``source``.

    Examples:
        >>> shift = LinearTransform(lambda x: x.roll(1, 0), lambda y: y.roll(-1, 0), 3)
        >>> shift.inverse(torch.tensor([3.0, 1.0, 2.0]))
        tensor([1.0000, 2.0000, 3.0000])
    """

    def __init__(
        self,
        forward: SignalFunction,
        adjoint: SignalFunction,
        source: DomainLike | int | tuple[int, ...],
        target: DomainLike | int | tuple[int, ...] | None = None,
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise ValueError(f"{name} must be a function of signals, got {type(function).__name__}")
        domains = {"domain": _as_end(source)}
        if target is not None and target is not source:
            domains["target"] = _as_end(target)
        super().__init__(**domains)
        self.function, self.adjoint_function = forward, adjoint
        self._adjoint_is_checked = False

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        source, target = self.end_domains()
        action = LinearOperator(
            lambda x: _apply(self.function, "forward", x, source, target),
            lambda y: _apply(self.adjoint_function, "adjoint", y, target, source),
            source.mass.to(dtype)[..., None],
            target.mass.to(dtype)[..., None],
        )

        def checked_adjoint(y: Tensor) -> Tensor:
            if not self._adjoint_is_checked and not is_compiling():
                _require_adjoint(action)
                self._adjoint_is_checked = True
            return action.adjoint(y)

        return action._replace(adjoint=checked_adjoint)


class Identity(Transform):
    def as_multiple_of_identity(self) -> Tensor:
        return torch.ones((), dtype=torch.float64, device=self._device)

    def cache_inputs(self) -> Inputs:
        return self.held_domain().cache_inputs()

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        mass = self.held_domain().mass.to(dtype)[..., None]
        return LinearOperator(torch.clone, torch.clone, mass, mass)


def identity(domain: DomainLike | int | tuple[int, ...]) -> Transform:
    """Gives the transform that changes nothing, for equations such as Fredholm's ``(I − T) u = f``.

    Args:
        domain: A domain or a tensor of points; or a size or a tuple of sizes, for a grid.

    Returns:
        A transform, which adds to any other on signals of that shape.

    Examples:
        >>> shift = LinearTransform(lambda x: x.roll(1, 0), lambda y: y.roll(-1, 0), 3)
        >>> (identity(3) - shift / 2).solve(torch.tensor([7.0, 0.0, 0.0]))
        tensor([8., 4., 2.])
    """
    return Identity(domain=_as_end(domain))


def _as_end(domain: Any) -> Domain:
    sizes = domain if isinstance(domain, tuple) else (domain,)
    return Grid(sizes) if all(isinstance(size, int) for size in sizes) else as_domain(domain)


def _apply(function: SignalFunction, name: str, x: Tensor, start: Domain, end: Domain) -> Tensor:
    """Calls a user's function on flat signals ``(..., n, c)``, whose leading axes become further channels."""
    columns = as_columns(x)
    if not columns.numel():
        return x.new_zeros(*x.shape[:-2], len(end), x.shape[-1])
    signal = columns.unflatten(0, start.shape)
    result = in_either_precision(function, signal, f"the result of {name}")
    expected = (*end.shape, columns.shape[1])
    if result.shape != expected:
        raise ValueError(f"{name} must take shape {tuple(signal.shape)} to {expected}, got {tuple(result.shape)}")
    return from_columns(result.reshape(len(end), -1), x.shape)


def _require_adjoint(action: LinearOperator) -> None:
    """``⟨T x, y⟩ = ⟨x, T* y⟩``. With ``y = T x`` both sides are large, so that a small slip shows."""
    with torch.no_grad():
        x = action.probe()
        y = action.forward(x)
        left = (action.target_mass * y * y).sum()
        right = (action.source_mass * x * action.adjoint(y)).sum()
        if not holds(~((left - right).abs() > 1e-3 * left)):
            raise ValueError(
                "adjoint is not the adjoint of forward. For a matrix A it is Aᵀ @ (target mass × y) / source mass"
            )
