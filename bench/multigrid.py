"""Eigenpairs and solves in solids and in batches: beside SciPy, pyamg and release 0.3.0. All include their set-up."""

import statistics
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, Race, figures, race, relative
from bench.release import beside_release

POINTS = 100_000
SHIFT = 1.0  # a tenth of the unit cube's first eigenvalue


def cube(count=POINTS):
    """Each of these returns what makes a new domain, with an empty cache."""
    points = torch.rand(count, 3)
    return lambda device="cpu": ft.PointCloud(points.to(device, copy=True))


def tetrahedra(count=POINTS):
    """Delaunay's on random points, slivers and all."""
    points = torch.rand(count, 3)
    cells = torch.from_numpy(scipy.spatial.Delaunay(points).simplices).long()
    return lambda device="cpu": ft.TetMesh(points.to(device, copy=True), cells.to(device))


def koala(dtype="float32"):
    mesh = data.load("meshes/koala.obj")[0].to(getattr(torch, dtype))
    return lambda: ft.Mesh(mesh.points.clone(), mesh.faces.clone())


def small_world(count=20_000):
    """Each node links to four others, and early nodes are chosen more often."""
    nodes = torch.arange(1, count).repeat(4)
    edges = torch.stack([nodes, (torch.rand(len(nodes)) ** 2 * nodes).long()])
    return lambda: ft.laplacian(edges.clone(), normalized="sym")


SHAPES = {"cube": cube, "tetrahedra": tetrahedra, "koala": koala, "small world": small_world}


def pencil(domain):
    L = ft.laplacian(domain).to(torch.float64)
    stiffness = L.matrix.scipy()
    stiffness.setdiag(stiffness.diagonal() - stiffness.sum(1))
    return stiffness, L.mass.numpy()


@race
def eigen_cube(device, scale):
    """The peer is given the matrix, in the order that suits it best."""
    fresh = cube(int(POINTS * scale))
    stiffness, mass = pencil(fresh())
    roots = scipy.sparse.diags_array(mass**-0.5)
    matrix = (roots @ stiffness @ roots).tocsr()

    def peer():
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        return np.sort(scipy.sparse.linalg.eigsh(matrix[order][:, order], 32, which="SA", ncv=80, tol=1e-5)[0])

    title = "32 eigenpairs of a cloud of 100,000 in a cube"
    return Race(title, lambda: ft.eigenpairs(fresh(device), 32)[0], {"eigsh without a factor": peer}, relative, 4)


def solve_race(device, fresh, name):
    """Both sides are given the matrix. pyamg stops at a residual of 1e-6, and we go on to float32's rounding."""
    import pyamg

    stiffness, mass = pencil(fresh())
    matrix = scipy.sparse.csr_matrix(stiffness + SHIFT * scipy.sparse.diags_array(mass))
    rhs = torch.randn(len(mass)) * torch.from_numpy(mass).float()
    L, there = ft.laplacian(fresh(device)), rhs.to(device)

    def peer():
        return pyamg.smoothed_aggregation_solver(matrix).solve(rhs.double().numpy(), tol=1e-6, maxiter=500, accel="cg")

    def ours():
        return L.with_mass(L.mass).replaced({"_col": L.matrix.col.clone()}).solve(there, SHIFT)

    return Race(f"One solve on {name}", ours, {"pyamg's smoothed aggregation": peer}, relative, 0.8)


@race
def solve_cube(device, scale):
    return solve_race(device, cube(int(POINTS * scale)), "a cloud of 100,000 in a cube")


@race
def solve_tetrahedra(device, scale):
    return solve_race(device, tetrahedra(int(POINTS * scale)), "tetrahedra on 100,000 points")


def molecules(count):
    """The edges of random trees of 15 to 44 atoms, with a ring closed in each."""
    for size in torch.randint(15, 45, (count,)).tolist():
        atoms = torch.arange(1, size)
        tree = torch.stack([atoms, (torch.rand(size - 1) * atoms).long()])
        yield size, torch.cat([tree, torch.tensor([[size - 1], [0]])], 1).unique(dim=1)


def molecule_race(device, scale, title, join):
    """The peer is given dense adjacencies, and we a new batch of new graphs."""
    graphs = list(molecules(int(256 * scale)))
    adjacencies = [torch.zeros(size, size).index_put_(tuple(edges), torch.tensor(1.0)) for size, edges in graphs]
    adjacencies = [torch.maximum(own, own.T) for own in adjacencies]
    batches = [join([edges.to(device) for _, edges in graphs]) for _ in range(601)]  # as many as run_race can take

    def peer():
        return torch.stack([torch.linalg.eigh(own.sum(1).diag().double() - own)[0][:8] for own in adjacencies])

    return Race(title, lambda: ft.eigenpairs(batches.pop(), 8)[0], {"a loop of eigh": peer}, relative, 1)


@race
def eigen_molecules(device, scale):
    return molecule_race(
        device, scale, "8 eigenpairs of 256 molecules", lambda parts: ft.batch(map(ft.Graph.from_edges, parts))
    )


@race
def eigen_molecules_pyg(device, scale):
    from torch_geometric.data import Batch, Data

    def join(parts):
        graphs = [Data(edge_index=torch.cat([own, own.flip(0)], 1), num_nodes=int(own.max()) + 1) for own in parts]
        return ft.from_pyg(Batch.from_data_list(graphs))

    return molecule_race(device, scale, "8 eigenpairs of 256 molecules, as PyG batches them", join)


@figures
def multigrid_growth():
    """The two sizes take turns, and each counts with its median: a long run cannot slip between busy moments."""
    small, large = cube(), cube(10 * POINTS)
    works = {
        "32 eigenpairs": lambda domain: ft.eigenpairs(domain, 32),
        "one solve": lambda domain: ft.laplacian(domain).solve(domain.points[:, 0].sin(), SHIFT),
    }
    for name, work in works.items():
        seconds = {small: [], large: []}
        for fresh in 3 * [small, small, small, large]:
            start = time.perf_counter()
            work(fresh())
            seconds[fresh].append(time.perf_counter() - start)
        short, long = map(statistics.median, seconds.values())
        title = f"{name} of a million points in a cube"
        yield Figure(f"{title}: s", long)
        yield Figure(f"{title}: time over 100,000", long / short, most=14)


def pairs_of(shape, k, method, *options):
    fresh = SHAPES[shape](*options)
    return lambda: ft.eigenpairs(fresh(), k, method)


def solve_on(shape):
    fresh = SHAPES[shape]()
    rhs = torch.randn(len(fresh()))
    return lambda: ft.laplacian(fresh()).solve(rhs, SHIFT)


def step_on_clouds(k, is_batch):
    x, block = torch.randn(16, 1024, 64), ft.nn.ShapeBlock(64, k)

    def step():
        clouds = torch.nn.functional.normalize(torch.randn(16, 1024, 3), dim=2) * (0.5 + torch.rand(16, 1, 3))
        (block(x.flatten(0, 1), ft.batch(clouds)) if is_batch else block(x, clouds)).square().sum().backward()

    return step


BESIDE_RELEASE = {
    "32 eigenpairs of tetrahedra on 100,000 points": (5, pairs_of, "tetrahedra", 32, "auto"),
    "32 eigenpairs of the cube by lobpcg": (2.5, pairs_of, "cube", 32, "lobpcg"),
    "32 eigenpairs of the koala by lobpcg": (1.5, pairs_of, "koala", 32, "lobpcg"),
    "128 eigenpairs of the koala in float64": (1.25, pairs_of, "koala", 128, "auto", "float64"),
    "128 eigenpairs of the koala": (1, pairs_of, "koala", 128, "auto"),
    "32 eigenpairs of the koala": (1, pairs_of, "koala", 32, "auto"),
    "One solve on the koala": (1, solve_on, "koala"),
    "32 eigenpairs of a small world of 20,000 nodes": (1, pairs_of, "small world", 32, "auto"),
    "A step on 16 new clouds of 1,024 with k = 32": (1.6, step_on_clouds, 32, False),
    "A step on 16 new clouds of 1,024 with k = 128": (2.5, step_on_clouds, 128, False),
    "The step with k = 128 on their ft.batch": (2.5, step_on_clouds, 128, True),
}


@figures
def solvers_beside_release():
    for title, (least, *work) in BESIDE_RELEASE.items():
        (ours, _), (theirs, _) = beside_release(*work)
        yield Figure(f"{title}: s", ours)
        yield Figure(f"{title}: speed over 0.3.0", theirs / ours, least=least)
