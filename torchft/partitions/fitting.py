"""The components whose inverse transform is nearest to a signal.

With the inverse ``B``, the samples' weights ``W`` and the coefficients' masses ``D``, the matrix
``M = W^½ B D^−½`` has a norm of about 1. From the direct transform's components ``c₀``, the fit is

    c = c₀ + D^−½ M⁺ W^½ (f − B c₀).

So where many components fit equally well, as above degree 0 or on few samples, it is the nearest to ``c₀``.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, as_columns, from_columns, reciprocal
from torchft.linalg.krylov import FirstOrder, Linear, least_squares
from torchft.ops.factor import factor
from torchft.ops.gram import safe_sqrt
from torchft.ops.sparse import Csr
from torchft.partitions.matrices import Sparse
from torchft.partitions.memberships import Memberships
from torchft.partitions.polynomials import Normals

_STEPS = 400  # of conjugate gradients, after which a factor is taken
_FEW_NODES = 20_000
_SHIFT, _REFINEMENTS = 1e-12, 4  # of that factor. Singular values under the root of the shift count as zero.
_DENSE_FROM = 0.05  # the share of a matrix's entries from which a dense product is the faster
_UNSEEN = 1e-10  # of a monomial's mean square on all nodes, under which a node's own is rounding


class Fit:
    """For signals with those ``weights``, which broadcast to them. All is in float64.

    Signals with weights of their own form one block-diagonal problem. So the columns on which ``M`` acts are
    ``(points or coefficients × groups, c)``, with a group for each set of weights.

    Args:
        memberships: ``B``.
        normals: Its nodes' normal matrices.
        explicit: Gives ``B`` as one matrix, if a factor is needed.
        weights: ``(n, groups)``: one column, or one for each column of the signals.
        tol: Of the iterations.
    """

    def __init__(
        self, memberships: Memberships, normals: Normals, explicit: Callable[[], Csr], weights: Tensor, tol: float
    ) -> None:
        self.memberships = memberships
        self.explicit = explicit
        self.roots = safe_sqrt(weights)
        self.scales = _scales(normals, weights)
        self.tol = tol
        # A small factor costs as much as a few dozen steps. But its rounding shows where many components fit alike.
        is_small = len(self.scales) <= min(_FEW_NODES, len(weights) // 4) and normals.terms == weights.shape[1] == 1
        self.is_factored = is_small and weights.is_cpu and isinstance(memberships.matrix, Sparse)

    def __call__(self, x: Tensor, start: Tensor, is_live: bool) -> Tensor:
        """From flat signals and their direct transform. The matrix ``is_live`` if a derivative may flow to it."""
        residual = as_columns(x - self.memberships.inverse(start))
        if not residual.numel():
            return start
        sizes = (self.roots * residual).detach().abs().amax(0).clamp(min=1e-300)  # so that all groups count alike
        solution = self._solve((self.roots * residual / sizes).reshape(self.roots.numel(), -1), is_live)
        return start + from_columns(self.scales * solution.reshape(len(self.scales), -1) * sizes, x.shape)

    def _times(self, z: Tensor) -> Tensor:
        return _scaled(self.roots, self.memberships.inverse, self.scales, z)

    def _transposed_times(self, y: Tensor) -> Tensor:
        return _scaled(self.scales, self.memberships.moments, self.roots, y)

    def _solve(self, b: Tensor, is_live: bool) -> Tensor:
        """``z = M⁺ b``. With ``r = b − M z`` and ``u = M⁺ᵀ z``, its differential (Golub and Pereyra, 1973) is

        dz = M⁺ (db − dM z + M⁺ᵀ dMᵀ r − M dMᵀ u) + dMᵀ u.
        """
        there = functools.partial(self._inverse, False)
        back = functools.partial(self._inverse, True)
        if not is_live:
            return Linear.apply(b, there, back)

        z = Linear.apply(b.detach(), there, back)
        r = b - self._times(z)
        by_r, by_u = (_change(self._transposed_times(y)) for y in (r.detach(), Linear.apply(z, back, there)))
        within = _change(r) + Linear.apply(by_r, back, there) - self._times(by_u)
        return FirstOrder.apply(z, Linear.apply(within, there, back) + by_u, lambda gradient: gradient)

    def _inverse(self, transpose: bool, rhs: Tensor) -> Tensor:
        """``M⁺ rhs`` or ``M⁺ᵀ rhs``, as constants."""
        forward, backward = (
            (self._transposed_times, self._times) if transpose else (self._times, self._transposed_times)
        )
        if not self.is_factored:
            try:
                return least_squares(forward, backward, rhs, 0.0, self.tol, _STEPS, norm=1.0)
            except ConvergenceError:
                self.is_factored = True

        def regularised(y: Tensor) -> Tensor:
            """``(MᵀM + shift)⁻¹ Mᵀ y``, or the transpose."""
            return self._times(self._normal_solve(y)) if transpose else self._normal_solve(self._transposed_times(y))

        solution = regularised(rhs)
        for _ in range(_REFINEMENTS):  # each takes away more of the shift's bias
            update = regularised(rhs - forward(solution))
            solution = solution + update
            if not update.abs().max() > self.tol**0.5 * solution.abs().max():
                break
        return solution

    def _normal_solve(self, y: Tensor) -> Tensor:
        groups = y.reshape(*self.scales.shape, -1).unbind(1)
        solved = [solve(own.contiguous()) for solve, own in zip(self._factors, groups, strict=True)]
        return torch.stack(solved, 1).flatten(0, 1)

    @functools.cached_property
    def _factors(self) -> list[Operator]:
        """Of ``MᵀM + shift`` for each group. They are made on the host."""
        matrix = self.explicit().scipy(copy=False)
        factors = []
        for roots, scales in zip(self.roots.numpy(force=True).T, self.scales.numpy(force=True).T, strict=True):
            block = matrix.copy()
            block.data = block.data * roots.repeat(np.diff(block.indptr)) * scales[block.indices]
            if block.nnz > _DENSE_FROM * len(roots) * len(scales):
                block = block.toarray()
            normal = scipy.sparse.csr_array(block.T @ block) + _SHIFT * scipy.sparse.eye_array(len(scales))
            factors.append(factor(Csr.from_nearly_symmetric(normal.sorted_indices(), self.roots.device), 0.0))
        return factors


def _scales(normals: Normals, weights: Tensor) -> Tensor:
    """``D^−½ (nodes × terms, groups)``, and zero for a coefficient that no sample sees."""
    masses = normals(weights).diagonal().movedim(-1, 1)
    typical = masses[:, :1] * masses.sum(0) * reciprocal(masses[:, :1].sum(0))
    return reciprocal(safe_sqrt(masses * (masses > _UNSEEN * typical))).flatten(0, 1)


def _scaled(outer: Tensor, operator: Operator, inner: Tensor, x: Tensor) -> Tensor:
    """``diag(outer) operator diag(inner) x``, for factors ``(rows, groups)``."""
    image = operator((inner.reshape(-1, 1) * x).reshape(len(inner), -1))
    return outer.reshape(-1, 1) * image.reshape(outer.numel(), -1)


def _change(x: Tensor) -> Tensor:
    """Zero, with the derivative of ``x``."""
    return x - x.detach()
