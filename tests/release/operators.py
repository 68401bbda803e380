"""What the transforms, the remaining layers and the denoising methods compute; their pickles, and saved exports.

``python -m tests.release.operators FOLDER`` writes them with the installed package, once for each release from 0.3.0.
"""

import lzma
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import torchft as ft
from tests.release.outputs import egg, halved, noisy, normal, signal_on, trained, wheel
from tests.release.samples import numbers
from torchft import denoisers, filters, kernels, partitions


def grid(*shape, spacing=1.0):
    return ft.Grid(shape, spacing).to(torch.float64)


def times():
    return ft.PointCloud(normal(150))


def scattered(count=90):
    return ft.PointCloud(normal(count, 2).sigmoid())


def clouds():
    return ft.batch([scattered(40), scattered(60)])


class On(torch.nn.Module):
    """A module with the arguments that follow its signal."""

    def __init__(self, module, *rest):
        super().__init__()
        self.module, self.rest = module, rest

    def forward(self, x):
        return self.module(x, *self.rest)


def transform(make, domain):
    return make(domain), signal_on(domain)


def layer(module, domain, *rest):
    return On(trained(module), domain, *rest), signal_on(domain)


def method(module, domain, channels=2):
    return On(module, 0.2, domain), noisy(domain, channels)


def denoiser(domain, channels=1, masked=False, **options):
    mask = normal(*domain.shape) < 1 if masked else None
    return On(ft.nn.Denoiser(domain, **options), mask), noisy(domain, channels)


def filtered(filter, domain, *arguments, **options):
    return ft.SpectralTransform(filter, domain, *arguments, **options), signal_on(domain)


def blurred(domain, width=0.4, **options):
    return ft.KernelTransform(kernels.Gaussian(width), domain, **options)


def discrete(partition, domain, degree=0):
    return ft.DiscreteTransform(partition, domain, degree), signal_on(domain)


def resampled(partition, domain, degree=0):
    return ft.DiscreteTransform(partition, domain, degree).at(domain.points[:9] + 0.01), signal_on(domain)


def down_and_up(degree):
    layers = torch.nn.Sequential(ft.nn.FTransform2d(3, degree), ft.nn.InverseFTransform2d(3, degree))
    return layers, normal(2, 2, 10, 7)


# Each gives a module and its signal. These have a formula.
EXACT = {
    "heat on an image": lambda: filtered(filters.Diffusion(0.7), grid(18, 17, spacing=(1.0, 0.5)), tol=1e-9),
    "bank on a series": lambda: filtered(filters.Wavelets([2.0, 9.0]), grid(300), tol=1e-9),
    "pole on a volume": lambda: filtered(filters.CommuteTime(), grid(7, 8, 6), tol=1e-9),
    "polynomial": lambda: filtered(filters.Diffusion(0.02), egg(300), terms=9),
    "series": lambda: filtered(filters.Diffusion(0.02), egg(300), tol=1e-9),
    "rational": lambda: filtered(filters.Tikhonov(0.2), egg(300), "rational", tol=1e-9),
    "pade": lambda: filtered(filters.Diffusion([0.1, 0.3]), egg(), "pade", tol=1e-9),
    "landmarks": lambda: transform(lambda domain: blurred(domain, landmarks=30), egg()),
    "landmarks, rows": lambda: transform(lambda domain: blurred(domain, normalize="row", landmarks=40), egg()),
    "convolution": lambda: transform(lambda domain: blurred(domain, 2.0), grid(32, 32)),
    "projection": lambda: transform(lambda domain: (lambda T: T.pinv(5) @ T)(blurred(domain)), egg()),
    "algebra": lambda: transform(lambda own: (2 * blurred(own) + blurred(own).mercer(3)).adjoint() ** 2, egg()),
    "components": lambda: discrete(partitions.Triangular(3), grid(11, 9)),
    "slopes": lambda: discrete(partitions.BSpline(2.5), grid(11, 9), 1),
    "scattered components": lambda: discrete(partitions.RaisedCosine(count=4), scattered()),
    "scattered slopes": lambda: resampled(partitions.Triangular(count=3), scattered(), 2),
    "seeds": lambda: resampled(partitions.Diffusion(5), egg()),
    "grid layers": lambda: down_and_up(0),
    "grid layers, slopes": lambda: down_and_up(1),
    "filter on an image": lambda: layer(ft.nn.SpectralFilter(2, scale=2.0, tol=1e-9), grid(18, 17)),
    "scaled filter on an image": lambda: layer(ft.nn.SpectralFilter(2, scale="auto", tol=1e-9), grid(18, 17)),
    "nodes filter": lambda: layer(ft.nn.SpectralFilter(2, "nodes", terms=4, scale="auto"), wheel()),
    "fuzzy convolution on an image": lambda: layer(ft.nn.FuzzyConv(2, 3, 5, order=3), grid(9, 7)),
    "fuzzy convolution on a cloud": lambda: layer(ft.nn.FuzzyConv(2, 3, 9), scattered()),
    "fuzzy convolution elsewhere": lambda: layer(ft.nn.FuzzyConv(2, 3, 4, hidden=2), clouds(), numbers(5, 2)),
    "fuzzy operator": lambda: layer(ft.models.FuzzyOperator(2, 1, width=4, nodes=(4, 3)), clouds(), numbers(5, 2)),
    "spectral convolution": lambda: layer(ft.nn.SpectralConv(2, 3, 3), wheel()),
    "graph network": lambda: layer(ft.models.GraphNetwork(2, 3, width=4, depth=1, dropout=0), wheel()),
    "BM3D": lambda: method(denoisers.BM3D(), grid(16, 18), 3),
    "NonLocalMeans": lambda: method(denoisers.NonLocalMeans(), grid(16, 18)),
    "Wavelets": lambda: method(denoisers.Wavelets(), times()),
    "LowRank": lambda: method(denoisers.LowRank(), egg()),
    "LowRank on a series": lambda: method(denoisers.LowRank(), grid(300)),
    "LowRank, given": lambda: method(denoisers.LowRank(6, kernels.Gaussian(0.7)), egg()),
    "Tikhonov on an image": lambda: method(denoisers.Tikhonov(), grid(16, 18, spacing=(1.0, 2.0))),
    "Tikhonov on a mesh": lambda: method(denoisers.Tikhonov(), egg()),
    "Tikhonov on times": lambda: method(denoisers.Tikhonov(), times()),
    "TotalVariation on an image": lambda: method(denoisers.TotalVariation(), grid(16, 18)),
    "TotalVariation on a batch": lambda: method(denoisers.TotalVariation(), ft.batch([egg(50), times()])),
    "by a transform's vectors": lambda: denoiser(egg(), masked=True, transform=blurred(egg())),
    "by components": lambda: denoiser(grid(11, 9), transform=discrete(partitions.Triangular(3), grid(11, 9))[0]),
    "by patches, masked": lambda: denoiser(grid(14, 15), masked=True, method="patches"),
    "by the Laplacian of an image": lambda: denoiser(grid(14, 15), method="laplacian"),
    "by a projection, on a batch": lambda: denoiser(ft.batch([egg(50), egg(70)]), 2, method="lowrank", noise=0.2),
}
# These are estimates of `denoise`, which a later release may better.
ESTIMATES = {
    "default on times": lambda: denoiser(times()),
    "default on a mesh": lambda: denoiser(egg(300), 2),
    "default on an image": lambda: denoiser(grid(24, 26), masked=True),
    "with BM3D": lambda: denoiser(grid(24, 26), 3, method=denoisers.BM3D()),
    "with TotalVariation": lambda: denoiser(grid(24, 26), method=denoisers.TotalVariation()),
    "with Wavelets": lambda: denoiser(grid(400), 2, method=denoisers.Wavelets()),
    "with a list": lambda: denoiser(egg(300), method=[denoisers.LowRank(), denoisers.Tikhonov(), halved]),
}
EXPORTED = (
    "polynomial",
    "rational",
    "landmarks",
    "grid layers",
    "fuzzy convolution on a cloud",
    "TotalVariation on an image",
    "default on an image",
)


def write(folder):
    modules, results = {}, {}
    for name, make in (EXACT | ESTIMATES).items():
        modules[name], x = make()
        for _ in range(2):  # some things are cached only from the second call on
            results[name] = modules[name](x).detach().numpy()
        if name in EXPORTED:
            program = torch.export.export(modules[name], (x,))
            for node in program.graph.nodes:  # which would hold the paths of this checkout
                node.meta.pop("stack_trace", None)
            torch.export.save(program, folder / f"{name.replace(' ', '_')}.pt2")
    np.savez_compressed(folder / "operators.npz", **results)
    with lzma.open(folder / "operators.pickle.xz", "wb") as file:
        pickle.dump(modules, file)


if __name__ == "__main__":
    from tests.release import operators  # so that the pickle names this module

    operators.write(Path(sys.argv[1]))
