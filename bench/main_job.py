"""Default denoising and the first use of the package, beside release 0.3.0."""

import collections
import compileall
import warnings
from unittest import mock

import numpy as np
import scipy.ndimage
import skimage.data
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, figures
from bench.real_noise import folder, needs_real_noise, ours, picture, psnr
from bench.release import ROOT, beside_release, built, first_use, in_turns, on_side


def new_koala():
    mesh = data.load("meshes/koala.obj")[0]
    points, faces = mesh.points.float(), mesh.faces
    clean = data.waves(points / points.std(), 2)
    noisy = clean + 0.3 * clean.std() * torch.randn(len(points))
    return lambda: ft.denoise(noisy, ft.Mesh(points.clone(), faces))


def long_series():
    times = torch.linspace(0, 1, 100_000)
    noisy = torch.sin(40 * times**2) + (times > 0.6) + 0.3 * torch.randn(len(times))
    return lambda: ft.denoise(noisy, ft.Grid(len(times)))


def grey_picture():
    noisy = torch.from_numpy(skimage.data.camera()) / 255 + 0.1 * torch.randn(512, 512)
    return lambda: ft.denoise_image(noisy)


def colour_picture(height, width, grain):
    """The astronaut, repeated, in 8 bits. The noise is white, or blurred to a ``grain`` of that many pixels."""
    white = np.random.default_rng(0).standard_normal((height, width, 3), dtype=np.float32)
    noise = 20 * scipy.ndimage.gaussian_filter(white, (grain, grain, 0))
    noisy = (np.tile(skimage.data.astronaut(), (6, 8, 1))[:height, :width] + noise).clip(0, 255).astype(np.uint8)
    warnings.simplefilter("ignore")
    return lambda: ft.denoise_image(noisy, -1)


def ready_mesh():
    cortex, fields = data.load("signals/cortex.ply")
    layer, depth = ft.nn.Denoiser(cortex), fields["sulc"].float()[:, None]
    signals = depth + 0.3 * depth.std() * torch.randn(64, len(cortex), 1)
    return lambda: layer(signals)


BESIDE_RELEASE = {
    "A new koala of 50,000 vertices": (3, new_koala),
    "A series of 100,000": (1.8, long_series),
    "A grey picture of 512²": (1.5, grey_picture),
    "2 megapixels in colour with white noise": (3, colour_picture, 1200, 1600, 0),
    "2 megapixels in colour with a grain": (3, colour_picture, 1200, 1600, 0.8),
    "12 megapixels in colour with white noise": (3, colour_picture, 3000, 4000, 0),
    "12 megapixels in colour with a grain": (3, colour_picture, 3000, 4000, 0.8),
    "64 signals on a ready mesh of 10,000 vertices": (1.2, ready_mesh),
}


@figures
def main_job():
    for title, (least, *work) in BESIDE_RELEASE.items():
        (seconds, memory), theirs = beside_release(*work)
        yield Figure(f"{title}, seconds: s", seconds)
        yield Figure(f"{title}, speed over 0.3.0: ratio", theirs[0] / seconds, least=least)
        if colour_picture in work:
            yield Figure(f"{title}, gigabytes: GB", memory, most=theirs[1])
            yield Figure(f"{title}, gigabytes of 0.3.0: GB", theirs[1])

    compileall.compile_dir(ROOT / "torchft", quiet=1)  # as installing does
    (seconds,), (theirs,) = in_turns(first_use, turns=7)
    title = "The import and a layer's first step beyond torch's time"
    yield Figure(f"{title}, seconds: s", seconds)
    yield Figure(f"{title}, speed over 0.3.0: ratio", theirs / seconds, least=1.5)


FAINT = (0.001, 0.01, 0.3)


def gains_on_fine_meshes():
    """For each share of noise, the mean over three meshes and three smooth signals on each."""
    torch.manual_seed(1)
    gains = []
    for name in ("koala.obj", "mountain.obj", "igea.ply"):
        mesh = data.load(f"meshes/{name}")[0]
        points = mesh.points.double() - mesh.points.double().mean(0)
        clean = torch.stack([data.waves(points / points.norm(dim=1).max(), pace) for pace in (1.5, 4, 8)])
        noise = torch.tensor(FAINT)[:, None, None] * clean.std(1, keepdim=True) * torch.randn(len(FAINT), *clean.shape)
        errors = ft.denoise((clean + noise).float()[..., None], mesh)[..., 0] - clean
        gains.append(20 * torch.log10(noise.norm(dim=2) / errors.norm(dim=2)).mean(1))
    return torch.stack(gains).mean(0).tolist()


@figures
def faint_noise():
    sides = [on_side(site, gains_on_fine_meshes) for site in (ROOT, built())]
    for level, own, theirs in zip(FAINT, *sides, strict=True):
        yield Figure(f"Today, noise {level:.1%}: dB", own, least=theirs - 0.15)
        yield Figure(f"Release 0.3.0, noise {level:.1%}: dB", theirs)


def whole_cases():
    for kind, title in (("microscopy", "Micrographs"), ("camera_cc", "Cameras"), ("camera_polyu", "Cameras")):
        for path in sorted((folder() / kind).glob("*_noisy.png")):
            yield title, picture(path), picture(path.with_name(path.name.replace("_noisy", "_clean")))
    random = np.random.default_rng(0)
    for clean in map(picture, sorted((folder() / "set12").iterdir())):
        for level in (15, 50) if len(clean) == 512 else ():
            yield "Set12's large pictures", np.float32(clean + level / 255 * random.normal(size=clean.shape)), clean


@needs_real_noise
def whole_pictures():
    """What the mosaic costs, on pictures of 512²."""
    changes = collections.defaultdict(list)
    for title, noisy, clean in whole_cases():
        with mock.patch("torchft.denoisers.combine.blend.suits_a_mosaic", return_value=False):
            without = psnr(ours(noisy), clean)
        changes[title].append(psnr(ours(noisy), clean) - without)
    for title, own in changes.items():
        yield Figure(f"{title}, pictures: count", len(own))
        yield Figure(f"{title}, mean change: dB", float(np.mean(own)), least=-0.15)
        yield Figure(f"{title}, worst change: dB", min(own))
