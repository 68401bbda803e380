"""``torchft demo``."""

from pathlib import Path

import torch

from torchft import kernels, plot, shapes
from torchft._progress import stage
from torchft.cli import console, jobs
from torchft.denoisers.api import denoise
from torchft.ops.backend import native_available
from torchft.transforms.kernel import KernelTransform


def run(output: Path, device: str, as_json: bool, view: tuple[float, float]) -> int:
    jobs.check_target(output, picture=True)
    with console.progress():
        mesh = shapes.torus(200, 80).to(jobs.device_named(device))
        x, y, z = mesh.points.unbind(1)
        clean = torch.sin(2 * x) + torch.cos(3 * y) / 2 + z + 2.0 * (x + y > 0.55) - 1.5 * (x - 0.3 * y < -0.6)
        noisy = clean + 0.3 * torch.randn(len(mesh), generator=torch.Generator().manual_seed(0)).to(clean)
        transformed = KernelTransform(kernels.Multiquadric(0.5), mesh)(noisy)
        with stage(0.1, 0.6):
            denoised, choice = denoise(noisy, mesh, return_choice=True)
        before, after = (float((values - clean).norm() / clean.norm()) for values in (noisy, denoised))
        shown = {
            "a smooth signal with jumps": clean,
            f"with noise: error {before:.0%}": noisy,
            "its F-transform": transformed,
            f"denoised: error {after:.1%}": denoised,
        }
        jobs.save_picture(output, plot.panels(shown, mesh, view=view, up="z"))
    summary = {"points": len(mesh), "rank": int(choice.rank), "error_before": before, "error_after": after}
    console.summarise(summary | {"native": native_available(device), "plot": str(output)}, as_json)
    return 0
