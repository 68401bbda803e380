"""The loops of the multigrid and of the small eigen-solver on each back end, against dense linear algebra."""

import pytest
import torch

from tests.helpers import close, rand, randn
from tests.ops.test_backends import TYPES, sparse
from torchft.domains.batch import block_diagonal
from torchft.ops.chebyshev import polynomial_of_blocks
from torchft.ops.eigh import constant_eigh
from torchft.ops.entries import galerkin
from torchft.ops.renumbering import renumbered
from torchft.ops.smoothing import multiply, sparse_step


@TYPES
@pytest.mark.parametrize("columns", [1, 3, 16, 75])
def test_the_smoothing_step(backend, dtype, tol, columns):
    wide, dense = sparse(45, 45)
    (x, u, b), d = randn(3, 45, columns), rand(45)
    own = {"u": u.to(dtype), "b": b.to(dtype), "d": d.to(dtype)}
    for matrix in (wide, wide.with_values(wide.values.to(dtype))):
        out = sparse_step(matrix, x.to(dtype), torch.empty_like(own["u"]), **own, step=0.7)
        close(out, u + 0.7 * d[:, None] * (b - dense @ x), tol)
        close(multiply(matrix, x.to(dtype)), dense @ x, tol)


@TYPES
@pytest.mark.parametrize("columns", [1, 48, 75])
def test_a_polynomial_of_blocks(backend, dtype, tol, columns):
    parts, dense = zip(*(sparse(23, 23) for _ in range(3)), strict=True)
    matrix, blocks, x = block_diagonal(parts), torch.stack(dense), randn(3, 23, columns)
    out = polynomial_of_blocks(matrix.with_values(matrix.values.to(dtype)), 3, x.to(dtype))
    close(out, (4 * blocks @ blocks @ blocks - 3 * blocks) @ x, tol)


def test_galerkins_product_and_a_renumbering(backend):
    matrix, dense = sparse(60, 60)
    memberships = sparse(60, 9)[0]
    memberships = memberships.with_values(memberships.values.float())
    prolongation = memberships.dense().double()
    close(galerkin(memberships.transposed(), matrix, memberships).dense(), prolongation.mT @ dense @ prolongation)
    order = torch.randperm(60)[:41]
    assert torch.equal(renumbered(matrix, order).dense(), dense[order][:, order])


def test_the_diagonal_with_and_without_gaps(backend):
    matrix, dense = sparse(30, 30)
    assert torch.equal(matrix.diagonal(), dense.diagonal())
    full = (dense + torch.eye(30)).to_sparse_csr()
    matrix = matrix._replace(crow=full.crow_indices().int(), col=full.col_indices().int(), values=full.values())
    amounts = rand(30)
    assert torch.equal(matrix.plus_diagonal(amounts).dense(), full.to_dense() + amounts.diag())


@pytest.mark.parametrize("size", [1, 2, 3, 9, 48, 131])
def test_small_eigenpairs(backend, size):
    general, column, scales = randn(size, size), randn(size, 1), 10 ** (-30 * rand(size, 1))
    kinds = [general, 1e200 * general, 1e-200 * general, scales * general * scales.mT, column @ column.mT]
    kinds += [0 * general, torch.eye(size), torch.ones(size - 1).diag(1), randn(size).diag()]
    matrices = torch.stack([kind + kind.mT for kind in kinds])
    for matrix, values, vectors in zip(matrices, *constant_eigh(matrices), strict=True):
        close(values, torch.linalg.eigvalsh(matrix), 1e-13)
        close(vectors * values @ vectors.mT, matrix, 1e-13)
        close(vectors.mT @ vectors, torch.eye(size), 1e-13)
