"""Eigenpairs of graphs on which a factor would fill in."""

import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchft as ft
from tests.helpers import close
from torchft.linalg import inverted, unfactored


@pytest.mark.parametrize("dtype, tol", [(torch.float32, 1e-4), (torch.float64, 1e-8)])
def test_a_random_graph_needs_no_factor(monkeypatch, dtype, tol):
    size = 4500
    ring = torch.stack([torch.arange(size), torch.arange(size).roll(1)])
    edges = torch.cat([ring, torch.randint(size, (2, 3 * size))], 1)
    laplacian = ft.laplacian(ft.Graph.from_edges(edges, torch.ones(edges.shape[1], dtype=dtype)), normalized="sym")
    monkeypatch.setattr(inverted, "factor", lambda *_, **__: pytest.fail("it was factored"))
    values, vectors = ft.eigenpairs(laplacian, 6)
    stiffness = laplacian.stiffness.to_sparse_csr()
    matrix = scipy.sparse.csr_array((stiffness.values().double(), stiffness.col_indices(), stiffness.crow_indices()))
    close(values.double(), torch.from_numpy(scipy.sparse.linalg.eigsh(matrix, 6, which="SA")[0]).sort().values, tol)
    close(stiffness @ vectors, vectors * values, 100 * tol)


def test_a_grid_is_factored():
    assert not unfactored.would_fill_in(ft.Grid((70, 70)).normalized_laplacian())
