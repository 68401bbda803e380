"""Sums, multiples, compositions and adjoints of transforms."""

import torch
from torch import Tensor

from torchft.domains.base import Domain
from torchft.domains.holder import Formula
from torchft.domains.signals import Space
from torchft.transforms.linear_operator import LinearOperator
from torchft.transforms.operator import Operator


def require_alike(first: Operator, second: Operator) -> None:
    """Raises unless the two act between the same domains."""
    if not isinstance(second, Operator):
        raise ValueError(f"other must be a Transform, got {type(second).__name__}")
    if first.signal_spaces() != second.signal_spaces():
        shapes = [" to ".join(str(space.shape) for space in part.signal_spaces()) for part in (first, second)]
        raise ValueError(f"the transforms act on different domains: {shapes[0]}, and {shapes[1]}")
    ours = first.bind_action(first._dtype)
    theirs = second.bind_action(second._dtype)
    for masses in ((ours.source_mass, theirs.source_mass), (ours.target_mass, theirs.target_mass)):
        if not torch.allclose(masses[0].double(), masses[1].double(), rtol=1e-4, atol=0):
            raise ValueError("the transforms act on different domains: their masses differ")


class Derived(Operator):
    """A transform made from one other. ``_sides`` says which of that one's ends are its source and its target."""

    _sides = (0, 1)

    def __init__(self, base: Operator) -> None:
        super().__init__()
        self.base = base

    def end_domains(self) -> tuple[Domain, Domain]:
        ends = self.base.end_domains()
        return ends[self._sides[0]], ends[self._sides[1]]

    def signal_spaces(self) -> tuple[Space, Space]:
        spaces = self.base.signal_spaces()
        return spaces[self._sides[0]], spaces[self._sides[1]]


class Adjoint(Derived):
    _sides = (1, 0)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        return self.base.bind_action(dtype).flipped()


class Scaled(Derived, Formula):
    factor: Tensor

    def __init__(self, base: Operator, factor: float | Tensor) -> None:
        super().__init__(base)
        self.register_scalar("factor", factor)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        base = self.base.bind_action(dtype)
        factor = self.scalar("factor").to(base.source_mass).reshape(())
        return base._replace(
            forward=lambda x: factor * base.forward(x),
            adjoint=lambda y: factor * base.adjoint(y),
            kernel_rows=base.kernel_rows and (lambda index: factor * base.rows(index)),
        )


class Sum(Derived):
    def __init__(self, base: Operator, other: Operator) -> None:
        require_alike(base, other)
        super().__init__(base)
        self.other = other

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        first = self.base.bind_action(dtype)
        second = self.other.bind_action(dtype)
        return first._replace(
            forward=lambda x: first.forward(x) + second.forward(x),
            adjoint=lambda y: first.adjoint(y) + second.adjoint(y),
            kernel_rows=first.kernel_rows
            and second.kernel_rows
            and (lambda index: first.rows(index) + second.rows(index)),
        )


class Composed(Operator):
    """``second`` after ``first``."""

    def __init__(self, second: Operator, first: Operator) -> None:
        given = first.signal_spaces()[1]
        taken = second.signal_spaces()[0]
        if given != taken:
            raise ValueError(
                f"the transforms do not compose: one gives shape {given.shape} and the next takes {taken.shape}"
            )
        super().__init__()
        self.second, self.first = second, first

    def end_domains(self) -> tuple[Domain, Domain]:
        return self.first.end_domains()[0], self.second.end_domains()[1]

    def signal_spaces(self) -> tuple[Space, Space]:
        return self.first.signal_spaces()[0], self.second.signal_spaces()[1]

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        return self.first.bind_action(dtype).then(self.second.bind_action(dtype))
