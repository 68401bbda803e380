"""Sums, multiples, compositions, adjoints and similar forms of transforms."""

import torch
from torch import Tensor

from torchft.domains.base import Domain, DomainLike
from torchft.domains.holder import Formula
from torchft.domains.signals import Space
from torchft.transforms.base import Transform
from torchft.transforms.linear_operator import LinearOperator
from torchft.transforms.operator import Operator


def require_alike(first: Transform, second: Transform) -> None:
    """Raises unless the two act between the same domains."""
    if not isinstance(second, Transform):
        raise ValueError(f"other must be a Transform, got {type(second).__name__}")
    if first.signal_spaces() != second.signal_spaces():
        shapes = [" to ".join(str(space.shape) for space in part.signal_spaces()) for part in (first, second)]
        raise ValueError(f"the transforms act on different domains: {shapes[0]}, and {shapes[1]}")
    if first.as_multiple_of_identity() is not None or second.as_multiple_of_identity() is not None:
        return  # it is the same in any mass
    ours = first.bind_action(first._dtype)
    theirs = second.bind_action(second._dtype)
    for masses in ((ours.source_mass, theirs.source_mass), (ours.target_mass, theirs.target_mass)):
        if not torch.allclose(masses[0].double(), masses[1].double(), rtol=1e-4, atol=0):
            raise ValueError("the transforms act on different domains: their masses differ")


class Derived(Transform):
    """A transform made from one other. ``_sides`` says which of that one's ends are its source and its target."""

    _sides = (0, 1)

    def __init__(self, base: Transform) -> None:
        super().__init__()
        self.base = base

    def end_domains(self) -> tuple[Domain, Domain]:
        ends = self.base.end_domains()
        return ends[self._sides[0]], ends[self._sides[1]]

    def signal_spaces(self) -> tuple[Space, Space]:
        spaces = self.base.signal_spaces()
        return spaces[self._sides[0]], spaces[self._sides[1]]

    @property
    def route(self) -> str:
        return self.base.route


class Adjoint(Derived):
    _sides = (1, 0)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        return self.base.bind_action(dtype).flipped()

    def adjoint(self) -> Transform:
        return self.base


class Scaled(Derived, Formula):
    factor: Tensor

    def __init__(self, base: Transform, factor: float | Tensor) -> None:
        super().__init__(base)
        self.register_scalar("factor", factor)

    def at(self, points: DomainLike) -> Transform:
        return self.base.at(points) * self.factor

    def as_multiple_of_identity(self) -> Tensor | None:
        own = self.base.as_multiple_of_identity()
        return None if own is None else own * self.scalar("factor").to(own).reshape(())

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        base = self.base.bind_action(dtype)
        factor = self.scalar("factor").to(base.source_mass).reshape(())
        return base._replace(
            forward=lambda x: factor * base.forward(x),
            adjoint=lambda y: factor * base.adjoint(y),
            kernel_rows=base.kernel_rows and (lambda index: factor * base.rows(index)),
        )


class Sum(Derived):
    route = "sum"

    def __init__(self, base: Transform, other: Transform) -> None:
        require_alike(base, other)
        if base.as_multiple_of_identity() is not None:  # the sum has the masses of its first part
            base, other = other, base
        super().__init__(base)
        self.other = other

    def without_identity(self) -> tuple[Operator, Tensor | None]:
        factor = self.other.as_multiple_of_identity()
        return (self, None) if factor is None else (self.base, factor)

    def at(self, points: DomainLike) -> Transform:
        return self.base.at(points) + self.other.at(points)

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        first = self.base.bind_action(dtype)
        second = self.other.bind_action(dtype)
        has_rows = first.kernel_rows and second.kernel_rows
        return first._replace(
            forward=lambda x: first.forward(x) + second.forward(x),
            adjoint=lambda y: first.adjoint(y) + second.adjoint(y),
            kernel_rows=has_rows and (lambda index: first.rows(index) + second.rows(index)),
        )


class Similar(Derived):
    """``S⁻¹ U S``: a ``power`` of the ``base``, whose symmetrised form has the power ``U``."""

    route = "eigen"

    def __init__(self, base: Transform, exponent: float, rank: int | None) -> None:
        super().__init__(base)
        self.exponent, self.rank = exponent, rank

    def at(self, points: DomainLike) -> Transform:
        return Composed(self.base.at(points), Similar(self.base, self.exponent - 1, self.rank))

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        similar = self.base.symmetrised()
        assert similar is not None
        inner, scales = similar[0].power(self.exponent, self.rank).bind_action(dtype), similar[1]().to(dtype)
        return LinearOperator(
            lambda x: inner.forward(scales * x) / scales,
            lambda y: scales * inner.adjoint(y / scales),
            inner.source_mass,
            inner.target_mass,
        )


class Composed(Transform):
    """``second`` after ``first``."""

    route = "composition"

    def __init__(self, second: Transform, first: Transform) -> None:
        given = first.signal_spaces()[1]
        taken = second.signal_spaces()[0]
        if given != taken:
            raise ValueError(
                f"the transforms do not compose: one gives shape {given.shape} and the next takes {taken.shape}"
            )
        super().__init__()
        self.second, self.first = second, first

    def at(self, points: DomainLike) -> Transform:
        return Composed(self.second.at(points), self.first)

    def end_domains(self) -> tuple[Domain, Domain]:
        return self.first.end_domains()[0], self.second.end_domains()[1]

    def signal_spaces(self) -> tuple[Space, Space]:
        return self.first.signal_spaces()[0], self.second.signal_spaces()[1]

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        return self.first.bind_action(dtype).then(self.second.bind_action(dtype))
