"""Matrices ``G`` that bring ``G (S + diag(shifts)) Gᵀ`` near to the identity, for a large symmetric ``S``.

Nyström's finds the large eigenvalues from a few rows, and suits a smooth, wide kernel. Vecchia's explains each point by
its nearest predecessors in a random order, and suits a rough or a narrow one; along a series it is a banded factor.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchft.ops.neighbors import nearest_among
from torchft.ops.sparse import Csr

_FIRST_RANK = 64
_MOST_ENTRIES = 1 << 26  # of Nyström's vectors
_ENOUGH = 3.0  # times the shift: an eigenvalue that is no longer worth finding
_NEIGHBORS = (10, 30)  # of Vecchia's, along a line and beyond. In a volume 40 were no faster.
_AT_ONCE = 1 << 20  # entries of its small systems


class Entries(NamedTuple):
    """The ``points`` of a kernel's matrix in its widths, and its ``blocks (..., m, m)`` at indices ``(..., m)``."""

    points: Tensor
    blocks: Callable[[Tensor], Tensor]


class Preconditioner(Protocol):
    def left(self, x: Tensor) -> Tensor:
        """``G x``."""

    def right(self, x: Tensor) -> Tensor:
        """``Gᵀ x``."""

    def logdet(self) -> Tensor:
        """``−log det Gᵀ G``."""


def most_rank(size: int) -> int:
    return max(_FIRST_RANK, min(2048, _MOST_ENTRIES // size, size // 8))


class Nystrom(NamedTuple):
    """``G = P^−½ diag(scales)``, with ``P = floor · I + U (diag(values) − floor) Uᵀ`` for orthonormal ``vectors``."""

    vectors: Tensor
    values: Tensor
    floor: float
    scales: Tensor | None = None

    @staticmethod
    def identity(size: int, like: Tensor) -> "Nystrom":
        return Nystrom(like.new_zeros(size, 0), like.new_zeros(0), 1.0)

    @staticmethod
    def with_shifts(rows: Callable[[Tensor], Tensor], order: Tensor, shifts: Tensor) -> "Nystrom":
        """Positive shifts ``(n, 1)`` that differ are first scaled to one size."""
        if len(shifts) == 1 or not (shifts > 0).all():
            return Nystrom.of(rows, order, float(shifts.mean()))
        scales = shifts.rsqrt()
        return Nystrom.of(lambda index: scales[index] * rows(index) * scales.mT, order, 1.0)._replace(scales=scales)

    @staticmethod
    def of(rows: Callable[[Tensor], Tensor], order: Tensor, shift: float) -> "Nystrom":
        """From the ``rows`` of ``S`` at the first indices of a random ``order``: as many as it takes."""
        most = most_rank(len(order))
        known = rows(order[:_FIRST_RANK])
        while True:
            # S ≈ Cᵀ W⁺ C = F diag(signs) Fᵀ, where C holds the rows, and W their own columns.
            core = known[:, order[: len(known)]]
            values, basis = torch.linalg.eigh((core + core.mT) / 2)
            kept = values.abs() > 1e-11 * values.abs().max()
            # Sampled rows see a share of each eigenvalue that is their share of all rows.
            is_enough = values.abs().min() * len(order) / len(known) < _ENOUGH * abs(shift) or not kept.all()
            if is_enough or len(known) >= most:
                break
            known = torch.cat([known, rows(order[len(known) : min(most, 2 * len(known))])])
        if not kept.any():
            return Nystrom.identity(len(order), known)
        factor = known.mT @ (basis[:, kept] * values[kept].abs().rsqrt())
        del known
        squares, turn = torch.linalg.eigh(factor.mT @ factor)
        strong = squares > 1e-9 * squares[-1]
        lengths = squares[strong].sqrt()
        turn = turn[:, strong]
        values, second = torch.linalg.eigh((turn * lengths).mT * values[kept].sign() @ (turn * lengths))
        floor = float(values.abs().min()) + abs(shift)
        return Nystrom(factor @ (turn / lengths @ second), (values + shift).abs().clamp(min=floor), floor)

    def _half_inverse(self, x: Tensor) -> Tensor:
        gains = (self.values.rsqrt() - self.floor**-0.5)[:, None]
        return torch.addmm(x, self.vectors, gains * (self.vectors.mT @ x), beta=self.floor**-0.5)

    def left(self, x: Tensor) -> Tensor:
        return self._half_inverse(x if self.scales is None else self.scales * x)

    def right(self, x: Tensor) -> Tensor:
        return self._half_inverse(x) if self.scales is None else self.scales * self._half_inverse(x)

    def logdet(self) -> Tensor:
        own = (self.values / self.floor).log().sum() + len(self.vectors) * self.values.new_tensor(self.floor).log()
        return own if self.scales is None else own - 2 * self.scales.log().sum()


class Vecchia(NamedTuple):
    """A sparse ``factor``, triangular in a random order (Vecchia, 1988; Schäfer, Katzfuss and Owhadi, 2021).

    A row is the last of the inverse of the block of its point's predecessors and itself, over the root of its last
    entry.
    """

    factor: Csr
    transposed: Csr
    diagonal: Tensor

    @staticmethod
    def of(entries: Entries, order: Tensor, shifts: Tensor) -> "Vecchia":
        size, dimension = entries.points.shape
        index, is_real = _predecessors(entries.points, order, min(size - 1, _NEIGHBORS[dimension > 1]))
        length = index.shape[1]
        last = (torch.arange(length, device=order.device) == length - 1).double()[:, None]
        rows = []
        for own, real in zip(*(part.split(_AT_ONCE // length**2) for part in (index, is_real)), strict=True):
            blocks = entries.blocks(own) * (real[:, None] & real[..., None])
            diagonals = blocks.diagonal(0, 1, 2)
            nugget = 1e-13 * blocks.abs().amax((1, 2))[:, None]
            diagonals += torch.where(real, shifts.expand(size, 1)[own, 0] + nugget, 1)
            solved = torch.linalg.solve_ex(blocks, last.expand(len(own), -1, -1))[0][..., 0]
            solved = solved * solved[:, -1:].abs().rsqrt()
            rows.append(torch.where(solved.isfinite().all(1, keepdim=True), solved, last.mT))
        values = torch.cat(rows)
        factor = Csr.from_rows(index, values, size)
        return Vecchia(factor, factor.transposed(), values[:, -1])

    def left(self, x: Tensor) -> Tensor:
        return self.factor.matmul(x)

    def right(self, x: Tensor) -> Tensor:
        return self.transposed.matmul(x)

    def logdet(self) -> Tensor:
        return -2 * self.diagonal.abs().log().sum()


def _predecessors(points: Tensor, order: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For each point, about its ``count`` nearest that come earlier and then itself; and which of those exist."""
    ordered = points[order]
    parts = []
    first, last = 0, min(len(points), 3 * count)
    while first < len(points):  # two thirds of the points up to the last come before the first
        near = nearest_among(ordered[:last], ordered[first:last], min(last, 2 * count + 1) if first else last)
        own = torch.arange(first, last, device=order.device)[:, None]
        near = near.gather(1, (near >= own).byte().argsort(dim=1, stable=True)[:, :count])
        parts.append(torch.cat([torch.where(near < own, near, -1), own], 1))
        first, last = last, min(len(points), 3 * last // 2)
    places = torch.cat(parts)[order.argsort()]
    return order[places], places >= 0


def left_by_nystrom(entries: Entries, order: Tensor, shift: float) -> float:
    """About the largest eigenvalue that Nyström's preconditioner would leave, in units of the shift."""
    rank = min(most_rank(len(order)), 700, len(order))
    values = torch.linalg.eigvalsh(entries.blocks(order[:rank])).abs()
    return float(values.quantile(0.3)) * len(order) / rank / max(abs(shift), 1e-300)
