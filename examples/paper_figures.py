"""Draws each kind of figure in Patanè's paper on any mesh, one kind to a row."""

import torch

import torchft as ft
from examples.common import arguments, shape
from torchft import filters, kernels

if __name__ == "__main__":
    options = arguments(__doc__, "paper_figures")
    mesh = shape(options.data, 70)
    x, y, z = torch.nn.functional.pad(mesh.points, (0, 3 - mesh.points.shape[1])).mT
    # A point with mass, on the side that the default view shows.
    facing = mesh.points[:, (mesh.points.amax(0) - mesh.points.amin(0)).argmin()]
    seed = int(torch.where(mesh.mass > 0, facing + 0.1 * y, -torch.inf).argmax())
    shown = {}

    for kernel in (
        kernels.Gaussian(0.3),
        kernels.Exponential(0.3),
        kernels.Multiquadric(0.5),
        kernels.InverseMultiquadric(0.2),
    ):
        shown[f"membership: {kernel}"] = ft.KernelTransform(kernel, mesh).membership(seed)
    for filter in (
        filters.CommuteTime(),
        filters.Biharmonic(),
        *map(filters.Diffusion, (0.001, 0.003, 0.01, 0.03, 0.1, 1)),
    ):
        shown[f"membership: {filter}"] = ft.SpectralTransform(filter, mesh).membership(seed)

    dirac = (torch.arange(len(mesh)) == seed).double()
    others = {
        "Gaussian": kernels.Gaussian(0.15),
        "tanh": kernels.Sigmoid(2.0),
        "polynomial": kernels.Polynomial(4),
        "inverse multiquadric": kernels.InverseMultiquadric(0.1),
    }
    shown |= {f"a Dirac's transform: {name}": ft.KernelTransform(own, mesh)(dirac) for name, own in others.items()}
    T = ft.KernelTransform(kernels.Multiquadric(0.5), mesh)
    shown |= {"a Dirac": dirac, "its transform: multiquadric": T(dirac)}
    shown |= {f"its inverse at rank {rank}": T.inverse(T(dirac), rank) for rank in (30, 200)}

    clean = torch.sin(2 * x) + torch.cos(3 * y) / 2 + z
    levels = (0.05, 0.1, 0.5, 1.0)
    noisy = [clean + level * clean.square().mean().sqrt() * torch.randn_like(clean) for level in levels]
    shown |= {f"noise {level:.0%}": signal for level, signal in zip(levels, noisy, strict=True)}
    shown |= {f"F-transform of {level:.0%}": T(signal) for level, signal in zip(levels, noisy, strict=True)}
    for level, signal in zip(levels, noisy, strict=True):
        out = ft.denoise(signal, mesh, method="lowrank")
        shown[f"from {level:.0%}: error {(out - clean)[mesh.mass > 0].abs().max() / clean.abs().max():.1%}"] = out
    ft.plot.panels(shown, mesh, columns=4, cmap="wheel").savefig(options.output)
