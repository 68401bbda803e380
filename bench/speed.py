"""Each operation against its peers, at equal accuracy and with the same cores."""

import contextlib
import functools
import io
import os
from unittest import mock

import cv2
import igl
import numpy as np
import pygsp
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import torch

import torchft as ft
from bench import specialists
from bench.measure import Race, data, race, relative
from bench.quality import non_local_means
from torchft.denoising.classic import Classic


def quiet(function):
    @functools.wraps(function)
    def run(*arguments):
        with contextlib.redirect_stdout(io.StringIO()):
            return function(*arguments)

    return run


@quiet
def keops(points, x):
    from pykeops.torch import LazyTensor

    return (-((LazyTensor(points[:, None]) - LazyTensor(points[None])) ** 2).sum(-1) / 0.02).exp() @ x


def gram_race(device, count, columns, least, backward=False):
    points, x = torch.rand(count, 3, requires_grad=backward), torch.rand(count, columns, requires_grad=backward)
    there = [part.detach().to(device).requires_grad_(backward) for part in (points, x)]
    T = ft.KernelTransform(ft.kernels.Gaussian(0.1), there[0]).to(device)

    @quiet
    def run(function, *inputs):
        out = function(*inputs)
        return torch.autograd.grad(out.sum(), inputs)[0] if backward else out

    def ours():
        return run(lambda _, signal: T(signal), *there)

    def error(out, theirs):
        rows = torch.exp(-(torch.cdist(points[:200].double(), points.double()) ** 2) / 0.02)
        return relative(out, theirs) if backward else relative(out[:200], rows @ x.double())

    run(keops, points[:9], x[:9])  # compiles it
    peers = {
        "KeOps": lambda: run(keops, points, x),
        "tiled torch": mock.patch.dict(os.environ, TORCHFT_NATIVE="0")(ours),
    }
    title = f"Gram product{' and backward' * backward}, {count:,} points × {columns}"
    return Race(title, ours, peers, error, least, flops=count**2 * (10 + 2 * columns) * (4 if backward else 1))


@race
def gram(device, scale):
    return gram_race(device, int(50_000 * scale), 1, 12)


@race
def gram_wide(device, scale):
    return gram_race(device, int(50_000 * scale), 64, 1)


@race
def gram_backward(device, scale):
    return gram_race(device, int(20_000 * scale), 1, None, backward=True)


@race
def gram_small(device, scale):
    return gram_race(device, int(1000 * scale), 1, None)


def cloud_race(device, points, least, title):
    count, t = len(points), float(np.ptp(points.numpy(), axis=0).max()) ** 2 / len(points) ** (2 / 3)
    there = points.to(device)

    def scipy_way():
        distances, near = (
            part[:, 1:] for part in scipy.spatial.cKDTree(points).query(points, 17, workers=torch.get_num_threads())
        )
        weights = np.exp(-(distances**2) / (4 * t)) / (count * t * (4 * np.pi * t) ** 1.5)
        matrix = scipy.sparse.csr_array((weights.ravel(), near.ravel(), 16 * np.arange(count + 1)), (count, count))
        matrix = matrix.maximum(matrix.T)
        return scipy.sparse.diags_array(matrix.sum(1)) - matrix

    def error(ours, theirs):
        return float(np.median(np.abs(ours.matrix.scipy().diagonal() / theirs.diagonal() - 1)))

    def ours():
        return ft.laplacian(ft.PointCloud(there), weights="heat", t=t)

    return Race(title, ours, {"cKDTree + SciPy": scipy_way}, error, least, traffic=count * (12 + 19 * 8))


@race
def cloud(device, scale):
    return cloud_race(device, torch.rand(int(1e6 * scale), 3), 4, "Points to Laplacian, 1,000,000, k = 16")


@race
def cloud_room(device, scale):
    points = ft.load(data("clouds", "room.ply"))[0].points
    found = cloud_race(device, points[: int(len(points) * scale)], None, "Points to Laplacian, room (half duplicates)")
    found.error = None  # SciPy breaks the ties between duplicates differently
    return found


@race
def cloud_small(device, scale):
    return cloud_race(device, torch.rand(int(1000 * scale), 3), None, "Points to Laplacian, 1,000")


def koala(device, dtype=torch.float64):
    mesh = ft.load(data("meshes", "koala.obj"))[0]
    points, faces = (mesh.points / mesh.mass.sum().sqrt()).to(dtype), mesh.faces
    arrays, there = (points.double().numpy(), faces.numpy()), (points.to(device), faces.to(device))
    return (lambda: ft.Mesh(*there)), (
        lambda: (-igl.cotmatrix(*arrays), igl.massmatrix(*arrays, igl.MASSMATRIX_TYPE_BARYCENTRIC))
    )


@race
def mesh(device, scale):
    fresh, libigl = koala(device)

    def error(ours, theirs):
        return abs(ours.matrix.scipy() - theirs[0]).max() / theirs[0].max()

    return Race(
        "Mesh Laplacian, koala", lambda: ft.laplacian(fresh()), {"libigl": libigl}, error, 1, traffic=8e6, grows=False
    )


@functools.cache
def eigsh_of_koala(dtype, tol):
    stiffness, mass = koala("cpu", dtype)[1]()
    return lambda: np.sort(scipy.sparse.linalg.eigsh(stiffness, 128, mass, sigma=-0.01, tol=tol)[0])


def eigen_race(device, method, dtype, least, tol=None):
    """Both sides get the same tolerance on the residual."""
    fresh = koala(device, dtype)[0]
    return Race(
        f"128 eigenpairs, koala, {method}, {str(dtype)[6:]}" + (f", tol {tol:g}" if tol else ""),
        lambda: ft.eigenpairs(ft.laplacian(fresh()), 128, method, tol=tol)[0],
        {"eigsh": eigsh_of_koala(dtype, tol or (1e-5 if dtype == torch.float32 else 1e-10))},
        lambda ours, theirs: float(np.abs(ours.numpy(force=True)[1:] / theirs[1:] - 1).max()),
        least,
        flops=2 * 50_000 * 128**2 * 2,
        grows=False,
    )


@race
def eigen(device, scale):
    return eigen_race(device, "auto", torch.float32, 4)


@race
def eigen_wide(device, scale):
    return eigen_race(device, "auto", torch.float64, 4)


@race
def lobpcg(device, scale):
    return eigen_race(device, "lobpcg", torch.float32, 1)


@race
def eigen_loose(device, scale):
    return eigen_race(device, "auto", torch.float64, 4, 1e-4)


@race
def lobpcg_loose(device, scale):
    return eigen_race(device, "lobpcg", torch.float64, 1, 1e-4)


@race
def lobpcg_wide(device, scale):
    return eigen_race(device, "lobpcg", torch.float64, None)


def heat_race(device, t):
    (fresh, libigl), x = koala(device), torch.randn(49_999, dtype=torch.float64)
    (stiffness, mass), weights = libigl(), fresh().mass.sqrt().cpu()

    def error(ours, _):
        exact = ft.SpectralTransform(ft.filters.Diffusion(t), fresh(), "pade", tol=1e-10).to(device)(x.to(device))
        return float((weights * (ours - exact).cpu()).norm() / (weights * x).norm())

    def ours():
        return ft.SpectralTransform(ft.filters.Diffusion(t), fresh()).to(device)(x.to(device))

    peers = {"one splu": lambda: scipy.sparse.linalg.splu((mass + t * stiffness).tocsc())}
    return Race(f"Heat from scratch, koala, t = {t:g}", ours, peers, error, 0.2, grows=False)


@race
def heat_short(device, scale):
    return heat_race(device, 1e-5)


@race
def heat_middle(device, scale):
    return heat_race(device, 1e-2)


@race
def heat_long(device, scale):
    return heat_race(device, 1.0)


def chebyshev_race(device, count, columns, least):
    near = ft.knn(torch.rand(count, 3), 10)[1]
    adjacency = scipy.sparse.csr_matrix(
        (np.ones(near.numel()), near.flatten(), 10 * np.arange(count + 1)), (count, count)
    )
    adjacency, x = adjacency.maximum(adjacency.T), torch.randn(count, columns)
    graph, there, wide = pygsp.graphs.Graph(adjacency), x.to(device), x.double().numpy()
    graph.estimate_lmax()
    heat = pygsp.filters.Heat(graph, 20)
    T = ft.SpectralTransform(
        ft.filters.Diffusion(20 / graph.lmax), ft.Graph(adjacency.astype(np.float32)), "chebyshev", terms=30
    ).to(device)
    return Race(
        f"Chebyshev, 30 terms, {count:,} nodes × {columns}",
        lambda: T(there),
        {"PyGSP": lambda: heat.filter(wide, order=29).reshape(x.shape)},
        relative,
        least,
        flops=2 * 29 * (adjacency.nnz + 3 * count) * columns,
    )


@race
def chebyshev(device, scale):
    return chebyshev_race(device, int(50_000 * scale), 64, 12)


@race
def chebyshev_one(device, scale):
    return chebyshev_race(device, int(50_000 * scale), 1, 3)


@race
def chebyshev_small(device, scale):
    return chebyshev_race(device, int(1000 * scale), 1, None)


def grid_race(device, side, degree, least):
    image, kernel = torch.rand(side, side, 3), cv2.ft.createKernel(cv2.ft.LINEAR, 3, chn=3)
    T, there = (
        ft.DiscreteTransform(ft.partitions.Triangular(3), ft.Grid((side, side)), degree).to(device),
        image.to(device),
    )
    process, mask = (cv2.ft.FT02D_process, cv2.ft.FT12D_process)[degree], np.ones((side, side), np.uint8)
    return Race(
        f"Grid transform and inverse, {side}² × 3, degree {degree}",
        lambda: T.inverse(T(there)),
        {"cv2.ft": lambda: process(image.numpy(), kernel, mask=mask)},
        lambda ours, theirs: relative(ours[6:-6, 6:-6], theirs[6:-6, 6:-6]),
        least,
        traffic=8 * image.numel(),
    )


@race
def grid(device, scale):
    return grid_race(device, int(1024 * scale**0.5), 0, 20)


@race
def grid_slopes(device, scale):
    return grid_race(device, int(1024 * scale**0.5), 1, 20)


@race
def grid_small(device, scale):
    return grid_race(device, int(31 * scale**0.5), 0, None)


@race
def patches(device, scale):
    clean = ft.load(data("signals", "camera.png"))[1]["image"][: int(512 * scale)]
    noisy = clean + 0.1 * torch.randn_like(clean)
    there, peers = noisy.to(device), {"scikit-image": lambda: non_local_means(noisy, 0.06)}
    return Race(
        "Image denoising by patches, 512²",
        lambda: ft.denoise(there, ft.Grid(noisy.shape), method="patches"),
        peers,
        None,
        3,
        flops=noisy.numel() * 169 * 12,
    )


@race
def groups(device, scale):
    clean = ft.load(data("signals", "camera.png"))[1]["image"][: int(512 * scale)]
    noisy = clean + 0.1 * torch.randn_like(clean)
    there, peers = noisy.to(device), {"bm3d": lambda: specialists.bm3d(noisy.numpy(), 0.1)}
    return Race("Image denoising, 512²", lambda: ft.denoise(there, ft.Grid(noisy.shape)), peers, None, 5)


@race
def denoiser(device, scale):
    shape = ft.shapes.sphere(int(20_000 * scale)).to(device)
    layer, x = (
        ft.nn.Denoiser(shape, method="lowrank"),
        shape.points[:, :1].sin() + torch.randn(256, len(shape), 1, device=device),
    )
    basis = Classic("lowrank", None, None, None).basis(shape, torch.float32)
    peers = {"two matrix products": lambda: x[..., 0] @ basis @ basis.mT}
    return Race(
        "Ready low-rank Denoiser, 20,000 points × 256",
        lambda: layer(x),
        peers,
        None,
        1 / 3,
        flops=4 * basis.numel() * 256,
    )
