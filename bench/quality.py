"""Accuracy: the paper's experiment, denoising against an oracle, images, inpainting and the cloud Laplacian."""

import warnings

import cv2
import numpy as np
import torch
from skimage.restoration import denoise_nl_means

import torchft as ft
from bench import data
from bench.measure import Figure, figures

LEVELS = (0.01, 0.05, 0.1, 0.5, 1.0)
PRINTED = {"3D": (1.2, 2.3, 4.1, 5.6, 7.2), "2D": (None, 2.6, 4.1, 5.8, 7.8)}


def noise(shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def decibels(error):
    return float(-10 * torch.as_tensor(error).square().mean().log10())


@figures
def paper():
    for row, name in (("3D", "elephant.off"), ("2D", "mountain.obj")):
        mesh = data.load(f"meshes/{name}")[0]
        points = mesh.points - (mesh.points.amax(0) + mesh.points.amin(0)) / 2
        points = points / points.norm(dim=1).max()
        points = points if row == "3D" else points[:, [0, 2, 1]] * torch.tensor([1, 1, 0])
        x, y, z = points.mT
        clean = (torch.sin(2 * x) + torch.cos(3 * y) / 2 + z)[:, None]
        unit = torch.stack([noise(len(x), seed) for seed in range(5)], 1) * clean.square().mean().sqrt()
        for method, words in (("lowrank", "the paper's method"), ("auto", "our default")):
            denoiser = ft.nn.Denoiser(ft.Mesh(points, mesh.faces), method=method)
            for level, printed in zip(LEVELS, PRINTED[row], strict=True):
                results = denoiser((clean + level * unit).mT[..., None])[..., 0].mT
                errors = 100 * (results - clean).abs().amax(0) / clean.abs().max()
                yield Figure(
                    f"{row} by {words}, noise {level:.0%}: largest error, %", float(errors.median()), most=printed
                )


def lead_over_oracle(clean, domain, level):
    """Decibels over the heat or Tikhonov filter that is best against the clean signal, averaged over three seeds."""
    typical = (ft.laplacian(domain).stiffness.values().clamp(min=0).sum() / domain.mass.sum()).item()
    times, leads = torch.logspace(-3, 3.5, 66) / typical, []
    banks = [ft.SpectralTransform(kind(times), domain) for kind in (ft.filters.Diffusion, ft.filters.Tikhonov)]
    for seed in range(3):
        noisy = clean + level * clean.std(0) * noise(clean.shape, seed)
        best = torch.cat([(bank(noisy) - clean).square().mean(1) for bank in banks]).amin(0)
        leads.append(decibels(ft.denoise(noisy.mT[..., None], domain)[..., 0].mT - clean) - decibels(best.sqrt()))
    return sum(leads) / len(leads)


@figures
def oracle():
    cortex, fields = data.load("signals/cortex.ply")
    cases = {f"cortex {name}": (values[:, None], cortex, -0.5) for name, values in fields.items()}
    readings = data.load("signals/molene_temperature_K.csv")[1]
    stations = data.load("signals/molene_stations.csv")[0]
    cases["Molène"] = torch.stack(list(readings.values())), stations, None
    series, columns = data.load("signals/co2_mauna_loa_weekly.csv")
    known = columns["co2"].isfinite()
    cases["CO₂"] = columns["co2"][known, None], ft.PointCloud(series.points[known]), None
    warnings.filterwarnings("ignore", "with only 37 samples")
    for name, (clean, domain, least) in cases.items():
        for level in (0.1, 0.3, 1.0):
            yield Figure(
                f"{name}, noise {level:.0%}: dB over the oracle", lead_over_oracle(clean, domain, level), least=least
            )
        change = (ft.denoise(clean.mT[..., None], domain)[..., 0].mT - clean).square().mean().sqrt() / clean.std(
            0
        ).mean()
        yield Figure(f"{name}, change if clean (%): of its deviation", 100 * float(change))


def non_local_means(noisy, h):
    return denoise_nl_means(noisy.numpy(), 5, 6, h, sigma=0.1, channel_axis=-1 if noisy.ndim == 3 else None)


@figures
def images():
    for name in ("camera.png", "astronaut.png"):
        grid, fields = data.load(f"signals/{name}")
        clean = fields["image"]
        noisy = clean + 0.1 * noise(clean.shape, 0)
        best = max(decibels(non_local_means(noisy, h) - clean.numpy()) for h in (0.04, 0.05, 0.06, 0.07, 0.08))
        yield Figure(f"{name} with noise of 0.1, ours: dB", decibels(ft.denoise(noisy, grid) - clean), least=best - 0.3)
        yield Figure(f"{name} with noise of 0.1, the peer: dB", best)
        scratches, random = np.ones(grid.shape, np.uint8), np.random.default_rng(0)
        for ends in random.integers(512, size=(30, 2, 2)).tolist():
            cv2.line(scratches, *ends, 0, 3)
        for kind, mask in (
            ("scratches", scratches),
            ("half of it missing", (random.random(grid.shape) < 0.5).astype(np.uint8)),
        ):
            image, holes = clean.view(*grid.shape, -1).expand(-1, -1, 3), mask == 0
            damaged = (image * 255).numpy() * mask[..., None]
            tries = [
                cv2.ft.inpaint(damaged, mask, r, cv2.ft.LINEAR, how)
                for r in (2, 3)
                for how in (cv2.ft.MULTI_STEP, cv2.ft.ITERATIVE)
            ]
            best = max(decibels((np.nan_to_num(out) / 255 - image.numpy())[holes]) for out in tries)
            ours = decibels((ft.inpaint(damaged / 255, grid, ~holes) - image)[holes])
            yield Figure(f"{name} with {kind}, ours: dB", ours, least=best)
            yield Figure(f"{name} with {kind}, the peer: dB", best)


@figures
def drum():
    square, exact = ft.shapes.square(70), torch.tensor([2.0, 5, 5, 8, 10, 10, 13, 13, 17, 17])
    values = ft.eigenpairs(ft.laplacian(square, fixed=square.boundary), 10)[0] * square.mass.sum() / torch.pi**2
    yield Figure(
        "square drum of 70² vertices: worst of 10 eigenvalues, %",
        100 * float((values / exact - 1).abs().max()),
        most=0.5,
    )


@figures
def sphere():
    exact = torch.tensor([2.0] * 3 + [6.0] * 5 + [12.0] * 7)
    for name, shift in (("even", 0.0), ("uneven", 0.7)):
        points = torch.nn.functional.normalize(noise((20000, 3), 0) + torch.tensor([0, 0, shift]), dim=1)
        error = (ft.eigenpairs(ft.PointCloud(points, 32), 16)[0][1:] / exact - 1).abs().max()
        yield Figure(f"sphere cloud, {name}: worst of 15 eigenvalues, %", 100 * float(error), most=2.5)
