"""Neighbours, Laplacians, eigenpairs and heat flow against their peers."""

import functools

import igl
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import torch
from pykdtree.kdtree import KDTree

import torchft as ft
from bench import data
from bench.measure import Race, race, relative, yardstick


def on_a_sphere(count):
    return torch.nn.functional.normalize(torch.randn(count, 3), dim=1)


def tree_search(points):
    """Its first neighbour is the point itself."""
    return KDTree(points.numpy()).query(points.numpy(), 17)[0][:, 1:]


@race
def knn(device, scale):
    points = on_a_sphere(int(300_000 * scale))
    there, peers = points.to(device), {"pykdtree": lambda: tree_search(points)}
    return Race("16 neighbours of 300,000 points on a sphere", lambda: ft.knn(there, 16)[0], peers, relative, 1)


@race
def knn_cube(device, scale):
    points = torch.rand(int(1e6 * scale), 3)
    there, peers = points.to(device), {"pykdtree": lambda: tree_search(points)}
    return Race("16 neighbours of 1,000,000 points in a cube", lambda: ft.knn(there, 16)[0], peers, relative, 10)


@race
def knn_wide(device, scale):
    points = torch.randn(8, int(1024 * scale), 256)
    there, peers = (
        points.to(device),
        {"cdist and topk": lambda: torch.cdist(points, points).topk(17, largest=False)[0][..., 1:]},
    )
    title, flops = "16 neighbours in 256 dimensions, 8 × 1,024 points", 2 * points.numel() * points.shape[1]
    return Race(title, lambda: ft.knn(there, 16)[0], peers, relative, 1, flops)


def cloud_race(device, points, least, title, **options):
    there, peers = points.to(device), {yardstick("pykdtree's search alone"): lambda: tree_search(points)}
    return Race(title, lambda: ft.laplacian(ft.PointCloud(there), **options), peers, None, least)


@race
def cloud(device, scale):
    return cloud_race(device, on_a_sphere(int(300_000 * scale)), 1, "Cloud Laplacian and mass, 300,000 points")


@race
def cloud_heat(device, scale):
    title = "Cloud Laplacian with heat weights, 1,000,000 points"
    return cloud_race(device, torch.rand(int(1e6 * scale), 3), None, title, weights="heat", t=1e-4)


@race
def cloud_room(device, scale):
    points = data.load("clouds/room.ply")[0].points
    return cloud_race(device, points, None, "Cloud Laplacian and mass, room (half duplicates)")


def libigl_operators(points, cells):
    return -igl.cotmatrix(points, cells), igl.massmatrix(points, cells, igl.MASSMATRIX_TYPE_BARYCENTRIC)


def koala(device, dtype=torch.float64):
    """What makes a fresh mesh, and what makes libigl's matrices of it."""
    mesh = data.load("meshes/koala.obj")[0]
    points, faces = (mesh.points / mesh.mass.sum().sqrt()).to(dtype), mesh.faces
    there = points.to(device), faces.to(device)
    return (lambda: ft.Mesh(*there)), functools.partial(libigl_operators, points.double().numpy(), faces.numpy())


def matrix_error(ours, theirs):
    return abs(ours.matrix.scipy() - theirs[0]).max() / theirs[0].max()


@race
def mesh(device, scale):
    fresh, libigl = koala(device)
    return Race("Mesh Laplacian, koala", lambda: ft.laplacian(fresh()), {"libigl": libigl}, matrix_error, 1)


@race
def solid(device, scale):
    points = torch.rand(20_000, 3, dtype=torch.float64)
    cells = torch.from_numpy(scipy.spatial.Delaunay(points).simplices).long()
    there, peers = (
        (points.to(device), cells.to(device)),
        {"libigl": lambda: libigl_operators(points.numpy(), cells.numpy())},
    )
    return Race("Laplacian of 130,000 tetrahedra", lambda: ft.laplacian(ft.TetMesh(*there)), peers, matrix_error, 1)


def symmetric_factor(matrix):
    """SuperLU at its fastest for a positive definite matrix."""
    options = {"SymmetricMode": True, "Equil": False}
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=6, options=options)


def eigsh(stiffness, mass, tol):
    """On the standard problem, which needs no product with the mass, and with its vectors, as ours has."""
    roots = np.sqrt(mass.diagonal())
    solve = symmetric_factor(stiffness + 0.01 * mass).solve
    inverse = scipy.sparse.linalg.LinearOperator(mass.shape, lambda x: roots * solve(roots * x.ravel()), dtype=float)
    return np.sort(1 / scipy.sparse.linalg.eigsh(inverse, 128, tol=tol)[0] - 0.01)


def eigen_race(device, method, dtype, least):
    """Both sides get the same tolerance on the residual."""
    fresh, libigl = koala(device, dtype)
    peer = functools.partial(eigsh, *libigl(), 1e-5 if dtype == torch.float32 else 1e-10)
    return Race(
        f"128 eigenpairs, koala, {str(dtype)[6:]}" + ", by lobpcg" * (method == "lobpcg"),
        lambda: ft.eigenpairs(ft.laplacian(fresh()), 128, method)[0],
        {"eigsh on a symmetric-mode factor": peer},
        lambda ours, theirs: float(np.abs(ours.numpy(force=True)[1:] / theirs[1:] - 1).max()),
        least,
    )


@race
def eigen(device, scale):
    return eigen_race(device, "auto", torch.float32, 12)


@race
def eigen_wide(device, scale):
    return eigen_race(device, "auto", torch.float64, 5)


@race
def eigen_graph(device, scale):
    """By preferential attachment: each new node picks four ends of the edges so far."""
    count, random, ends = int(20_000 * scale), np.random.default_rng(0), [0, 1]
    for node in range(2, count):
        ends += [
            end for other in {ends[place] for place in random.integers(len(ends), size=4)} for end in (node, other)
        ]
    edges = torch.tensor(ends).view(-1, 2).mT.to(device)
    adjacency = scipy.sparse.eye_array(count) - ft.laplacian(edges, normalized="sym").matrix.scipy()

    def peer():
        return np.sort(1 - scipy.sparse.linalg.eigsh(adjacency.astype(np.float32), 16, which="LA", ncv=48, tol=5e-6)[0])

    return Race(
        "16 eigenpairs of a scale-free graph of 20,000 nodes",
        lambda: ft.eigenpairs(ft.laplacian(edges.clone(), normalized="sym"), 16)[0],
        {"eigsh without a factor": peer},
        relative,
        1,
    )


@race
def lobpcg(device, scale):
    return eigen_race(device, "lobpcg", torch.float32, None)


@race
def heat(device, scale, t=0.01):
    fresh, libigl = koala(device)
    (stiffness, mass), weights = libigl(), fresh().mass.sqrt().cpu()
    x = torch.randn(len(weights), dtype=torch.float64)

    def flow(**options):
        return ft.SpectralTransform(ft.filters.Diffusion(t), fresh(), **options).to(device)(x.to(device))

    def error(ours, _):
        return float((weights * (ours - flow(method="pade", tol=1e-10)).cpu()).norm() / (weights * x).norm())

    peers = {yardstick("one SuperLU factor"): lambda: symmetric_factor(mass + t * stiffness)}
    return Race(f"Heat flow from scratch, koala, t = {t:g}", flow, peers, error)
