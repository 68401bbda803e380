"""Memberships on samples, with the direct and the inverse F-transform. Transforms, layers and denoisers all use it."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchft.linalg.basics import reciprocal
from torchft.partitions.covering import Link
from torchft.partitions.matrices import Dense, Kronecker, Sparse, Weighted, product_of
from torchft.partitions.polynomials import Normals, Polynomials, graded_inverse, link_matrix


class Memberships:
    """The matrix ``A`` of memberships ``A_j(p_i)``, for signals ``(..., n, c)`` and components ``(..., nodes, c)``.

    Args:
        matrix: ``A``.
        dtype: Its type, in which the products are taken.
        polynomials: Above degree 0, how the columns of ``A`` hold the monomials of each node.
    """

    solve: Sparse | None = None  # from a node's moments to its polynomial
    scale: Tensor | None = None  # the same at degree 0, unless the weighted matrix holds it

    def __init__(
        self, matrix: Sparse | Dense | Kronecker, dtype: torch.dtype, polynomials: Polynomials | None = None
    ) -> None:
        self.matrix = matrix
        self.dtype = dtype
        self.polynomials = polynomials

    @staticmethod
    def of(links: Sequence[Link], degree: int, dtype: torch.dtype) -> "Memberships":
        """Of a partition: one link for each axis of a grid, or a single one."""
        if degree == 0 and isinstance(links[0].cover, Tensor):
            return Memberships(Dense(links[0].cover.to(dtype)), dtype)
        matrix = product_of([link_matrix(link, degree, dtype) for link in links])
        return Memberships(matrix, dtype, Polynomials(links, degree, dtype) if degree else None)

    def weighed(self, mass: Tensor | None = None, floor: Callable[[Tensor], Tensor] | None = None) -> "Memberships":
        """Prepares the direct transform, for samples of that ``mass (n,)``, or of mass 1.

        Each node divides by the mass that it gets, or by ``floor`` of those masses.
        """
        self.weighted: Sparse | Dense | Kronecker | Weighted = self.matrix
        if mass is not None:
            assert not isinstance(self.matrix, Kronecker)
            self.weighted = self.matrix.weighted(mass.to(self.dtype))

        if self.polynomials is not None:
            self.node_mass, self.solve = self.polynomials.solver(mass, self.dtype)
        elif isinstance(self.weighted, Kronecker):
            totals = [factor.totals() for factor in self.weighted.factors]
            self.node_mass = functools.reduce(lambda first, second: (first * second.mT).view(-1, 1), totals)
            if floor is None:  # a mean along each axis in turn
                self.weighted = Kronecker(list(map(_normalised, self.weighted.factors, totals)))
                return self
        else:
            self.node_mass = self.weighted.totals()
        if self.solve is None:
            self.scale = reciprocal(self.node_mass if floor is None else floor(self.node_mass)).to(self.dtype)
        return self

    def direct(self, x: Tensor) -> Tensor:
        """``F_j = Σ_i w_i A_j(p_i) x_i / Σ_i w_i A_j(p_i)``, or the polynomial that fits best under those weights."""
        sums = self.weighted.matmul(x.to(self.dtype), transpose=True)
        if self.solve is not None:
            sums = self.solve.matmul(sums)
        return (sums if self.scale is None else sums * self.scale).to(x.dtype)

    def inverse(self, components: Tensor) -> Tensor:
        """``Σ_j A_j(p) F_j(p)``: each node's polynomial, blended by the memberships."""
        y = components.to(self.dtype)
        if self.polynomials is not None and self.polynomials.selection is not None:
            y = self.polynomials.selection.matmul(y, transpose=True)
        return self.matrix.matmul(y).to(components.dtype)

    def moments(self, x: Tensor) -> Tensor:
        """The transpose of ``inverse``."""
        y = self.matrix.matmul(x.to(self.dtype), transpose=True)
        if self.polynomials is not None and self.polynomials.selection is not None:
            y = self.polynomials.selection.matmul(y)
        return y.to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        """That of ``direct``, where each component weighs by its ``node_mass``."""
        if self.solve is None:
            return self.inverse(y * (self.node_mass > 0))
        return self.matrix.matmul(self.solve.matmul((self.node_mass * y).to(self.dtype), transpose=True)).to(y.dtype)

    def masked(self, x: Tensor, weights: Tensor, normals: Normals) -> Tensor:
        """The direct transform with a weight for each sample. Values of zero weight may be anything, NaN too."""
        weights = weights.reshape((1,) * (x.ndim - weights.ndim) + tuple(weights.shape))
        moments = self.moments(torch.where(weights > 0, x, 0).to(self.dtype) * weights.to(self.dtype))
        by_term = moments.unflatten(-2, (-1, normals.terms)).movedim(-2, 0)
        return (graded_inverse(normals(weights)) * by_term).sum(1).movedim(0, -2).flatten(-3, -2).to(x.dtype)


def _normalised(factor: Sparse, totals: Tensor) -> Sparse:
    matrix = factor.matrix
    values = matrix.values * reciprocal(totals[:, 0]).index_select(0, matrix.col)
    return Sparse(matrix.with_values(values.to(matrix.values.dtype))).both_ways()
