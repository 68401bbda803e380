"""Gram products, Chebyshev filters and the low-rank denoiser against their peers, at equal accuracy."""

import contextlib
import functools
import io
import warnings

import cv2
import numpy as np
import pygsp
import scipy.fft
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.spatial
import torch

import torchft as ft
from bench.measure import Race, race, relative, yardstick
from torchft.denoisers.banks.projection import MOST_RANK, basis_of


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


def tiled(points, x):
    """As an expert would write it: the exponent as one matrix product, in tiles that stay in the cache."""
    scaled = (points - 0.5) / 0.02**0.5
    squares, ones = scaled.square().sum(1, keepdim=True), torch.ones_like(x[:, :1])
    left, right = torch.cat([2 * scaled, -squares, ones], 1), torch.cat([scaled, ones, -squares], 1)
    columns = list(zip(right.split(2048), x.split(2048), strict=True))
    return torch.cat(
        [sum((rows @ part.mT).clamp(min=-60).exp_() @ own for part, own in columns) for rows in left.split(256)]
    )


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
        "tiled torch": lambda: run(tiled, points, x),
    }
    title = f"Gram product{' and backward' * backward}, {count:,} points × {columns}"
    return Race(
        title,
        ours,
        peers,
        error,
        least,
        flops=count**2 * (10 + 2 * columns) * (4 if backward else 1),
        threaded=tuple(peers),
    )


@race
def gram(device, scale):
    return gram_race(device, int(50_000 * scale), 1, None)


@race
def gram_wide(device, scale):
    return gram_race(device, int(50_000 * scale), 64, 1)


@race
def gram_backward(device, scale):
    return gram_race(device, int(10_000 * scale), 1, None, backward=True)


@race
def gram_small(device, scale):
    return gram_race(device, int(1000 * scale), 1, None)


def csr_chebyshev(adjacency, t, top, terms):
    """Heat flow by torch's CSR product in float32, on nodes that are reordered to lie near their neighbours."""
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True).astype(np.int64)
    laplacian = scipy.sparse.csgraph.laplacian(adjacency[order][:, order])
    scaled = (2 / top * laplacian - scipy.sparse.eye(len(order))).tocsr().astype(np.float32)
    with warnings.catch_warnings(action="ignore"):
        matrix = torch.sparse_csr_tensor(*map(torch.from_numpy, (scaled.indptr, scaled.indices, scaled.data)))
    weights = np.polynomial.chebyshev.chebinterpolate(lambda u: np.exp(-t * top * (u + 1) / 2), terms - 1).tolist()
    order, places = torch.from_numpy(order), torch.from_numpy(order.argsort())

    def run(x):
        older = x[order]
        newer = matrix @ older
        out = weights[0] * older + weights[1] * newer
        for weight in weights[2:]:
            older, newer = newer, older.addmm_(matrix, newer, beta=-1, alpha=2)
            out.add_(newer, alpha=weight)
        return out[places]

    return run


def chebyshev_race(device, count, columns, least):
    near = ft.knn(torch.rand(count, 3), 10)[1]
    rows = 10 * np.arange(count + 1)
    adjacency = scipy.sparse.csr_matrix((np.ones(near.numel()), near.flatten(), rows), (count, count))
    adjacency, x = adjacency.maximum(adjacency.T), torch.randn(count, columns)
    graph, there, wide = pygsp.graphs.Graph(adjacency), x.to(device), x.double().numpy()
    graph.estimate_lmax()
    heat, t = pygsp.filters.Heat(graph, 20), 20 / graph.lmax
    T = ft.SpectralTransform(ft.filters.Diffusion(t), ft.Graph(adjacency.astype(np.float32)), "chebyshev", terms=30)
    T, by_csr = T.to(device), csr_chebyshev(adjacency, t, graph.lmax, 30)
    peers = {"torch's CSR product": lambda: by_csr(x), "PyGSP": lambda: heat.filter(wide, order=29)}
    title, flops = f"Chebyshev, 30 terms, {count:,} nodes × {columns}", 2 * 29 * (adjacency.nnz + 3 * count) * columns
    return Race(title, lambda: T(there), peers, relative, least, flops, threaded=("PyGSP",))


@race
def chebyshev(device, scale):
    return chebyshev_race(device, int(50_000 * scale), 64, 3)


@race
def chebyshev_one(device, scale):
    return chebyshev_race(device, int(50_000 * scale), 1, None)


@race
def chebyshev_small(device, scale):
    return chebyshev_race(device, int(1000 * scale), 1, None)


@race
def grid_filter(device, scale):
    side, t = int(512 * scale**0.5), 100.0
    x = torch.randn(side, side)
    T, there = ft.SpectralTransform(ft.filters.Tikhonov(t), ft.Grid((side, side))).to(device), x.to(device)
    along = 4 * np.sin(np.pi / 2 * np.arange(side) / side) ** 2
    gains = np.float32(1 / (1 + t * (along[:, None] + along)))

    def by_scipy():
        with scipy.fft.set_workers(torch.get_num_threads()):
            return scipy.fft.idctn(gains * scipy.fft.dctn(x.numpy(), norm="ortho"), norm="ortho", overwrite_x=True)

    def by_opencv():
        return cv2.idct(gains * cv2.dct(x.numpy()))

    peers = {"SciPy's DCT": by_scipy, "OpenCV's DCT": by_opencv}
    return Race("Tikhonov filter, 512² grid", lambda: T(there), peers, relative, None)


@race
def ready_filter(device, scale):
    mesh, x = ft.shapes.sphere(1000).to(device), torch.randn(1000, 8, device=device)
    layer = ft.nn.SpectralFilter(8, k=36, device=device).requires_grad_(False)
    values, vectors = ft.eigenpairs(mesh, 36)
    weighted = (mesh.mass[:, None] * vectors).mT.contiguous()
    gains = torch.exp(-values[:, None] / 100 * layer.log_time.exp())
    peers = {yardstick("its two products by hand"): lambda: vectors @ (gains * (weighted @ x))}
    return Race("A ready SpectralFilter, 36 pairs, 1,000 points × 8", lambda: layer(x, mesh), peers, relative, 0.4)


@race
def denoiser(device, scale):
    shape = ft.shapes.sphere(int(20_000 * scale)).to(device)
    layer, x = (
        ft.nn.Denoiser(shape, method="lowrank"),
        shape.points[:, :1].sin() + torch.randn(256, len(shape), 1, device=device),
    )
    basis = basis_of(shape, None, MOST_RANK, torch.float32).columns
    peers = {yardstick("two matrix products"): lambda: x[..., 0] @ basis @ basis.mT}
    return Race(
        "Ready low-rank Denoiser, 20,000 points × 256",
        lambda: layer(x),
        peers,
        None,
        1 / 3,
        flops=4 * basis.numel() * 256,
    )
