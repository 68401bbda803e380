"""BM3D: shrinkage of groups of like patches, on images, volumes and video."""

import torch
from torch import Tensor

from torchft.denoisers.base import Candidate, Problem
from torchft.denoisers.methods.base import BuiltIn
from torchft.denoisers.noise.field import MOST_COLOURS, NoiseField
from torchft.denoisers.patches import STRIDE, Patches, patches_of
from torchft.linalg.basics import cosine_matrix
from torchft.ops.groups import shrink_groups
from torchft.ops.matching import match_patches

_MEMBERS = (16, 32)  # of a group in the two passes, as in the paper
# Tuned on the training photographs of `python -m bench photographs`.
_THRESHOLD = 2.7  # deviations, as in the paper
# In `ft.denoise`, the second pass takes this stride on more than that many samples. Its large groups cover them anyway.
_WIDE_STRIDE, _LARGE = 5, 1 << 15
_WIENER = 0.72  # the share of the deviation that the second pass assumes: the pilot has lost some of the signal too
_LED = 3.0  # a factor on that power in the chrominance, whose pilot is mostly its own errors. Tuned on scikit-image's.
_SKEWED = 3.0  # what each unit of excess kurtosis adds to that factor: more of few photons' noise is left in the pilot
# Tuned on the cameras. Members overlap, and are picked for being alike, so correlated noise gathers in their mean.
_CORRELATED = (4.5, 2.3)  # factors on its power, for that mean and for their differences


class BM3D(BuiltIn):
    """Block matching and 3D filtering (Dabov, Foi, Katkovnik and Egiazarian, 2007). It suits edges and texture.

    Like patches are stacked into groups, transformed, shrunk, and averaged back into place. A first pass thresholds.
    Its result is the pilot of a second, which finds new groups and applies Wiener's filter. An image has patches of
    8 × 8 and a volume of 4 × 4 × 4. Up to four channels are colours, and share the groups of their mean.

    Examples:
        >>> from torchft import Grid
        >>> stripes = torch.sin(torch.arange(48.0) / 2).expand(48, 48)
        >>> y = stripes + 0.2 * torch.randn(48, 48, generator=torch.Generator().manual_seed(0))
        >>> bool((BM3D()(y, 0.2, Grid((48, 48))) - stripes).std() < 0.05)
        True
    """

    _is_local = True

    def candidates(self, problem: Problem) -> list[Candidate]:
        copies, noise, shape = problem.copies, problem.noise, problem.neighbors.shape
        shape = None if shape is None else tuple([size for size in shape if size > 1])
        is_large = problem.neighbors.is_modelled and problem.neighbors.size > _LARGE
        strides = STRIDE, _WIDE_STRIDE if is_large else STRIDE
        if problem.neighbors.is_modelled or not 1 < copies.shape[3] <= MOST_COLOURS:
            return [Candidate(_two_passes(copies, noise, shape, problem.is_rotated, strides))]
        opponent = cosine_matrix(copies.shape[3], copies)  # orthonormal, and its first row is constant
        noise = noise._replace(variance=noise.variance @ opponent.mT.square())
        return [Candidate(_two_passes(copies @ opponent.mT, noise, shape, True, strides) @ opponent)]


def suits(shape: tuple[int, ...] | None) -> bool:
    return shape is not None and len(shape) in (2, 3) and sorted(shape)[-2] >= 8


def _two_passes(
    copies: Tensor,
    noise: NoiseField,
    shape: tuple[int, ...] | None,
    first_channel_leads: bool,
    strides: tuple[int, int],
) -> Tensor:
    """For ``copies (copies, batch, n, channels)``, which all take the groups of the first."""
    if shape is None or not suits(shape):
        raise ValueError("BM3D needs a Grid of two or three axes, of which two have at least 8 samples")
    count, batch, _, channels = copies.shape
    passes = [patches_of(shape, copies.dtype, copies.device, stride) for stride in strides]
    images = passes[0].as_images(copies)
    variance = passes[0].as_images(noise.variance.expand(count, -1, -1, -1))
    sharing = count * (channels if first_channel_leads else 1)

    pilot = None
    for step, (patches, threshold) in enumerate(zip(passes, (_THRESHOLD, _WIENER), strict=True)):
        searched = (images if pilot is None else pilot)[::sharing].detach()
        members = min(_MEMBERS[step], patches.most_members)
        groups = match_patches(searched, patches.corners, patches.side, patches.stride, patches.window, members)
        levels = patches.group_variance(variance, groups)
        powers = _powers(noise, patches, step)
        if pilot is not None and first_channel_leads and noise.spectrum is None:
            is_led = torch.arange(len(powers), device=powers.device) % channels > 0
            powers = powers * (1 + (_LED - 1) * is_led)[:, None, None]
        if pilot is not None and noise.kurtosis is not None:
            powers = powers * (1 + _SKEWED * noise.kurtosis.clamp(max=1).view(-1, 1, 1))
        powers = powers.repeat_interleave(count, 0)
        settings = patches.bands, patches.bases[step], patches.taper, patches.side, threshold
        sums, weights = shrink_groups(images, pilot, levels, powers, groups, *settings)
        pilot = sums / weights
    assert pilot is not None
    return patches.from_images(pilot, (count, batch, channels))


def _powers(noise: NoiseField, patches: Patches, step: int) -> Tensor:
    """The noise's relative variance in each coefficient of a patch (Mäkinen, Azzari and Foi, 2020)."""
    powers = patches.in_patch_order(noise.power_of(*patches.filters(step)))
    if noise.spectrum is None:
        return powers[:, None].expand(-1, 2, -1)
    return torch.stack([factor * powers for factor in _CORRELATED], 1)
