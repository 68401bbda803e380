import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, ring, ring_edges


def test_pytorch_geometric():
    geometric = pytest.importorskip("torch_geometric.data")
    meshes, weights = [blob(20), blob(30)], rand(6)
    items = [geometric.Data(pos=mesh.points, face=mesh.faces.mT, x=rand(len(mesh), 2)) for mesh in meshes]
    joined = geometric.Batch.from_data_list(items)
    close(ft.eigenpairs(ft.from_pyg(joined), 4)[0], ft.eigenpairs(ft.batch(meshes), 4)[0])
    close(ft.nn.pool(joined.x, ft.from_pyg(joined), "max")[1], items[1].x.amax(0))
    graph = ft.from_pyg(geometric.Data(edge_index=ring_edges(6), edge_weight=weights, num_nodes=7))
    close(ft.laplacian(graph).stiffness.to_dense()[:6, :6], ft.laplacian(ring(6, weights)).stiffness.to_dense())
    assert isinstance(ft.from_pyg(geometric.Data(pos=rand(9, 3))), ft.PointCloud)


def test_torch_sparse_in_and_out():
    SparseTensor = pytest.importorskip("torch_sparse", reason="run make torch-sparse").SparseTensor
    edges, x = torch.cat([ring_edges(6), ring_edges(6).flip(0)], 1), rand(6, 2)

    def product(weights):
        adjacency = SparseTensor(row=edges[0], col=edges[1], value=weights.repeat(2), sparse_sizes=(6, 6))
        matrix = ft.laplacian(ft.Graph(adjacency)).to_torch_sparse()
        return matrix @ x, ft.eigenpairs(ft.Laplacian(matrix), 3)[0]

    weights = rand(6) + 1
    close(product(weights)[0], ft.laplacian(ring(6, weights)) @ x)
    gradcheck(product, weights)
    unweighted = ft.Graph(SparseTensor(row=edges[0], col=edges[1], sparse_sizes=(6, 6)))
    close(ft.laplacian(unweighted) @ x, ft.laplacian(ring(6)) @ x)
