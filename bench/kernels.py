"""Each tuned kernel beside peers on the same device, for ``make bench ARGS="--device cuda"``.

On the CPU these run only by name. Every row has the package's own torch version as one peer.
"""

import os
from unittest import mock

import torch

import torchft as ft
from bench.measure import RACES, Race, relative
from bench.speed import keops, tiled
from torchft.ops import sparse


def in_plain_torch(call):
    def run():
        with mock.patch.dict(os.environ, TORCHFT_NATIVE="0"):
            return call()

    return run


def register(make):
    def race(device, scale):
        title, ours, peers = make(torch.device(device))
        return Race(title, ours, {"its torch version": in_plain_torch(ours)} | peers, relative)

    RACES[f"kernel_{make.__name__}"] = race
    return make


def gram_case(device, needs_gradient):
    points, x = torch.rand(20_000, 3, device=device, requires_grad=needs_gradient), torch.rand(20_000, 1, device=device)

    def through(function):
        return lambda: (
            torch.autograd.grad(function(points, x).sum(), points)[0] if needs_gradient else function(points, x)
        )

    ours = through(lambda points, x: ft.KernelTransform(ft.kernels.Gaussian(0.1), points)(x))
    return ours, {"KeOps": through(keops), "tiled torch": through(tiled)}


@register
def gram(device):
    return "Gram product, 20,000 points", *gram_case(device, False)


@register
def gram_backward(device):
    return "Gram product and backward, 20,000 points", *gram_case(device, True)


def on_a_graph(device):
    L = ft.laplacian(ft.PointCloud(torch.rand(50_000, 3, device=device)))
    return L, torch.randn(len(L), 64, device=device)


@register
def sparse_product(device):
    L, x = on_a_graph(device)
    matrix = L.stiffness
    return "Sparse product, 50,000 nodes × 64", lambda: L @ x, {"torch's CSR product": lambda: matrix @ x}


@register
def sampled_product(device):
    L, x = on_a_graph(device)
    matrix = L.stiffness
    peers = {"torch's sampled_addmm": lambda: torch.sparse.sampled_addmm(matrix, x, x.mT, beta=0).values()}
    return "Gradient in a sparse matrix", lambda: sparse.sampled_product(*L.matrix[:2], x[None], x[None]), peers


@register
def chebyshev(device):
    L, x = on_a_graph(device)
    layer = ft.nn.SpectralFilter(64, "chebyshev", terms=30, scale="auto", device=device).requires_grad_(False)
    return "Chebyshev, 30 terms, 50,000 nodes × 64", lambda: layer(x, L), {}


@register
def knn(device):
    points = torch.rand(30_000, 3, device=device)

    def by_distances():
        return torch.cat([torch.cdist(part, points).topk(17, largest=False)[0][:, 1:] for part in points.split(2048)])

    return "16 neighbours of 30,000 points", lambda: ft.knn(points, 16)[0], {"cdist and topk": by_distances}


@register
def heat_weights(device):
    cloud = ft.PointCloud(torch.rand(200_000, 3, device=device))
    return "Heat weights, 200,000 points", lambda: ft.laplacian(cloud, weights="heat", t=1e-3).matrix.values, {}


def fast_sum(device, kernel):
    T, f = (
        ft.KernelTransform(kernel, torch.rand(200_000, 3, device=device), tol=1e-4),
        torch.randn(200_000, device=device),
    )
    return lambda: T(f)


@register
def splines(device):
    return "Splines of a wide Gaussian's sum, 200,000 points", fast_sum(device, ft.kernels.Gaussian(0.1)), {}


@register
def nearby(device):
    return "Near pairs of a compact kernel, 200,000 points", fast_sum(device, ft.kernels.Triangular(0.03)), {}


def denoising(device, method):
    x, grid = torch.rand(4, 256, 256, 1, device=device), ft.Grid((256, 256)).to(device)
    return lambda: method(x, 0.3, grid)


@register
def patches(device):
    return "Non-local means, 4 × 256²", denoising(device, ft.denoisers.NonLocalMeans()), {}


@register
def groups(device):
    return "BM3D, 4 × 256²", denoising(device, ft.denoisers.BM3D()), {}


@register
def variation(device):
    return "Total variation, 4 × 256²", denoising(device, ft.denoisers.TotalVariation()), {}
