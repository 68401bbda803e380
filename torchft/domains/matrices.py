"""Reads the entries of other libraries' matrices, keeping their gradients."""

import sys
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._checks import as_tensor, require

SYMMETRY = 1e-4  # of the largest entry: it leaves room for rounding and for finite differences


def is_sparse(matrix: Any) -> bool:
    """Whether it is one of torch's sparse matrices, SciPy's or ``torch_sparse``'s."""
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return type(matrix).__module__.startswith("torch_sparse") or hasattr(matrix, "tocoo")


def entries(matrix: Any, name: str) -> tuple[Tensor, Tensor, int]:
    """Index pairs ``(e, 2)``, values ``(e,)`` and the size of a square matrix."""
    pairs, values, shape = listed(matrix, name)
    if shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix, got shape {shape}")
    return pairs, values, shape[0]


def listed(matrix: Any, name: str) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Index pairs ``(e, 2)``, values ``(e,)`` and the shape of any matrix."""
    if "scipy.sparse" in sys.modules and scipy.sparse.issparse(matrix):
        shape = matrix.shape
        matrix = matrix.tocoo()
        pairs = torch.from_numpy(np.stack(matrix.coords, 1))
        values = as_tensor(matrix.data, name)
    elif type(matrix).__module__.startswith("torch_sparse"):
        rows, columns, values = matrix.coo()
        shape = tuple(matrix.sizes())
        pairs = torch.stack([rows, columns], 1)
        values = torch.ones(len(rows), device=rows.device) if values is None else values
    else:
        matrix = as_tensor(matrix, name)
        shape = tuple(matrix.shape)
        if len(shape) == 2:
            pairs = _pairs(matrix)
            values = stored_values(matrix)
    if len(shape) != 2:
        raise ValueError(f"{name} must be a matrix, got shape {shape}")
    return pairs.long(), values, shape


def _pairs(matrix: Tensor) -> Tensor:
    if matrix.layout == torch.strided:
        return matrix.nonzero()
    if matrix.layout == torch.sparse_csr:
        return torch.stack([torch.repeat_interleave(matrix.crow_indices().diff()), matrix.col_indices()], 1)
    return matrix.detach().to_sparse_coo().coalesce().indices().mT


def stored_values(matrix: Tensor) -> Tensor:
    if matrix.layout == torch.strided:
        return matrix[matrix != 0]
    return (matrix if matrix.layout == torch.sparse_csr else matrix.to_sparse_coo().coalesce()).values()


def require_symmetric(pairs: Tensor, values: Tensor, count: int, message: str) -> None:
    if len(pairs):
        values = values.detach().double()
        keys, place = (pairs.amin(1) * count + pairs.amax(1)).unique(return_inverse=True)
        excess = values.new_zeros(len(keys)).index_add(0, place, values * (pairs[:, 0] - pairs[:, 1]).sign())
        require(excess.abs() <= SYMMETRY * values.abs().max(), message)
