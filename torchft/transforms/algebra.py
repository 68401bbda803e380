"""Sums, multiples, compositions and adjoints of transforms."""

from typing import Any

import torch
from torch import Tensor

from torchft.domains.base import Domain
from torchft.domains.holder import Formula
from torchft.domains.signals import Space
from torchft.transforms.action import Action
from torchft.transforms.base import Transform


def require_alike(first: Transform, second: Transform) -> None:
    if not isinstance(second, Transform):
        raise ValueError(f"other must be a Transform, got {type(second).__name__}")
    if first._spaces() != second._spaces():
        shapes = [" to ".join(str(space.shape) for space in part._spaces()) for part in (first, second)]
        raise ValueError(f"the transforms act on different domains: {shapes[0]}, and {shapes[1]}")
    for ours, theirs in zip(first.masses(), second.masses(), strict=True):
        _require_same_mass(ours, theirs)


def _require_same_mass(first: Tensor, second: Tensor) -> None:
    if not torch.allclose(first.double(), second.double(), rtol=1e-4, atol=0):
        raise ValueError("the transforms act on different domains: their masses differ")


class Derived(Transform):
    """A transform made from one other. ``_sides`` says which of that one's ends are its source and its target."""

    _sides = (0, 1)

    def __init__(self, base: Transform) -> None:
        super().__init__()
        self.base = base

    def _ends(self) -> tuple[Domain, Domain]:
        ends = self.base._ends()
        return ends[self._sides[0]], ends[self._sides[1]]

    def _spaces(self) -> tuple[Space, Space]:
        spaces = self.base._spaces()
        return spaces[self._sides[0]], spaces[self._sides[1]]


class Adjoint(Derived):
    _sides = (1, 0)

    def _bind(self, dtype: torch.dtype) -> Action:
        return self.base._bind(dtype).flipped()

    def adjoint(self) -> Transform:
        return self.base


class Scaled(Derived, Formula):
    factor: Tensor

    def __init__(self, base: Transform, factor: float | Tensor) -> None:
        super().__init__(base)
        self.register_scalar("factor", factor)

    def _bind(self, dtype: torch.dtype) -> Action:
        base = self.base._bind(dtype)
        factor = self.factor.to(base.source_mass).reshape(())
        return base._replace(
            forward=lambda x: factor * base.forward(x),
            adjoint=lambda y: factor * base.adjoint(y),
            kernel_rows=base.kernel_rows and (lambda index: factor * base.rows(index)),
        )

    def at(self, points: Any) -> Transform:
        return Scaled(self.base.at(points), self.factor)


class Sum(Derived):
    def __init__(self, base: Transform, other: Transform) -> None:
        require_alike(base, other)
        super().__init__(base)
        self.other = other

    def _bind(self, dtype: torch.dtype) -> Action:
        first, second = self.base._bind(dtype), self.other._bind(dtype)
        return first._replace(
            forward=lambda x: first.forward(x) + second.forward(x),
            adjoint=lambda y: first.adjoint(y) + second.adjoint(y),
            kernel_rows=first.kernel_rows
            and second.kernel_rows
            and (lambda index: first.rows(index) + second.rows(index)),
        )

    def at(self, points: Any) -> Transform:
        return Sum(self.base.at(points), self.other.at(points))


class Composed(Transform):
    """``second`` after ``first``."""

    def __init__(self, second: Transform, first: Transform) -> None:
        given, taken = first._spaces()[1], second._spaces()[0]
        if given != taken:
            raise ValueError(
                f"the transforms do not compose: one gives shape {given.shape} and the next takes {taken.shape}"
            )
        super().__init__()
        self.second, self.first = second, first

    def _ends(self) -> tuple[Domain, Domain]:
        return self.first._ends()[0], self.second._ends()[1]

    def _spaces(self) -> tuple[Space, Space]:
        return self.first._spaces()[0], self.second._spaces()[1]

    def _bind(self, dtype: torch.dtype) -> Action:
        return self.first._bind(dtype).then(self.second._bind(dtype))

    def at(self, points: Any) -> Transform:
        return Composed(self.second.at(points), self.first)
