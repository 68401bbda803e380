"""The short-time Fourier transform of series ``(..., n, channels)``, and the mirror that makes them periodic."""

import torch
from torch import Tensor

_OVERLAP = 4  # windows at each sample
REACH = 1 << 15  # of the longest filter that reads a mirrored series: 16 taps, 2¹¹ samples apart


def mirrored(x: Tensor) -> Tensor:
    """The series and its mirror image, periodic without a jump. The image is cut beyond any filter's reach."""
    if x.shape[-2] == 1:
        return x
    image = x.flip(-2)
    if x.shape[-2] <= 2 * REACH:
        return torch.cat([x, image], -2)
    return torch.cat([x, image[..., :REACH, :], image[..., -REACH:, :]], -2)


class Stft:
    """The Fourier coefficients of a ``mirrored`` series in Hann windows, whose squares sum to a constant."""

    def __init__(self, length: int, size: int, mirrored: Tensor) -> None:
        self.length = length
        self.hop = length // _OVERLAP
        self.size = size
        self.window = torch.hann_window(length, dtype=mirrored.dtype, device=mirrored.device)
        self.spectra = self.analysis(mirrored)

    def frames(self, x: Tensor) -> Tensor:
        """``(..., frames, channels, length)``: over the series, and a window of its mirror images at both ends."""
        span = torch.cat([x[..., -self.length :, :], x[..., : self.size + self.length + self.hop, :]], -2)
        return span.unfold(-2, self.length, self.hop)

    def analysis(self, x: Tensor) -> Tensor:
        """``(..., frames, channels, frequencies, 2)``. Each frame's mean is left out, and so is never shrunk."""
        frames = self.frames(x)
        return torch.view_as_real(torch.fft.rfft((frames - frames.mean(-1, keepdim=True)) * self.window))

    def energies(self, spectra: Tensor) -> Tensor:
        """Scaled so that white noise has its variance."""
        return (spectra[..., 0].square() + spectra[..., 1].square()) / self.window.square().sum()

    def synthesis(self, shares: Tensor) -> Tensor:
        """The series ``(..., n, channels)`` that has those shares of its coefficients."""
        frames = torch.fft.irfft(torch.view_as_complex(self.spectra * shares[..., None]), self.length) * self.window
        count = frames.shape[-3] - _OVERLAP
        hops = [part.narrow(-3, _OVERLAP - place, count) for place, part in enumerate(frames.split(self.hop, -1))]
        total = sum(hops[1:], hops[0]).mT.flatten(-3, -2)
        return total[..., : self.size, :] * (self.hop / self.window.square().sum())
