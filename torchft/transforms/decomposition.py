"""The eigenpairs or singular triplets of a transform, kept while it does not change."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.modes import constants, detach, requires_grad
from torchft.linalg.basics import reciprocal, times
from torchft.linalg.dominant import dominant, leading
from torchft.linalg.spectrum import Spectrum
from torchft.ops.gram import safe_sqrt
from torchft.transforms.linear_operator import LinearOperator

SOURCE, TARGET = 0, 1


class Basis(NamedTuple):
    """Orthonormal ``columns (..., n, k)``, in the coordinates ``W^½ x``. Without the mass's ``roots``, it is 1."""

    columns: Tensor
    roots: Tensor | None = None

    def analyse(self, x: Tensor) -> Tensor:
        return times(self.columns.mT, x if self.roots is None else self.roots * x)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        out = times(self.columns, coefficients)
        return out if self.roots is None else out * reciprocal(self.roots)


class Decomposition(NamedTuple):
    """A spectrum in orthonormal coordinates; unless ``symmetric``, that of the paired form in ``linalg.dominant``."""

    spectrum: Spectrum
    symmetric: bool
    masses: tuple[Tensor, Tensor]  # of the source and the target

    def _half(self, basis: Tensor, side: int) -> Tensor:
        if self.symmetric:
            return basis
        height = self.masses[TARGET].shape[-2]
        return basis[..., :height, :] if side == TARGET else basis[..., height:, :]

    def require_symmetric(self, purpose: str) -> None:
        if not self.symmetric:
            raise ValueError(f"{purpose} needs a self-adjoint transform, and this one is not; use svd")

    def eigenpairs(self) -> tuple[Tensor, Tensor]:
        self.require_symmetric("spectrum")
        values, vectors = self.spectrum.pairs()
        return values.to(vectors.dtype, copy=True), vectors * reciprocal(safe_sqrt(self.masses[SOURCE]))

    def triplets(self) -> tuple[Tensor, Tensor, Tensor]:
        if self.symmetric:
            values, vectors = self.eigenpairs()
            return vectors * torch.where(values < 0, -1, 1)[..., None, :], values.abs(), vectors
        values, vectors = self.spectrum.pairs()
        left, right = (
            self._half(vectors, side)[..., ::2] * reciprocal(safe_sqrt(self.masses[side] / 2))
            for side in (TARGET, SOURCE)
        )
        return left, values[..., ::2].to(vectors.dtype, copy=True), right

    def function(self, gain: Callable[[Tensor], Tensor], start: int, end: int) -> LinearOperator:
        """A function of the values, from one side to another. It must be odd between sides and even within one."""
        first, last = (
            Basis(self._half(self.spectrum.basis, side), safe_sqrt(self.masses[side])) for side in (start, end)
        )
        weigh = self.spectrum.weighing(lambda values: gain(values)[..., None], self.spectrum.basis.dtype)
        return LinearOperator(
            lambda x: last.synthesise(weigh(first.analyse(x))),
            lambda y: first.synthesise(weigh(last.analyse(y))),
            self.masses[start],
            self.masses[end],
        )


def decompose(action: LinearOperator, k: int | None, inputs: Inputs | None, cache: Cache, warn: bool) -> Decomposition:
    """Without ``inputs`` to compare, the image of a fixed signal shows whether the transform has changed."""
    rounded = 0
    k = k or min(action.height, action.width)
    if inputs is None:
        inputs = [action.forward(action.probe()), action.source_mass, action.target_mass]
        rounded = 3
    dtype = action.source_mass.dtype
    differentiable = requires_grad(*inputs)

    def solve(_: object = None) -> tuple[tuple[int, ...], bool, list[tuple[Tensor, Tensor]]]:
        with torch.no_grad():
            lead = tuple(action.forward(action.probe()).shape[:-2])
            symmetric = action.is_self_adjoint()
            found = [dominant(matrix, k) for matrix in action.matrices(lead, symmetric)]
        with constants():
            return lead, symmetric, [(detach(values).clone(), detach(vectors).clone()) for values, vectors in found]

    def build() -> tuple[Spectrum, bool]:
        lead, symmetric, found = (
            cache.decision(("pairs", k, dtype), lambda: inputs, solve) if differentiable else solve()
        )
        items = [
            leading(matrix, *pairs, k, differentiable, warn or differentiable)
            for matrix, pairs in zip(action.matrices(lead, symmetric), found, strict=True)
        ]
        if not lead:
            return items[0], symmetric
        parts = [torch.stack([item[part] for item in items]).unflatten(0, lead) for part in range(2 + differentiable)]  # type: ignore[misc]
        return Spectrum(*parts), symmetric

    spectrum, symmetric = (
        build() if differentiable else cache.constant(("spectrum", k, dtype, warn), inputs, build, rounded)
    )
    return Decomposition(spectrum, symmetric, (action.source_mass, action.target_mass))
