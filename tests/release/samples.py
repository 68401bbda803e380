"""Small samples of every stored format.

``python -m tests.release.samples FOLDER`` writes them with the installed package, once for each release.
All numbers come from formulas, so that the tests can build the same objects again.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torchft as ft
from torchft import filters, kernels, partitions

CACHED_PAIRS = 4


def numbers(*shape):
    """Irregular multiples of 1/64 in [0, 1), which are the same on every machine."""
    steps = torch.arange(1, 1 + torch.Size(shape).numel())
    return ((steps**2 * 37 + steps * 11) % 61).view(shape).double() / 64


def mesh():
    lattice = torch.cartesian_prod(torch.arange(4.0), torch.arange(4.0)).double()
    points = torch.nn.functional.pad(lattice, (0, 1)) / 4 + numbers(16, 3) / 8
    return ft.Mesh(points, ft.shapes.square(4).faces)


def cloud():
    return ft.PointCloud(mesh().points.float(), k=5, dim=2)


def graph():
    nodes = torch.arange(16)
    edges = torch.stack([nodes, (nodes + 1) % 16])
    return ft.Graph.from_edges(edges, numbers(16) + 1, mass=numbers(16) + 0.5, points=mesh().points)


def grid():
    return ft.Grid((4, 4), spacing=(0.5, 2.0))


def fields(domain):
    return {
        "höhe m": numbers(*domain.shape),
        "pair": numbers(*domain.shape, 2).float(),
        "label": (64 * numbers(*domain.shape)).int(),
    }


FILES = {
    **{f"mesh.{suffix}": mesh for suffix in ("obj", "off", "ply", "npz")},
    **{f"cloud.{suffix}": cloud for suffix in ("xyz", "ply", "npz")},
    "graph.npz": graph,
    "grid.npz": grid,
}
CACHED = {
    "mesh": mesh,
    "cloud": cloud,
    "graph": graph,
    "grid": grid,
    "laplacian": lambda: ft.Laplacian(torch.tensor([[1.0, -1.0], [-1.0, 1.0]])),
}


def learned(value):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def blur():
    return ft.KernelTransform(kernels.Gaussian(learned(0.3)), mesh())


def heat(t=0.01, **options):
    return ft.SpectralTransform(filters.Diffusion(learned(t)), mesh(), **options)


def moving_mesh():
    return ft.Mesh(torch.nn.Parameter(mesh().points), mesh().faces)


def on_signal(module):
    return module(numbers(16, 2))


def on_mesh(module):
    return module(numbers(16, 2), mesh())


def unchecked(module):
    """For a module whose stored numbers must load, but whose result a later release corrects or improves."""
    return torch.zeros(())


# How to build each module, and how to call it.
MODULES = {
    "kernel": (blur, on_signal),
    "kernel algebra": (
        lambda: ft.KernelTransform(
            2 * kernels.Exponential(0.5) + kernels.Normalized(kernels.Polynomial()) * kernels.Sigmoid(),
            moving_mesh(),
            "row",
        ),
        on_signal,
    ),
    "filter algebra": (
        lambda: ft.SpectralTransform(1 - filters.BandPass(4.0, 9.0) * filters.Tikhonov(learned(0.1)), mesh()),
        on_signal,
    ),
    "wavelets": (lambda: ft.SpectralTransform(filters.Wavelets([0.1, 0.01]), mesh()), on_signal),
    "algebra": (lambda: (2 * blur() + heat()).adjoint() @ blur().mercer(3) @ blur().power(0.5, 3), on_signal),
    "filter product": (lambda: heat() @ heat().power(2), on_signal),
    "series power": (lambda: heat(terms=3).power(2), unchecked),
    "bank product": (lambda: heat([0.1, 0.2]) @ heat([0.3, 0.4]), unchecked),
    "inverse": (lambda: ft.nn.PseudoInverse(blur(), 4, learned(0.01)), on_signal),
    "projection": (lambda: (lambda T: T.pinv(3) @ T)(blur()), on_signal),
    "elsewhere": (lambda: heat().at(numbers(3, 3)), on_signal),
    "nystrom": (lambda: blur().mercer(3).at(numbers(3, 3)), on_signal),
    "discrete": (
        lambda: ft.DiscreteTransform(partitions.Triangular(nodes=learned([0.0, 0.5, 1.0])), mesh()),
        on_signal,
    ),
    "resampled": (lambda: ft.DiscreteTransform(partitions.Diffusion(3, 0.1), mesh()).at(numbers(3, 3)), on_signal),
    "sampling": (lambda: ft.Sampling(mesh(), [3, 1]), on_signal),
    "extension": (lambda: ft.Extension(moving_mesh(), numbers(3, 3)), on_signal),
    "batch": (lambda: ft.KernelTransform(kernels.Gaussian(0.3), ft.batch([moving_mesh()])), on_signal),
    "denoiser": (lambda: ft.nn.Denoiser(mesh(), noise=0.1, rank=4, kernel=kernels.Gaussian(0.5)), on_signal),
    "default denoiser": (lambda: ft.nn.Denoiser(moving_mesh(), noise=[0.1, 0.2]), unchecked),
    **{
        kind: (lambda kind=kind: ft.nn.SpectralFilter(2, kind, terms=4), on_mesh)
        for kind in ("diffusion", "chebyshev", "rational", "spline", "network")
    },
    "block": (lambda: ft.nn.ShapeBlock(2, k=6), on_mesh),
    "kernel layer": (lambda: ft.nn.KernelLayer(numbers(3, 3), 0.5), on_mesh),
    "signature": (lambda: ft.nn.HeatKernelSignature(3, k=6), lambda module: module(mesh())),
    "laplacian": (
        lambda: ft.nn.Laplacian(weights="heat", t=learned(0.1)),
        lambda module: module(cloud()) @ numbers(16),
    ),
    "grid layer": (
        lambda: ft.nn.FTransform2d(partitions.Triangular(nodes=learned([0.0, 1.5, 3.0]))),
        lambda module: module(numbers(1, 4, 4)),
    ),
}


def write(folder):
    folder.mkdir(parents=True)
    for name, make in FILES.items():
        ft.save(folder / name, make(), fields(make()))
    for name, make in CACHED.items():
        ft.nn.precompute(make(), CACHED_PAIRS, cache=folder / "cache" / name)
    states, results = {}, {}
    for name, (make, call) in MODULES.items():
        module = make().double()
        for tensor in module.state_dict().values():  # as after training: a module that ignored the file would differ
            if tensor.is_floating_point():
                tensor += (1 + numbers(*tensor.shape)) / 32
        states[name] = module.state_dict()
        results[name] = call(module).detach().numpy()
    torch.save(states, folder / "state_dicts.pt")
    np.savez_compressed(folder / "results.npz", **results)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
