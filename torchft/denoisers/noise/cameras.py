"""The noise in a colour photograph that a camera has developed and compressed.

That processing takes the fine grain and the colour's noise out of flat areas, and leaves them beside edges and in
texture. So the flat blocks show the noise's level, in their middle band, but not its spectrum. Their slow bands also
hold the scene's shading. The model is therefore white at that level, with only the colour's slow mottle above it.

The numbers were tuned on the scenes that `python -m bench cameras` does not hold out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

TAKEN = 0.04  # of the filters' strength: the noise beside edges, which the flat blocks do not show
_DIES = 8.0  # the least fall of a camera's noise, from the middle band to the fine one
_ROUNDED, _FAINT = 12.0, 15.0  # fine chrominance is empty under that many roundings, or that far under the luminance
_MOTTLE = 20.0  # its low band over its fine one
_RISES, _UNEVEN = 13.0, 8.0  # the rise toward the low band, and the unevenness, which together speak for a texture
_MODEST = 13.0  # grey levels of 8 bits: a louder middle band is taken for noise only if the spectrum levels off
_MARGIN = 2.4  # on the power, for what the camera has taken from the flat blocks
_MOST_MOTTLE = 4.0  # times the level
_LOUDEST = 3.0  # times the picture's floor. Gamma evens out the noise, so a brightness that is louder holds texture.


class Bands(NamedTuple):
    """The flat blocks' mean power ``(batch, channels)`` in three bands. The first channel is the luminance."""

    low: Tensor
    middle: Tensor
    fine: Tensor


def rounding_of(samples: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """The variance ``step² / 12`` of rounding, and the square of a grey level of 8 bits, both in those units.

    The step is the least difference between neighbours.
    """
    gaps = samples.diff(dim=2).abs().flatten(1, 2)
    steps = torch.where(gaps > 1e-5, gaps, torch.inf).amin(1).nan_to_num(posinf=0.0)
    levels = torch.maximum(steps, (samples.amax((1, 2)) - samples.amin((1, 2))) / 255)
    return (steps / units[:, 0]).square().mean(1) / 12, (levels / units[:, 0]).square().mean(1)


def is_developed(bands: Bands, rounding: Tensor) -> Tensor:
    """A camera leaves no fine grain in the chrominance, where later noise would show, but much slow mottle."""
    chroma = bands.fine[:, 1:].mean(1)
    is_empty = (chroma < _ROUNDED * rounding) | (_FAINT * chroma < bands.fine[:, 0])
    is_mottled = bands.low[:, 1:].mean(1) > _MOTTLE * chroma
    return is_empty & is_mottled & (bands.middle[:, 0] > _DIES * bands.fine[:, 0])


def is_noise(bands: Bands, unevenness: Tensor, is_level: Tensor, grey_level: Tensor) -> Tensor:
    """Whether the middle band of a developed picture is noise, and no texture that covers all of it."""
    is_modest = bands.middle[:, 0] < _MODEST**2 * grey_level
    is_everywhere = (bands.low[:, 0] < _RISES * bands.middle[:, 0]) | (unevenness < _UNEVEN)
    return is_level | (is_modest & is_everywhere)


def strength_of(measured: Tensor, middle: Tensor) -> Tensor:
    """The power that suits the filters, from the flat blocks' ``(batch, coefficients, channels)`` and its middle."""
    level = middle[:, None, :1]
    chrominance = measured[..., 1:].clamp(level, _MOST_MOTTLE * level)
    return _MARGIN * torch.cat([level.expand_as(measured[..., :1]), chrominance], 2)


def levels_of(measured: Tensor, floor: Tensor) -> Tensor:
    return torch.minimum(measured, _LOUDEST * floor)
