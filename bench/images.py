"""Grid transforms, image denoising and inpainting against their peers."""

import cv2
import numpy as np
import torch
from skimage.restoration import inpaint_biharmonic
from torch.nn.functional import conv2d

import torchft as ft
from bench import data, specialists
from bench.measure import Figure, Race, figures, race, relative, timed
from bench.quality import non_local_means


def grid_race(device, side, degree, least):
    as_bytes = torch.randint(256, (side, side, 3), dtype=torch.uint8)  # the only type that OpenCV's fast path reads
    image, kernel = as_bytes.float(), cv2.ft.createKernel(cv2.ft.LINEAR, 3, chn=3)
    T = ft.DiscreteTransform(ft.partitions.Triangular(3), ft.Grid((side, side)), degree).to(device)
    there, mask = image.to(device), np.ones((side, side), np.uint8)
    if degree:
        peers = {"cv2.ft.FT12D_process": lambda: cv2.ft.FT12D_process(image.numpy(), kernel, mask=mask)}
    else:
        peers = {"cv2.ft.FT02D_FL_process_float": lambda: cv2.ft.FT02D_FL_process_float(as_bytes.numpy(), 3)}
    return Race(
        f"Grid transform and inverse, {side}² × 3, degree {degree}",
        lambda: T.inverse(T(there)),
        peers,
        lambda ours, theirs: relative(ours[6:-6, 6:-6], theirs[6 : side - 6, 6 : side - 6]),
        least,
        traffic=8 * image.numel(),
    )


@race
def grid(device, scale):
    return grid_race(device, int(1024 * scale**0.5), 0, 5)


@race
def grid_slopes(device, scale):
    return grid_race(device, int(1024 * scale**0.5), 1, None)


@race
def grid_small(device, scale):
    return grid_race(device, int(31 * scale**0.5), 0, None)


def layer_race(device, spacing, layout):
    x = torch.randn(16, 32, 65, 65).contiguous(memory_format=layout).requires_grad_()
    hat = 1 - torch.arange(1 - spacing, spacing).abs() / spacing
    weight = torch.outer(hat, hat).expand(32, 1, -1, -1).contiguous(memory_format=layout)
    options = {"stride": spacing, "padding": spacing - 1, "groups": 32}
    shares = 1 / conv2d(torch.ones(1, 32, 65, 65), weight, **options).contiguous(memory_format=layout)
    incoming = torch.randn(16, *shares.shape[1:]).contiguous(memory_format=layout)
    layer, there = ft.nn.FTransform2d(spacing), (x.detach().to(device).requires_grad_(), incoming.to(device))

    def step(function, x, incoming):
        return torch.autograd.grad(function(x), x, incoming)[0]

    peers = {"depthwise conv2d": lambda: step(lambda y: conv2d(y, weight, **options) * shares, x, incoming)}
    title = f"FTransform2d({spacing}) and backward, 16 × 32 × 65²" + ", channels last" * (layout == torch.channels_last)
    return Race(title, lambda: step(layer, *there), peers, relative, 1, traffic=8 * x.numel())


@race
def layer(device, scale):
    return layer_race(device, 2, torch.contiguous_format)


@race
def layer_wide(device, scale):
    return layer_race(device, 4, torch.contiguous_format)


@race
def layer_last(device, scale):
    return layer_race(device, 2, torch.channels_last)


@race
def layer_wide_last(device, scale):
    return layer_race(device, 4, torch.channels_last)


def noisy_camera():
    clean = data.load("signals/camera.png")[1]["image"]
    return clean, clean + 0.1 * torch.randn_like(clean)


@race
def patches(device, scale):
    """All three compare patches of 5² within a window of 13²."""
    noisy = noisy_camera()[1]
    there, as_bytes = noisy.to(device), (255 * noisy).round().clamp(0, 255).byte().numpy()
    peers = {
        "cv2.fastNlMeansDenoising": lambda: cv2.fastNlMeansDenoising(as_bytes, None, 24, 5, 13),
        "scikit-image": lambda: non_local_means(noisy, 0.06),
    }
    return Race(
        "Image denoising by patches, 512²", lambda: ft.denoise(there, ft.Grid(noisy.shape), method="patches"), peers
    )


@figures
def patches_backward():
    noisy = noisy_camera()[1].requires_grad_()
    forward, out = timed(lambda: ft.denoise(noisy, ft.Grid(noisy.shape), method="patches"), 0.5)
    backward = timed(lambda: torch.autograd.grad(out, noisy, noisy, retain_graph=True), 0.5)[0]
    yield Figure("Denoising by patches, 512²: backward over forward", backward / forward, most=5)


@race
def groups(device, scale):
    noisy = noisy_camera()[1]
    there, peers = noisy.to(device), {"bm3d": lambda: specialists.bm3d(noisy.numpy(), 0.1)}
    return Race(
        "Default image denoising, 512²",
        lambda: ft.denoise(there, ft.Grid(noisy.shape)),
        peers,
        None,
        20,
        threaded=("bm3d",),
    )


@race
def inpainting(device, scale):
    clean = noisy_camera()[0]
    known = torch.rand_like(clean) < 0.8
    there = (clean * known).to(device), ft.Grid(clean.shape).to(device), known.to(device)
    peers = {"scikit-image's biharmonic": lambda: inpaint_biharmonic((clean * known).numpy(), ~known.numpy())}

    def excess(*results):
        """Of our error in the holes over the peer's."""
        ours, theirs = ((torch.as_tensor(out).cpu() - clean)[~known].norm() for out in results)
        return float(ours / theirs - 1)

    return Race("Inpainting a fifth of 512²", lambda: ft.inpaint(*there), peers, excess, 2)
