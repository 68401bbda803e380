"""The real files that the benchmarks read, and generated stand-ins for those that are absent."""

import hashlib
import os
from pathlib import Path

import scipy.stats
import skimage.data
import torch

import torchft as ft

USED = {}  # each file that was asked for: its SHA-256, or None if a stand-in served


def path_of(name):
    """The real file, or None."""
    folder = os.environ.get("TORCHFT_DATA")
    path = Path(folder, name) if folder else None
    is_there = path is not None and path.is_file()
    USED[name] = hashlib.sha256(path.read_bytes()).hexdigest() if is_there else None
    return path if is_there else None


def load(name):
    """As ``ft.load``."""
    if path := path_of(name):
        return ft.load(path)
    with torch.random.fork_rng():
        torch.manual_seed(len(name))
        return STAND_INS[Path(name).stem]()


def waves(points, pace):
    return torch.sin(points @ (pace * torch.randn(points.shape[1], 12)).to(points) + 6 * torch.rand(12)).mean(1)


def lump(count):
    ball = ft.shapes.sphere(count).to(torch.float64)
    return ft.Mesh(ball.points * (1 + 0.4 * waves(ball.points, 2))[:, None], ball.faces), {}


def terrain(side):
    plane = ft.shapes.square(side).to(torch.float64)
    x, z = plane.points.mT
    return ft.Mesh(torch.stack([x, 0.3 * waves(plane.points, 6), z], 1), plane.faces), {}


def box(count):
    ball = ft.shapes.sphere(count).to(torch.float64)
    return ft.Mesh(ball.points / ball.points.abs().amax(1, keepdim=True), ball.faces), {}


def room():
    walls = box(56_000)[0].points.float()
    return ft.PointCloud(walls.repeat(2, 1)[torch.randperm(2 * len(walls))]), {}


def cortex():
    mesh = lump(10_242)[0]
    return mesh, {name: waves(mesh.points, pace) for name, pace in (("thickness", 6), ("sulc", 4), ("curv", 12))}


def series(name, count, pace):
    times = torch.linspace(0, 1, count, dtype=torch.float64)[:, None]
    return ft.PointCloud(times), {name: times[:, 0] + waves(times, pace)}


def stations():
    places = torch.from_numpy(scipy.stats.qmc.Halton(2, scramble=False).random(37))
    return ft.PointCloud(places), {}


def temperatures():
    hours = torch.arange(744.0).double()
    places = stations()[0].points
    daily = 3 * torch.sin(hours * torch.pi / 12) + 6 * waves(hours[:, None], 0.02)
    return ft.PointCloud(hours), {str(i): 280 + x + (1 + y) * daily for i, (x, y) in enumerate(places)}


def picture(name):
    """scikit-image ships these two."""
    return ft.Grid((512, 512)), {"image": torch.from_numpy(getattr(skimage.data, name)()) / 255}


STAND_INS = {
    "koala": lambda: lump(49_999),
    "spot": lambda: lump(2930),
    "blub": lambda: lump(10_786),
    "elephant": lambda: lump(20_007),
    "igea": lambda: lump(134_345),
    "mountain": lambda: terrain(160),
    "alligator": lambda: terrain(57),
    "fandisk": lambda: box(6475),
    "room": room,
    "cortex": cortex,
    "molene_stations": stations,
    "molene_temperature_K": temperatures,
    "co2_mauna_loa_weekly": lambda: series("co2", 2284, 150),
    "sunspots_yearly": lambda: series("spots", 309, 100),
    "camera": lambda: picture("camera"),
    "astronaut": lambda: picture("astronaut"),
}


def public(name):
    """The path of a public benchmark's file, or None. Nothing generated can stand in for it."""
    path = Path(os.environ.get("TORCHFT_DATA", ""), name)
    return path if path.is_file() else None
