"""Sparse matrices as three plain tensors, and products whose gradients touch only the non-zeros."""

import itertools
import math
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime import private
from torchft._runtime.cache import cache_of
from torchft._runtime.define import define
from torchft._runtime.modes import requires_grad
from torchft.ops.backend import backend_for_constants, launch, like_columns, trial_of
from torchft.ops.long_rows import is_known_to_be_symmetric, note_bound, with_short_rows

T = TypeVar("T")
_SMALL = 100_000  # entries, which torch sorts in a few milliseconds
MOST_ENTRIES = 2**31 - 1


class Csr(NamedTuple):
    """A matrix by rows, with int32 indices. Torch's own CSR tensor survives neither compiling nor ``torch.func``."""

    crow: Tensor
    col: Tensor
    values: Tensor
    width: int

    @property
    def height(self) -> int:
        return self.crow.shape[0] - 1

    def with_values(self, values: Tensor) -> "Csr":
        return Csr(self.crow, self.col, values, self.width)

    def rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.crow.diff(), output_size=self.col.shape[0])

    def matmul(self, x: Tensor, transpose: bool = False) -> Tensor:
        """The product with ``x (..., m, c)``, in the type of ``x``."""
        height = self.width if transpose else self.height
        values = self.values if self.values.dtype == x.dtype else self.values.to(x.dtype)
        if x.ndim == 2:
            return sparse_product(self.crow, self.col, values, x.unsqueeze(0), height, transpose).squeeze(0)
        stacked = x.reshape(math.prod(x.shape[:-2]), *x.shape[-2:])  # numel() would fix a size that export leaves free
        out = sparse_product(self.crow, self.col, values, stacked, height, transpose)
        return out.reshape(*x.shape[:-2], height, x.shape[-1])

    def row_sums(self) -> Tensor:
        return self.matmul(self.values.new_ones(self.width, 1))[:, 0]

    def diagonal_places(self) -> Tensor | None:
        """Of each row's diagonal entry, if all have one and a native loop finds them. They spare a mask of entries."""
        if not (native := backend_for_constants(self.col, self.crow)) or not self.height:
            return None
        places = self.crow.new_empty(self.height)
        native("diagonal_places", self.crow, self.col, places)
        return places if places.min() >= 0 else None

    def diagonal(self) -> Tensor:
        if (places := self.diagonal_places()) is not None:
            return self.values.index_select(0, places)
        return self.with_values(self.values * (self.rows() == self.col)).row_sums()

    def plus_diagonal(self, amounts: Tensor) -> "Csr":
        """``A + diag(amounts)``. The pattern must have a diagonal."""
        if amounts.dtype == self.values.dtype and (places := self.diagonal_places()) is not None:
            return self.with_values(self.values.index_add(0, places, amounts))
        rows = self.rows()
        return self.with_values(self.values + (rows == self.col) * amounts.index_select(0, rows))

    def scaled(self, factors: Tensor) -> "Csr":
        """``diag(factors) A diag(factors)``."""
        column = factors[None, :, None]
        return self.with_values(self.values * sampled_product(self.crow, self.col, column, column))

    def blocks(self, offsets: Sequence[int]) -> list["Csr"]:
        """Of a block diagonal matrix whose blocks begin at those rows. Their values are views."""
        starts = self.crow.numpy(force=True)[list(offsets)].tolist()
        return [
            Csr(self.crow[first : last + 1] - start, self.col[start:end] - first, self.values[start:end], last - first)
            for (first, start), (last, end) in itertools.pairwise(zip(offsets, starts, strict=True))
        ]

    def transposed(self) -> "Csr":
        if _is_for_scipy(self.col) and self.values.element_size() >= 4 and not requires_grad(self.values):
            return Csr.from_scipy(self.scipy(copy=False).T, self.values.device)  # a counting sort
        crow, col, order = _transpose_pattern(self.crow, self.col, self.width)
        return Csr(crow, col, self.values.index_select(0, order), self.height)

    def dense(self) -> Tensor:
        places = self.rows().long() * self.width + self.col
        flat = self.values.new_zeros(self.height * self.width).index_add(0, places, self.values)
        return flat.view(self.height, self.width)

    def scipy(self, copy: bool = True) -> Any:
        arrays = tuple(tensor.numpy(force=True) for tensor in (self.values, self.col, self.crow))
        return scipy.sparse.csr_array(arrays, shape=(self.height, self.width), copy=copy)

    @staticmethod
    def from_scipy(matrix: Any, device: torch.device) -> "Csr":
        matrix = matrix.tocsr()
        crow, col = (
            torch.as_tensor(part, dtype=torch.int32, device=device) for part in (matrix.indptr, matrix.indices)
        )
        return Csr(crow, col, torch.as_tensor(matrix.data, device=device), matrix.shape[1])

    @staticmethod
    def from_nearly_symmetric(matrix: Any, device: torch.device) -> "Csr":
        """The symmetric part of a SciPy matrix. Its products drop exact zeros, which may fall on one side alone."""
        return Csr.from_scipy((matrix + matrix.T) / 2, device)

    @staticmethod
    def from_rows(columns: Tensor, values: Tensor, width: int) -> "Csr":
        """From ``(height, s)`` tensors: the same number of entries in each row."""
        require_room(columns.numel())
        crow = torch.arange(columns.shape[0] + 1, dtype=torch.int32, device=columns.device) * columns.shape[1]
        note_bound(crow, columns.shape[1])
        return Csr(crow, columns.int().flatten(), values.flatten(), width)


def sparse_linear(x: Tensor, weight: Tensor, change: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """``x @ weight`` for one of torch's sparse matrices, with gradients in both.

    ``change`` acts on its values first.
    """
    if x.ndim != 2 or x.shape[1] != len(weight):
        raise ValueError(f"sparse features must have shape (n, {len(weight)}), got {tuple(x.shape)}")
    rows = x if x.layout == torch.sparse_csr else x.to_sparse_coo().coalesce()
    if rows.layout == torch.sparse_csr:
        crow, col = rows.crow_indices(), rows.col_indices()
    else:
        crow, col = torch.searchsorted(rows.indices()[0], torch.arange(len(x) + 1, device=x.device)), rows.indices()[1]
    values = rows.values() if change is None else change(rows.values())
    return Csr(crow.int(), col.int(), values, x.shape[1]).matmul(weight.to(torch.promote_types(x.dtype, weight.dtype)))


def require_room(entries: int) -> None:
    if entries > MOST_ENTRIES:
        raise ValueError(f"a sparse matrix of {entries} entries is too large: the limit is {MOST_ENTRIES}")


def torch_csr(crow: Tensor, col: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(crow, col, values, shape, check_invariants=False)


def for_pattern(key: Hashable, crow: Tensor, col: Tensor, build: Callable[[], T], *more: Tensor) -> T:
    """Keeps what was derived from a matrix while its pattern lives. It is held here, so no pickle contains it."""
    return cache_of(col.untyped_storage()).constant(key, (crow, col, *more), build)


def _is_for_scipy(col: Tensor) -> bool:
    """Its counting sort is the faster, but a small matrix is not worth a tenth of a second for importing it."""
    return col.is_cpu and (len(col) > _SMALL or "scipy.sparse" in sys.modules)


def _transpose_pattern(crow: Tensor, col: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    places = Csr(crow, col, torch.arange(len(col), dtype=torch.int32, device=col.device), width)
    if _is_for_scipy(col) and not requires_grad(col):  # under torch.func, NumPy cannot see even an index
        flipped = places.scipy(copy=False).tocsc()  # a counting sort
        crow, col, order = (
            torch.from_numpy(part.astype(np.int32, copy=False))
            for part in (flipped.indptr, flipped.indices, flipped.data)
        )
        return crow, col, order
    sorted_columns, order = col.sort(stable=True)
    bounds = torch.arange(width + 1, dtype=torch.int32, device=col.device)
    return torch.searchsorted(sorted_columns, bounds, out_int32=True), places.rows()[order], order.int()


def _transposed_once(crow: Tensor, col: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """To compare a pattern on a GPU would be a wait.

    The package never changes one, so there its place stands for it.
    """
    if col.is_cpu:
        return for_pattern(("transpose", width), crow, col, lambda: _transpose_pattern(crow, col, width))
    place = [(part.data_ptr(), len(part), private.version_of(part)) for part in (crow, col)]
    cache = cache_of(col.untyped_storage())
    if is_known_to_be_symmetric(crow, col) and width == len(crow) - 1:
        return crow, col, cache.constant("mirror", place, lambda: col.argsort(stable=True).int())
    return cache.constant(("transpose", width), place, lambda: _transpose_pattern(crow, col, width))


def _sparse_product(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, height: int, transpose: bool) -> Tensor:
    """``A x`` or ``Aᵀ x``, of ``height`` rows, for ``x (b, m, c)``."""
    if transpose:
        crow, col, order = _transposed_once(crow, col, height)
        values = values.index_select(0, order)
    batch, width, channels = x.shape
    out = x.new_empty(batch, height, channels)
    if out.numel() == 0 or len(col) == 0:
        return out.zero_()
    if launch("sparse_product", *with_short_rows(crow, col, values, x), out):
        return out
    # Other devices have no sparse layouts. A row may repeat a column, and cuSPARSE refuses more entries than places.
    if x.device.type not in ("cpu", "cuda") or len(col) > height * width:
        rows = Csr(crow, col, values, width).rows()
        return out.zero_().index_add_(1, rows, values[:, None] * x.index_select(1, col))
    product = torch_csr(crow, col, values.contiguous(), (height, width)) @ x.transpose(0, 1).reshape(width, -1)
    return out.copy_(product.view(height, batch, channels).transpose(0, 1))


def _product_gradients(
    needs: Sequence[bool], g: Tensor, crow: Tensor, col: Tensor, values: Tensor, x: Tensor, height: int, transpose: bool
) -> dict[int, Tensor]:
    """For ``y = A x``, the gradient in ``x`` is ``Aᵀ g``, and in ``A`` it is ``g xᵀ`` on the pattern alone."""
    grads = {}
    if needs[2]:
        grads[2] = sampled_product(crow, col, *((x, g) if transpose else (g, x)))
    if needs[3]:
        grads[3] = sparse_product(crow, col, values, g, x.shape[1], not transpose)
    return grads


def _sampled_product(crow: Tensor, col: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The entries of ``Σ_b left_b right_bᵀ`` that lie on a pattern."""
    out = left.new_empty(col.shape)
    if len(col) and left.numel() and launch("sampled_product", crow, col, left, right, out):
        return out
    rows = Csr(crow, col, out, right.shape[1]).rows()
    step = max(1, (1 << 22) // max(1, left.shape[0] * left.shape[2]))
    for first in range(0, len(col), step):
        part = slice(first, first + step)
        out[part] = (left.index_select(1, rows[part]) * right.index_select(1, col[part])).sum((0, 2))
    return out


def _sampled_gradients(
    needs: Sequence[bool], g: Tensor, crow: Tensor, col: Tensor, left: Tensor, right: Tensor
) -> dict[int, Tensor]:
    """``⟨G, left rightᵀ⟩`` is ``⟨G right, left⟩`` and ``⟨Gᵀ left, right⟩``, where ``G`` has the values ``g``."""
    grads = {}
    if needs[2]:
        grads[2] = sparse_product(crow, col, g, right, left.shape[1], False)
    if needs[3]:
        grads[3] = sparse_product(crow, col, g, left, right.shape[1], True)
    return grads


def tiny_matrix(draw: Callable[..., Tensor]) -> Csr:
    """For the trials of kernels: 40 rows, of 0 to 12 entries."""
    crow = torch.nn.functional.pad((13 * draw(40)).int().cumsum(0), (1, 0)).int()
    return Csr(crow, (40 * draw(int(crow[-1]))).int(), draw(int(crow[-1])) / 12, 40)


@trial_of("sparse_product", variant=lambda *given: (like_columns(*given[3:5]),))
def _try_product(draw: Callable[..., Tensor], columns: int = 1) -> list[Tensor]:
    return [_sparse_product(*tiny_matrix(draw)[:3], draw(2, 40, columns), 40, False)]


@trial_of("sampled_product", variant=lambda *given: (like_columns(*given[2:4]),))
def _try_sampled(draw: Callable[..., Tensor], columns: int = 8) -> list[Tensor]:
    return [_sampled_product(*tiny_matrix(draw)[:2], draw(2, 40, columns), draw(2, 40, columns))]


sparse_product = define(
    _sparse_product,
    lambda crow, col, values, x, height, transpose: x.new_empty(x.shape[0], height, x.shape[2]),
    _product_gradients,
    linear=[2, 3],
    columns=3,
)
sampled_product = define(
    _sampled_product, lambda crow, col, left, right: left.new_empty(col.shape), _sampled_gradients, linear=[2, 3]
)
