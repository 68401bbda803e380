"""Non-local means: a row-normalised F-transform whose membership compares patches."""

import torch
from torch import Tensor

from torchft.denoisers.base import Candidate, Problem
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.neighbors.base import reflected
from torchft.denoisers.noise.field import MOST_COLOURS, NORMAL_MAD, NoiseField
from torchft.linalg.basics import median
from torchft.ops.patches import patch_average

# Tuned on `python -m bench images`.
_RADII = {1: (4, 24), 2: (2, 6), 3: (1, 2)}  # of a patch and of the search, by the number of axes
_RATE = 0.32  # of the weight's decay, for each root of a patch's size: the scatter of a distance grows by that root


class NonLocalMeans(BuiltIn):
    """Averages the samples of a grid whose patches look alike (Buades, Coll and Morel, 2005).

    A sample weighs ``exp(−rate · max(0, d² − 2σ² m))``, where ``d`` is the distance of two patches of ``m`` values. Up
    to four channels of an image are colours, and share their weights. It is far faster than ``BM3D``, and weaker. A
    ``sigma`` that varies from sample to sample counts by its root mean square.

    Examples:
        >>> from torchft import Grid
        >>> y = torch.randn(32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool(NonLocalMeans()(y, 1.0, Grid((32, 32))).std() < 0.2)
        True
    """

    def candidates(self, problem: Problem) -> list[Candidate]:
        copies, shape = problem.copies, problem.neighbors.shape
        if shape is None:
            raise ValueError(f"NonLocalMeans needs a Grid, got a {type(problem.neighbors.domain).__name__}")
        sigma = problem.noise.mean_variance().sqrt().to(copies.dtype)
        return [Candidate(non_local_means(copies, sigma, shape))]

    def _with_own_noise(self, problem: Problem) -> Problem:
        """From the median size of the finest Haar detail (Donoho and Johnstone, 1994)."""
        y, shape = problem.copies[0], problem.neighbors.domain.shape
        detail = (y if problem.known is None else torch.where(problem.known, y, torch.nan)).unflatten(1, shape)
        for axis, size in enumerate(shape, 1):
            if pairs := size // 2:
                first, second = detail.narrow(axis, 0, 2 * pairs).unflatten(axis, (pairs, 2)).unbind(axis + 1)
                detail = (first - second) / 2**0.5
        sigma = median(detail.abs().flatten(1, -2), 1, keepdim=True).nan_to_num(0.0) / NORMAL_MAD
        return problem._replace(noise=NoiseField.white(y, sigma.double()))


def non_local_means(y: Tensor, sigma: Tensor, shape: tuple[int, ...]) -> Tensor:
    """For ``y (..., batch, n, channels)`` on a grid of that shape, and ``sigma (batch, 1, channels)``."""
    axes = len(shape)
    patch, search = _RADII[min(axes, 3)]
    colours = y.shape[-1] if y.shape[-1] <= MOST_COLOURS and axes > 1 else 1
    patch = 1 if colours > 2 else patch  # colours give a small patch as many values

    centre = y.mean(-2, keepdim=True)
    spread = (y.amax(-2, keepdim=True) - y.amin(-2, keepdim=True)).detach()
    unit = torch.maximum(sigma, 1e-5 * spread + torch.finfo(y.dtype).tiny ** 0.5)  # so that no distance overflows
    images = ((y - centre) / unit).mT.reshape(-1, colours, *shape)
    for axis in range(2, images.ndim):
        images = reflected(images, axis, patch + search)

    # Two noisy copies of a patch differ by 2 for each value, give or take a share that shrinks as patches grow.
    size = colours * (2 * patch + 1) ** axes
    rate = images.new_full(images.shape[:1], _RATE / size**0.5)
    bias = images.new_full(images.shape[:1], 2.0 * size)
    averaged = patch_average(images, rate, bias, patch, search).view(y.mT.shape).mT
    return torch.addcmul(centre, averaged, unit)
