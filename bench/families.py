"""Default denoising against the specialist in five families."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.spatial
import skimage.data
import torch

import torchft as ft
from bench import data, specialists
from bench.measure import Figure, figures


class Case(NamedTuple):
    """``error`` takes a result to a size whose square counts as power."""

    title: str
    noisy: np.ndarray
    ours: Callable
    theirs: Callable[[], Iterable]
    error: Callable

    def gain(self, result):
        return float(20 * np.log10(self.error(self.noisy) / self.error(np.asarray(result))))


def noise(shape):
    return np.random.default_rng(0).normal(size=shape)


def field_case(title, clean, domain, deviation, specialist):
    noisy = clean + deviation * noise(clean.shape)
    return Case(
        title,
        noisy,
        lambda: ft.denoise(noisy.astype(np.float32), domain),
        lambda: specialist(noisy, deviation),
        lambda result: np.sqrt(np.mean((result - clean) ** 2)),
    )


def image_cases(side=256):
    pictures = {name: data.load(f"signals/{name}.png")[1]["image"].numpy() for name in ("camera", "astronaut")}
    pictures |= {f"{name}": getattr(skimage.data, name)() / 255 for name in ("coins", "brick", "grass", "chelsea")}
    for name, picture in pictures.items():
        top, left = ((size - side) // 2 for size in picture.shape[:2])
        clean = picture[top : top + side, left : left + side]
        for level in (0.03, 0.1, 0.2):
            yield field_case(
                f"{name}, {level}", clean, ft.Grid((side, side)), level, lambda *given: [specialists.bm3d(*given)]
            )


def series_cases():
    import pywt

    signals = {name: pywt.data.demo_signal(name, 2048) for name in ("Blocks", "Bumps", "HeaviSine", "Doppler")}
    co2 = data.load("signals/co2_mauna_loa_weekly.csv")[1]["co2"]
    signals["CO₂"] = co2[co2.isfinite()].numpy()
    signals["sunspots"] = next(iter(data.load("signals/sunspots_yearly.csv")[1].values())).numpy()
    signals |= {f"{name}": pywt.data.demo_signal(name, 1024) for name in ("Piece-Regular", "LinChirp", "Ramp")}
    signals["ECG"] = pywt.data.ecg().astype(float)
    for name, clean in signals.items():
        for level in (0.05, 0.15, 0.5):
            yield field_case(
                f"{name}, {level}", clean, ft.Grid(len(clean)), level * clean.std(), specialists.wavelet_thresholds
            )


def regions(points, count=12, trend=0.0):
    random = np.random.default_rng(1)
    labels = scipy.spatial.cKDTree(points[random.permutation(len(points))[:count]]).query(points)[1]
    scaled = (points - points.mean(0)) / points.std(0).max()
    return random.normal(size=count)[labels] + trend * (
        np.sin(scaled[:, 0]) + np.cos(1.5 * scaled[:, 1 % points.shape[1]])
    )


def jump_cases():
    paths = {"spot": "meshes/spot.obj", "cortex": "signals/cortex.ply", "alligator": "meshes/alligator.obj"}
    for name, path in paths.items():
        mesh = data.load(path)[0]

        def specialist(noisy, deviation, faces=mesh.faces):
            return specialists.total_variation(noisy, faces.numpy(), deviation)

        for kind, trend in (("flat", 0.0), ("with a trend", 1.0)):
            clean = regions(mesh.points.numpy(), trend=trend)
            for level in (0.05, 0.2, 0.6):
                yield field_case(f"{name}, {kind}, {level}", clean, mesh, level * clean.std(), specialist)


def shapes():
    """A name, the points, the faces, and the mean length of an edge."""
    for name in ("fandisk", "spot", "blub", "torus", "mountain"):
        mesh = ft.shapes.torus(90, 36) if "torus" in name else data.load(f"meshes/{name.split()[0]}.obj")[0]
        points, faces = mesh.points.double().numpy(), mesh.faces.numpy()
        yield name, points, faces, np.linalg.norm(np.diff(points[specialists.edges_of(faces)], axis=1), axis=2).mean()


def mesh_case(title, points, faces, deviation):
    noisy, normals = points + deviation * noise(points.shape), specialists.face_normals(points, faces)[0]
    return Case(
        title,
        noisy,
        lambda: ft.denoise_shape(ft.Mesh(noisy, faces)),
        lambda: specialists.bilateral_normals(noisy, faces),
        lambda result: np.arccos((specialists.face_normals(result, faces)[0] * normals).sum(1).clip(-1, 1)).mean(),
    )


def mesh_cases():
    for name, points, faces, edge in shapes():
        for level in (0.1, 0.3):
            yield mesh_case(f"{name}, {level}", points, faces, level * edge)


def cloud_case(title, points, faces, deviation, count=12_000):
    import igl

    random, areas = np.random.default_rng(1), specialists.face_normals(points, faces)[1]
    corners = points[faces[random.choice(len(faces), count, p=areas / areas.sum())]]
    noisy = (random.dirichlet(np.ones(3), count)[..., None] * corners).sum(1) + deviation * noise((count, 3))
    return Case(
        title,
        noisy,
        lambda: ft.denoise_shape(noisy),
        lambda: specialists.local_quadrics(noisy),
        lambda result: np.sqrt(igl.point_mesh_squared_distance(result, points, faces)[0].mean()),
    )


def cloud_cases():
    for name, points, faces, edge in shapes():
        for level in (0.1, 0.3, 0.7):
            yield cloud_case(f"{name}, {level}", points, faces, level * edge)


FAMILIES = {
    "images": image_cases,
    "series": series_cases,
    "jumps": jump_cases,
    "meshes": mesh_cases,
    "clouds": cloud_cases,
}


@figures
def specialist():
    for family, cases in FAMILIES.items():
        leads = []
        for case in cases():
            with torch.no_grad():
                leads.append(case.gain(case.ours()) - max(map(case.gain, case.theirs())))
            yield Figure(f"{family}: {case.title}: dB over the specialist", leads[-1], least=-2)
        yield Figure(f"{family}: mean of {len(leads)} cases, dB over the specialist", float(np.mean(leads)), least=-0.3)
