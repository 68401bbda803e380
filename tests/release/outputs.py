"""What each layer and each route of the denoiser computes, and pickles of objects that have been used.

``python -m tests.release.outputs FOLDER`` writes both with the installed package, once for each release.
"""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import torchft as ft
from tests.release.samples import numbers


def normal(*shape):
    return torch.from_numpy(np.random.RandomState(len(shape)).normal(size=shape))


def egg(count=120):
    sphere = ft.shapes.sphere(count)
    points = sphere.points.double().round(decimals=3) * torch.tensor([1.0, 0.8, 0.6])
    return ft.Mesh(points + numbers(count, 3) / 50, sphere.faces)


def wheel(count=300):
    nodes = torch.arange(count)
    edges = torch.stack([nodes.repeat(2), torch.cat([nodes + 1, nodes + 3]) % count])
    return ft.Graph.from_edges(edges, 1 + numbers(2 * count))


def trained(layer):
    """The layer in float64, with weights that come from a formula."""
    for parameter in layer.double().parameters():
        parameter.data = numbers(*parameter.shape) - 0.4
    return layer


DOMAINS = {
    "mesh": egg,
    "large mesh": lambda: egg(300),
    "cloud": lambda: ft.PointCloud(egg().points),
    "points": lambda: egg().points,
    "dense batch": lambda: torch.stack([egg(60).points, egg(60).points.flip(1) * 2]),
    "packed batch": lambda: ft.batch([egg(50), egg(70)]),
    "graph": lambda: ft.laplacian(wheel(), normalized=True),
    "grid": lambda: ft.Grid((9, 7), 0.2).to(torch.float64),
    "fixed grid": lambda: ft.laplacian(ft.Grid((9, 7)).to(torch.float64), fixed=numbers(9, 7) > 0.8),
}
SHAPES = ("mesh", "cloud", "points", "dense batch", "packed batch")
LAYERS = {
    **{
        f"{kind} filter": (lambda kind=kind: ft.nn.SpectralFilter(2, kind, k=7, terms=5), DOMAINS)
        for kind in ("diffusion", "chebyshev", "rational", "spline", "network")
    },
    **{
        f"whole {kind} filter": (
            lambda kind=kind: ft.nn.SpectralFilter(2, kind, terms=4, scale="auto", tol=1e-8),
            ("large mesh", "graph", "packed batch"),
        )
        for kind in ("diffusion", "chebyshev", "rational")
    },
    "scaled filter": (lambda: ft.nn.SpectralFilter(2, k=7, scale="auto"), SHAPES),
    "gradient features": (lambda: ft.nn.GradientFeatures(2), SHAPES),
    "block": (lambda: ft.nn.ShapeBlock(2, k=7), SHAPES),
    "kernel layer": (lambda: ft.nn.KernelLayer(numbers(4, 3), 0.5), SHAPES),
    "signature": (lambda: ft.nn.HeatKernelSignature(3, k=7), DOMAINS),
}


def signal_on(domain, channels=2):
    shape = domain.shape[:-1] if torch.is_tensor(domain) else domain.shape
    return normal(*shape, channels)


def call(layer, domain):
    return layer(domain) if isinstance(layer, ft.nn.HeatKernelSignature) else layer(signal_on(domain), domain)


def layer_output(layer, domain):
    return call(trained(LAYERS[layer][0]()), DOMAINS[domain]())


def noisy(domain, channels=1):
    """A wave and a jump along the order of the points or their first axis, with noise of 0.2."""
    along = torch.arange(len(domain)).double() if domain.points is None else domain.points[:, 0].double()
    along = ((along - along.min()) / (along.max() - along.min())).view(*domain.shape, 1)
    clean = torch.sin(5 * along + torch.arange(channels)) + (along > 0.4)
    return clean + 0.2 * signal_on(domain, channels)


def denoised(domain, channels=1, masked=False, **options):
    mask = normal(*domain.shape) < 1 if masked else None
    return ft.denoise(noisy(domain, channels), domain, mask, **options)


def halved(signal, deviation):
    return signal / 2


def rough(mesh):
    return ft.Mesh(mesh.points + 0.01 * normal(len(mesh), 3), mesh.faces)


# Routes whose formula is fixed by their name.
NAMED_ROUTES = {
    "lowrank": lambda: denoised(egg(), 2, method="lowrank"),
    "lowrank, masked": lambda: denoised(egg(), masked=True, method="lowrank"),
    "rank": lambda: denoised(egg(), rank=6, kernel=ft.kernels.Gaussian(0.7)),
    "transform": lambda: denoised(egg(), transform=ft.SpectralTransform(ft.filters.Diffusion(0.02), egg())),
    "laplacian": lambda: denoised(wheel(), 2, method="laplacian"),
    "laplacian, given": lambda: denoised(egg(), masked=True, method="laplacian", noise=0.2),
    "patches": lambda: denoised(ft.Grid((14, 15)), 3, method="patches"),
    "patches, series": lambda: denoised(ft.Grid(90), method="patches", noise=0.2),
    "inpaint": lambda: ft.inpaint(noisy(egg()), egg(), normal(120) < 1),
}
# Routes of the automatic method, whose estimate a later release may better.
AUTOMATIC_ROUTES = {
    "series": lambda: denoised(ft.Grid(400)),
    "series, channels": lambda: denoised(ft.Grid(300), 3),
    "series, masked": lambda: denoised(ft.Grid(400), masked=True),
    "series, correlated": lambda: denoised(ft.Grid(400), correlated=True),
    "times": lambda: denoised(ft.PointCloud((100 * normal(300)).round())),
    "image": lambda: denoised(ft.Grid((24, 26))),
    "image, colour": lambda: denoised(ft.Grid((20, 22)), 3),
    "image, masked": lambda: denoised(ft.Grid((24, 26)), masked=True, noise=0.2),
    "volume": lambda: denoised(ft.Grid((9, 10, 11))),
    "mesh": lambda: denoised(egg(300), 2),
    "mesh, masked": lambda: denoised(egg(300), masked=True),
    "cloud": lambda: denoised(ft.PointCloud(egg(300).points)),
    "graph": lambda: denoised(wheel()),
    "packed batch": lambda: denoised(ft.batch([egg(), egg(150)])),
    "own method": lambda: denoised(egg(300), method=["auto", halved]),
    "shape of a mesh": lambda: ft.denoise_shape(rough(egg(300))),
    "shape of a cloud": lambda: ft.denoise_shape(rough(egg(300)).points),
}


def used_objects():
    """Each domain after a layer and the denoiser have run on it, and each layer after a call."""
    domains = {name: DOMAINS[name]() for name in ("mesh", "cloud", "packed batch", "graph", "grid")}
    layers = {name: trained(make()) for name, (make, _) in LAYERS.items()}
    heat = ft.filters.Diffusion(0.02) * ft.filters.Tikhonov(0.1)
    modules = {
        "denoiser": ft.nn.Denoiser(domains["mesh"], noise=0.2, rank=5),
        "laplacian denoiser": ft.nn.Denoiser(domains["mesh"], method="laplacian"),
        "transform": ft.SpectralTransform(heat, domains["mesh"], "chebyshev").power(2).adjoint(),
        "kernel": 2 * ft.KernelTransform(ft.kernels.Gaussian(0.5), domains["mesh"]).pinv(4),
    }
    default = ft.nn.Denoiser(domains["mesh"])
    for _ in range(2):  # some things are cached only from the second call on
        for domain in domains.values():
            call(layers["diffusion filter"], domain)
        call(layers["whole diffusion filter"], domains["graph"])
        results = {name: module(signal_on(domains["mesh"])).detach() for name, module in modules.items()}
    default(noisy(domains["mesh"]))
    ft.denoise(noisy(domains["grid"]), domains["grid"])
    return {"domains": domains, "layers": layers, "modules": modules, "results": results, "default": default}


def write(folder):
    results = {f"{layer} on {domain}": layer_output(layer, domain) for layer in LAYERS for domain in LAYERS[layer][1]}
    results |= {name: route() for name, route in (NAMED_ROUTES | AUTOMATIC_ROUTES).items()}
    np.savez_compressed(folder / "outputs.npz", **{name: out.detach().numpy() for name, out in results.items()})
    with gzip.open(folder / "objects.pickle.gz", "wb") as file:
        pickle.dump(used_objects(), file)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
