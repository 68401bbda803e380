"""Default denoising on other people's noise: cameras, microscopes, heartbeats, Set12 and meshes.

These need the ``noise`` folder in ``TORCHFT_DATA``. Tuning the ``bm3d`` package takes a quarter of an hour, so its
scores are kept in ``out/``.
"""

import collections
import functools
import hashlib
import json
import os
import warnings
from pathlib import Path

import numpy as np
import scipy.signal
from PIL import Image

import torchft as ft
from bench import specialists
from bench.measure import Figure, figures

PEER_SCORES = Path("out/tuned_bm3d.json")
CROP = slice(128, 384)
RECORDED = ("muscle", "electrode", "wander")
PUBLISHED_BM3D = {15: 32.37, 25: 29.97, 50: 26.72}  # on Set12


def folder():
    return Path(os.environ.get("TORCHFT_DATA", ""), "noise")


def needs_real_noise(function):
    @functools.wraps(function)
    def run():
        if folder().is_dir():
            yield from function()

    return figures(run)


def picture(path):
    return np.asarray(Image.open(path), dtype=np.float32) / 255


def psnr(result, clean):
    return float(-10 * np.log10(np.mean(np.square(np.asarray(result) - clean))))


def pairs(kind):
    """A name, and the central 256² of a noisy picture and of its truth."""
    for path in sorted((folder() / kind).glob("*_noisy.png")):
        clean = path.with_name(path.name.replace("_noisy", "_clean"))
        yield path.name.removesuffix("_noisy.png"), picture(path)[CROP, CROP], picture(clean)[CROP, CROP]


def tuned_bm3d(noisy, clean, start):
    """The best score over white levels a factor of √2 apart, searched from ``start`` times the true deviation."""
    scores = json.loads(PEER_SCORES.read_text()) if PEER_SCORES.exists() else {}
    key = hashlib.sha256(noisy.tobytes()).hexdigest()
    if key not in scores:
        sigma = start * np.std(noisy - clean)
        score = functools.cache(lambda step: psnr(specialists.bm3d(noisy, sigma * 2 ** (step / 2)), clean))
        step, direction = 0, 1 if score(1) > score(0) else -1
        while score(step + direction) > score(step) and abs(step) < 6:
            step += direction
        scores[key] = score(step)
        PEER_SCORES.parent.mkdir(exist_ok=True)
        PEER_SCORES.write_text(json.dumps(scores))
    return scores[key]


def ours(noisy):
    with warnings.catch_warnings(action="ignore"):
        return ft.denoise(noisy, ft.Grid(noisy.shape[:2]))


def camera_pairs():
    """Every third scene, in the order of their names, took no part in the tuning."""
    found = [(kind, *pair) for kind in ("camera_cc", "camera_polyu") for pair in pairs(kind)]
    scenes = sorted({name.rpartition("_")[0] for _, name, *_ in found})
    for kind, name, noisy, clean in found:
        yield kind, scenes.index(name.rpartition("_")[0]) % 3 == 2, noisy, clean


def summarised(groups):
    for title, rows in groups.items():
        given, own, peer = np.mean(rows, 0)
        yield Figure(f"{title}, pictures: count", len(rows))
        yield Figure(f"{title}, our gain: dB", own - given, least=peer - given - 0.3)
        yield Figure(f"{title}, tuned BM3D's gain: dB", peer - given)


@needs_real_noise
def cameras():
    groups = collections.defaultdict(list)
    for kind, is_held_out, noisy, clean in camera_pairs():
        row = psnr(noisy, clean), psnr(ours(noisy), clean), tuned_bm3d(noisy, clean, 3)
        groups["Camera scenes " + ("held out" if is_held_out else "used in tuning")].append(row)
        groups["The cameras of " + ("Nam et al." if kind == "camera_cc" else "PolyU")].append(row)
    yield from summarised(dict(sorted(groups.items())))


@needs_real_noise
def camera_levels():
    found = collections.defaultdict(list)
    for _, is_held_out, noisy, clean in camera_pairs():
        with warnings.catch_warnings(action="ignore"):
            sigma = ft.denoise(noisy, ft.Grid(noisy.shape[:2]), return_choice=True)[1].noise
        ratio = float(sigma.square().mean().sqrt()) / np.std(noisy - clean)
        for title in ("all", "held-out")[: 1 + is_held_out]:
            found[title].append(1 / 1.5 < ratio < 1.5)
    for title, hits in found.items():
        title, least = f"{title} {len(hits)}", 80 if title == "all" else None
        yield Figure(
            f"Reported noise within 1.5 times the truth, % of {title} camera crops", 100 * np.mean(hits), least
        )


@needs_real_noise
def microscopes():
    groups = collections.defaultdict(list)
    for name, noisy, clean in pairs("microscopy"):
        kind = {"Confocal": "confocal", "TwoPhoton": "two-photon", "WideField": "wide-field"}[name.split("_")[0]]
        start = 3 if kind == "wide-field" else 1.4
        groups[f"{kind.capitalize()} microscope"].append(
            (psnr(noisy, clean), psnr(ours(noisy), clean), tuned_bm3d(noisy, clean, start))
        )
    yield from summarised(groups)


def tuned_wavelets(noisy, clean):
    """The best score of translation-invariant thresholds, at a multiple of the true deviation in each octave."""
    import pywt

    scores = []
    for name in ("db2", "sym4", "sym8"):
        coarse, *details = pywt.swt(noisy, name, 6, trim_approx=True)
        levels = [part.std() for part in pywt.swt(noisy - clean, name, 6, trim_approx=True)[1:]]
        for factor in (1, 1.5, 2, 2.5, 3, 3.5, 4, 5):
            kept = [detail * (abs(detail) > factor * level) for detail, level in zip(details, levels, strict=True)]
            scores.append(psnr(pywt.iswt([coarse, *kept], name), clean))
    return max(scores)


@needs_real_noise
def heartbeats():
    """The second lead, which took no part in the tuning: eight stretches of 45 s, at 0, 6 and 12 dB."""
    record = np.load(folder() / "ecg.npz")

    def above(hertz, name):
        return scipy.signal.sosfiltfilt(scipy.signal.butter(4, hertz, "high", fs=360, output="sos"), record[name][:, 1])

    heart = above(0.5, "clean")
    kinds = {"muscle above 5 Hz": above(5, "muscle")} | {kind: record[kind][:, 1] for kind in RECORDED}
    for kind, recorded in kinds.items():
        rows = []
        for place in range(8):
            clean, noise = (part[25_000 * place :][:16384] for part in (heart, recorded))
            noisy = clean + (noise - noise.mean()) * clean.std() / noise.std() / 2 ** (place % 3)
            with warnings.catch_warnings(action="ignore"):
                results = [ft.denoise(np.float32(noisy), ft.Grid(16384), correlated=said) for said in (True, None)]
            scores = [*(psnr(result, clean) for result in results), tuned_wavelets(noisy, clean)]
            rows.append(np.array(scores) - psnr(noisy, clean))
        insisted, default, peer = np.transpose(rows)
        if kind not in RECORDED:
            yield Figure(f"ECG, {kind}, `correlated=True`, gain: dB", insisted.mean())
            yield Figure(f"ECG, {kind}, over tuned wavelets: dB", (insisted - peer).mean(), least=-1)
        yield Figure(f"ECG, {kind}, least gain with or without the option: dB", min(*insisted, *default), least=-0.5)


def with_white_noise(path, level, seed):
    clean = picture(path)
    return np.float32(clean + level / 255 * np.random.default_rng(seed).normal(size=clean.shape)), clean


@needs_real_noise
def set12():
    for level, published in PUBLISHED_BM3D.items():
        cases = [
            with_white_noise(path, level, seed) for seed, path in enumerate(sorted((folder() / "set12").iterdir()))
        ]
        score = np.mean([psnr(ours(noisy), clean) for noisy, clean in cases])
        yield Figure(f"Ours without the level, σ = {level}: dB", score, least=published)
        yield Figure(f"BM3D with the level as published, σ = {level}: dB", published)


@needs_real_noise
def photographs():
    """Texture must not pass for correlated noise: the default against one that is told that the noise is white."""
    paths = sorted((folder() / "train400").iterdir())
    for level in (2, 5, 15):
        losses = []
        for first in range(0, len(paths), 20):
            cases = [with_white_noise(path, level, first + k) for k, path in enumerate(paths[first : first + 20])]
            noisy, clean = map(np.stack, zip(*cases, strict=True))
            with warnings.catch_warnings(action="ignore"):
                told, default = (ft.denoise_image(noisy, correlated=said) for said in (False, None))
            losses += [psnr(a, truth) - psnr(b, truth) for a, b, truth in zip(told, default, clean, strict=True)]
        yield Figure(
            f"400 photographs, white noise of {level}, worst loss to `correlated=False`: dB", max(losses), most=0.5
        )


def noisy_meshes():
    import trimesh

    for path in sorted((folder() / "meshes").glob("*.npz")):
        if "clean" in (pair := np.load(path)):
            yield path.stem, np.float64(pair["noisy"]), np.float64(pair["clean"]), np.int64(pair["faces"])
    shapes = {
        "cube, 0.3": (trimesh.creation.box().subdivide().subdivide().subdivide().subdivide(), 0.3),
        "UV sphere, 0.3": (trimesh.creation.uv_sphere(count=[24, 48]), 0.3),
        "tube, 0.1": (trimesh.creation.torus(1, 0.12, 60, 10), 0.1),
        "tube, 0.3": (trimesh.creation.torus(1, 0.12, 60, 10), 0.3),
    }
    for name, (shape, level) in shapes.items():
        clean = np.array(shape.vertices)
        noise = level * shape.edges_unique_length.mean() * np.random.default_rng(0).normal(size=clean.shape)
        yield name, clean + noise, clean, np.array(shape.faces)


def mean_angle(points, clean, faces):
    own, true = (specialists.face_normals(np.asarray(x), faces)[0] for x in (points, clean))
    return np.degrees(np.arccos((own * true).sum(1).clip(-1, 1))).mean()


@needs_real_noise
def sharp_shapes():
    for name, noisy, clean, faces in noisy_meshes():
        own = mean_angle(ft.denoise_shape(ft.Mesh(noisy, faces)), clean, faces)
        peer = min(mean_angle(points, clean, faces) for points in specialists.bilateral_normals(noisy, faces))
        yield Figure(f"{name}: error of the normals over tuned bilateral filtering's", own / peer, most=1.1)
