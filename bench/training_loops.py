"""What denoising costs inside a training loop, on large pictures, and without native code."""

import os
from unittest import mock

import numpy as np
import scipy.ndimage
import skimage.data
import torch

import torchft as ft
from bench.measure import Figure, figures, peak, timed
from examples.common import descend


def batches():
    camera = torch.tensor(skimage.data.camera() / 255).float()
    yield "8 images of 128²", ft.Grid((128, 128)), camera[:256].unfold(0, 128, 128).unfold(1, 128, 128).flatten(0, 1)
    yield "32 series of 2,000", ft.Grid(2000), camera.flatten()[:64_000].view(32, 2000)
    sphere = ft.shapes.sphere(3000)
    yield "32 fields on 3,000 vertices", sphere, (sphere.points @ torch.randn(3, 32)).sign().mT


@figures
def denoising_backward():
    for title, domain, clean in batches():
        noisy, layer = (clean + 0.1 * torch.randn_like(clean))[..., None], ft.nn.Denoiser(domain)

        def both(noisy=noisy, layer=layer):
            layer(noisy.clone().requires_grad_()).square().sum().backward()

        def plain(noisy=noisy, layer=layer):
            layer(noisy)

        yield Figure(f"{title}, time: in plain calls", timed(both, 3)[0] / timed(plain, 2)[0], most=4)
        yield Figure(f"{title}, memory: in plain calls", peak(both)[0] / peak(plain)[0], most=3)


@figures
def denoising_cost():
    clean = skimage.data.camera() / 255
    white = np.random.default_rng(0).normal(size=(512, 512)).astype(np.float32)
    smooth = scipy.ndimage.gaussian_filter(white, 0.8)
    plain, coloured = (np.float32(clean + 0.1 * noise) for noise in (white, smooth))
    seconds = timed(lambda: ft.denoise_image(plain), 3)[0]
    ratio = timed(lambda: ft.denoise_image(coloured, correlated=True), 3)[0] / seconds
    yield Figure("512², correlated noise: time over that for white", ratio, most=2)

    native = timed(lambda: ft.denoise_image(plain[:256, :256]))[0]
    with mock.patch.dict(os.environ, TORCHFT_NATIVE="0"):
        ratio = timed(lambda: ft.denoise_image(plain[:256, :256]), 4)[0] / native
    yield Figure("256² without native code: time over that with it", ratio, most=6)


@figures
def trained_by_sure():
    """A spectral filter with a weight for each of 128 eigenpairs, on 32 signals whose spectrum decays."""
    mesh = ft.shapes.sphere(2000)
    basis = ft.eigenbasis(mesh, 128)
    clean, unseen = basis.synthesize(torch.randn(2, 32, 128, 1) / (1 + basis.values[:, None] / 10))
    noisy, test = (part + clean.std() * torch.randn_like(part) for part in (clean, unseen))

    def error(loss):
        layer = ft.nn.SpectralFilter(1, k=128)
        descend(layer.parameters(), lambda: loss(layer), 200, 0.05)
        return (layer(test, mesh) - unseen).square().mean().item()

    supervised = error(lambda layer: (layer(noisy, mesh) - clean).square().mean())
    alone = error(lambda layer: ft.denoisers.sure(lambda y, _, domain: layer(y, domain), noisy[:8], None, mesh))
    yield Figure(
        "a filter trained by `sure`, under one trained on the truth: dB", 10 * np.log10(alone / supervised), most=0.5
    )
