"""``torchft demo``: learns a filter on a coarse mesh, and denoises a signal and a photograph."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from torch import Tensor

from torchft import filters, plot, shapes
from torchft._progress import stage
from torchft.cli import console, jobs
from torchft.denoisers.api import denoise
from torchft.domains.base import Domain, coordinates
from torchft.domains.cloud import PointCloud
from torchft.domains.grid import Grid
from torchft.nn.spectral_filter import SpectralFilter
from torchft.ops.backend import native_available
from torchft.transforms.spectral import SpectralTransform

Panels = dict[str, tuple[Tensor, Domain]]


def _with_jumps(domain: Domain) -> Tensor:
    x, y, z = coordinates(domain, "the demo").unbind(1)
    return torch.sin(2 * x) + torch.cos(3 * y) / 2 + z + 2.0 * (x + y > 0.55) - 1.5 * (x - 0.3 * y < -0.6)


def _noise_like(clean: Tensor) -> Tensor:
    return torch.randn(clean.shape, generator=torch.Generator().manual_seed(0)).to(clean)


def _learning(fine: Domain) -> Panels:
    """A band-pass filter is fitted to pairs of signals on a coarse mesh.

    The same weights then serve other samplings.
    """
    coarse = shapes.torus(40, 16).to(fine.device)
    inputs = _noise_like(coarse.points.new_zeros(8, len(coarse), 1))
    outputs = SpectralTransform(filters.BandPass(12.0, 5.0), coarse)(inputs)
    layer = SpectralFilter(1, "spline", k=48, terms=12, scale=15.0, device=fine.device).fit(inputs, outputs, coarse)

    cloud = PointCloud(shapes.torus(100, 40).points.to(fine.device))
    uses = {
        f"a filter learned on {len(coarse)} vertices": coarse,
        f"the same weights on {len(fine):,}": fine,
        "and on a cloud": cloud,
    }
    filtered = {title: (layer(_with_jumps(domain), domain).detach(), domain) for title, domain in uses.items()}
    return {"a signal with jumps": (_with_jumps(coarse), coarse), **filtered}


def _photograph(device: torch.device) -> Panels:
    """Matplotlib's portrait of Grace Hopper, by James S. Davis of the US Navy, is in the public domain."""
    with Image.open(str(get_sample_data("grace_hopper.jpg", asfileobj=False))) as portrait:
        clean = torch.tensor(np.array(portrait.crop((70, 20, 454, 404)).reduce(2)), device=device) / 255
    noisy, grid = clean + 0.1 * _noise_like(clean), Grid(clean.shape[:2])
    shown = {"a photograph with noise": noisy, "denoised, with no settings": denoise(noisy, grid)}
    return {title: (torch.as_tensor(pixels).clamp(0, 1), grid) for title, pixels in shown.items()}


def run(output: Path, device: str, as_json: bool, view: tuple[float, float]) -> int:
    jobs.check_target(output, picture=True)
    with console.progress():
        mesh = shapes.torus(160, 64).to(jobs.device_named(device))
        clean = _with_jumps(mesh)
        noisy = clean + 0.3 * _noise_like(clean)
        with stage(0.1, 0.4):
            denoised, choice = denoise(noisy, mesh, return_choice=True)
        before, after = (float((values - clean).norm() / clean.norm()) for values in (noisy, denoised))
        with stage(0.4, 0.7):
            shown = _learning(mesh) | _photograph(mesh.device)
        shown |= {f"with noise: error {before:.0%}": (noisy, mesh), f"denoised: error {after:.1%}": (denoised, mesh)}
        jobs.save_picture(output, plot.panels(shown, None, view=view, up="z"))
    summary = {"points": len(mesh), "rank": int(choice.rank), "error_before": before, "error_after": after}
    console.summarise(summary | {"native": native_available(device), "plot": str(output)}, as_json)
    return 0
