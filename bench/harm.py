"""Denoising never harms: a seeded sweep of domains, signals and kinds of noise. Also channels and bad sensors."""

import itertools
import warnings

import numpy as np
import scipy.ndimage
import skimage.data
import torch

import torchft as ft
from bench import data
from bench.families import regions
from bench.measure import Figure, figures


def domains(random):
    """A name, a domain, and coordinates from which to make signals on it."""
    yield "sphere", ft.shapes.sphere(2500), None
    yield "small torus", ft.shapes.torus(24, 12), None
    yield "cloud", ft.PointCloud(random.random((2000, 2))), None
    yield "stations", ft.PointCloud(random.random((40, 2))), None
    points = random.random((800, 2))
    near = ft.knn(points, 4)[1]
    yield "graph", ft.Graph.from_edges(torch.stack([torch.arange(800).repeat_interleave(4), near.flatten()])), points
    yield "series", ft.Grid(1500), None
    yield "short series", ft.Grid(120), None
    yield "uneven series", ft.PointCloud(np.sort(random.random(800))), None
    yield "image", ft.Grid((72, 80)), None
    yield "volume", ft.Grid((16, 18, 20)), None


def signals(points, random):
    points = (points - points.min(0)) / np.ptp(points, axis=0).max()
    spacing = float(ft.knn(points, 2 * points.shape[1])[0].mean())

    def waves(frequency):
        return np.sin(points @ random.normal(size=(points.shape[1], 12)) * frequency + 7 * random.random(12)).sum(1)

    yield "smooth", waves(3)
    yield "wavy", waves(0.3 / spacing)
    yield "regions", regions(points, 8)
    yield "regions and trend", regions(points, 8, trend=0.7)
    centres = points[random.permutation(len(points))[:6]]
    yield "peaks", np.exp(-np.linalg.norm(points[:, None] - centres, axis=2) / (3 * spacing)).sum(1)


def noises(clean, points, level, random):
    white = random.normal(size=clean.shape)
    yield "white", clean + level * white
    yield "heavy-tailed", clean + level * random.standard_t(3, clean.shape) / 3**0.5
    ramp = (points[:, 0] - points[:, 0].min()) / np.ptp(points[:, 0])
    yield "uneven", clean + level * (0.2 + 1.5 * ramp) * white
    shifted = clean - clean.min()
    yield "counts", random.poisson(shifted * shifted.mean() / level**2) * level**2 / shifted.mean() + clean.min()
    yield "spikes", clean + level * white + 20 * level * (random.random(clean.shape) < 0.01)
    yield "rounded", np.round((clean + level * white) / level) * level


def rms(x):
    return float(np.sqrt(np.mean(np.square(np.asarray(x)))))


def sweep(seed=0, only=None):
    """A title and a gain in decibels, or, for a clean signal, its change as a share of its deviation."""
    random = np.random.default_rng(seed)
    for name, domain, points in domains(random):
        points = domain.points.double().numpy() if points is None else points
        titles, cleans, inputs = [], [], []
        for kind, clean in signals(points, random):
            clean = clean / clean.std()
            noisy = [
                (f"{sort} {level}", x) for level in (0.03, 0.2, 1.0) for sort, x in noises(clean, points, level, random)
            ]
            for sort, x in [("clean", clean), *noisy]:
                titles.append(f"{name}, {kind}, {sort}"), cleans.append(clean), inputs.append(x)
        if only not in (None, name):
            continue
        with warnings.catch_warnings(action="ignore"):
            outputs = ft.denoise(np.float32(inputs).reshape(-1, *domain.shape, 1), domain).flatten(1).numpy()
        for title, clean, x, out in zip(titles, cleans, inputs, outputs, strict=True):
            yield (
                title,
                rms(out - clean) if title.endswith("clean") else 20 * np.log10(rms(x - clean) / rms(out - clean)),
            )


@figures
def harm():
    """On ten seeds on which no setting was chosen."""
    results = [result for seed in range(1000, 1010) for result in sweep(seed)]
    gains = [gain for title, gain in results if not title.endswith("clean")]
    yield Figure(f"least gain of {len(gains)} noisy signals, dB", min(gains), least=-2)
    yield Figure("signals that lose more than 2 dB", sum(gain < -2 for gain in gains), most=0)
    yield Figure("signals that lose more than 0.5 dB", sum(gain < -0.5 for gain in gains), most=25)
    yield Figure("their median gain, dB", float(np.median(gains)))
    changes = [change for title, change in results if title.endswith("clean")]
    yield Figure(f"largest change of {len(changes)} clean signals, % of their deviation", 100 * max(changes))


@figures
def worst_harm():
    """On forty other seeds, some of which served in tuning."""
    results = [result for seed in range(40) for result in sweep(seed)]
    gains = [gain for title, gain in results if not title.endswith("clean")]
    changes = [change for title, change in results if title.endswith("clean")]
    yield Figure(f"forty other seeds: least gain of {len(gains)} noisy signals, dB", min(gains), least=-2)
    yield Figure("the same: signals that lose more than 0.5 dB", sum(gain < -0.5 for gain in gains), most=100)
    yield Figure(f"the same: largest change of {len(changes)} clean signals, % of their deviation", 100 * max(changes))


@figures
def channels():
    readings = data.load("signals/molene_temperature_K.csv")
    times, clean = readings[0], torch.stack(list(readings[1].values()), 1).numpy()
    for level, least in ((0.1, 0), (0.3, 5), (1.0, 10.5)):
        noise = level * clean.std() * np.random.default_rng(0).normal(size=clean.shape)
        gain = 20 * np.log10(rms(noise) / rms(ft.denoise(clean + noise, times).numpy() - clean))
        yield Figure(f"Molène over time, a channel for each station, noise {level:.0%}: gain, dB", gain, least=least)


@figures
def sensors():
    random, picture = np.random.default_rng(0), skimage.data.camera()[100:356, 128:384] / 255

    def lead(noisy, clean, peers):
        ours = ft.denoise(np.float32(noisy), ft.Grid(noisy.shape)).numpy()
        return 20 * np.log10(min(rms(peer - clean) for peer in peers) / rms(ours - clean))

    for peak in (0.5, 3, 30, 300):
        counts = random.poisson(peak * picture).astype(float)
        blurs = (scipy.ndimage.gaussian_filter(counts, width) for width in np.geomspace(0.3, 8, 25))
        yield Figure(
            f"photon counts up to {peak}: dB over the best blur", lead(counts, peak * picture, blurs), least=-1
        )
    for share, level in itertools.product((0.002, 0.02, 0.15), (0, 0.05)):
        stuck = random.random(picture.shape) < share
        noisy = np.where(
            stuck, random.integers(2, size=picture.shape), picture + level * random.normal(size=picture.shape)
        )
        medians = (scipy.ndimage.median_filter(noisy, size) for size in (3, 5))
        title = f"{share:.1%} dead and hot pixels, noise {level}: dB over a median filter"
        yield Figure(title, lead(noisy, picture, medians), least=0)
