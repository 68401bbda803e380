"""Two-dimensional Navier–Stokes flow on the periodic unit square, as the vorticity ``ω``: ``∂ω/∂t + u·∇ω = ν Δω``."""

import math

import torch

VISCOSITY = 1e-3
INTERVAL = 0.5  # between the frames. The fastest eddies turn by about a radian in it.
_SUBSTEPS = 10


def _wavenumbers(size):
    return torch.meshgrid(
        math.tau * torch.fft.fftfreq(size, 1 / size), math.tau * torch.fft.rfftfreq(size, 1 / size), indexing="ij"
    )


def generate(count, frames, size=32, seed=0):
    """Flows ``(count, frames, size, size, 1)`` from random starts, by a pseudo-spectral method on a finer grid."""
    fine = 3 * size // 2
    kx, ky = _wavenumbers(fine)
    squared = kx**2 + ky**2
    is_kept = torch.maximum(kx.abs(), ky.abs()) < math.pi * size  # Orszag's two thirds, against aliasing
    to_stream = torch.where(squared > 0, 1 / squared, 0)
    derivatives = 1j * torch.stack([ky * to_stream, -kx * to_stream, kx, ky])[:, None]
    step = INTERVAL / _SUBSTEPS
    decay = torch.exp(-VISCOSITY * squared * step / 2)  # in half a step

    def advection(spectrum):
        u, v, along_x, along_y = torch.fft.irfft2(derivatives * spectrum, norm="forward")
        return -step * is_kept * torch.fft.rfft2(u * along_x + v * along_y, norm="forward")

    def advanced(spectrum):
        """Runge and Kutta's fourth-order step, with the viscosity as an integrating factor."""
        a = advection(spectrum)
        b = advection(decay * (spectrum + a / 2))
        c = advection(decay * spectrum + b / 2)
        d = advection(decay**2 * spectrum + decay * c)
        return decay**2 * (spectrum + a / 6) + decay * (b + c) / 3 + d / 6

    noise = torch.randn(count, fine, fine, generator=torch.Generator().manual_seed(seed))
    spectrum = torch.fft.rfft2(noise) * (squared + 49) ** -1.25 * is_kept * (squared > 0)
    spectrum = 2 * spectrum / torch.fft.irfft2(spectrum, norm="forward").std((1, 2), keepdim=True)
    rows = torch.fft.fftfreq(size, 1 / size).long()
    found = []
    for _ in range(frames):
        for _ in range(_SUBSTEPS):
            spectrum = advanced(spectrum)
        found.append(torch.fft.irfft2(spectrum[:, rows, : size // 2 + 1], norm="forward"))
    return torch.stack(found, 1)[..., None]
