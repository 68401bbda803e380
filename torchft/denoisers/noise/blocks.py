"""Correlated noise on an image or a volume, measured in the cosines of its flattest blocks.

A camera or a microscope blurs noise that was white at its sensor. So the noise's power is level at low frequencies and
dies away at the finest, whereas that of a texture rises toward the low ones, and under white noise is level at the top.
Noise is also everywhere, and as even from block to block as chance allows, where a texture comes and goes.

The numbers here were tuned on the cameras' scenes that `python -m bench cameras` does not hold out, and on photographs
with white noise (`python -m bench photographs`).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import is_known_everywhere
from torchft._runtime.cache import per_shape
from torchft._runtime.copies import uploaded
from torchft.denoisers.noise import cameras
from torchft.denoisers.noise.field import MOST_COLOURS, TINY
from torchft.linalg.basics import cosine_matrix, median, quantiles

_SIDES = {2: 16, 3: 8}  # of a block, by the number of axes that it spans
_MOST_BLOCKS = 1024
_LEAST_BLOCKS = 16
_FLAT, _NEAR = 0.1, 2.0  # a block is flat if it is within that factor of that quantile of loudness
_BLOCKS_IN_A_BIN, _MOST_BINS = 100, 8  # of brightness
_MARGIN = 1.25  # on the power, since BM3D gains from a little more than the truth
_LOUDEST = 20.0  # times the picture's floor: a brightness that is louder still holds nothing but texture
_STEEPEST = (1.2, 3.0)  # exponents of the power's rise toward low frequencies, in luminance and in chrominance
# Bands, as shares of the highest frequency along an axis.
_LOW, _MIDDLE, _FINE = (0.11, 0.24), (0.3, 0.5), (0.75, 2.0)
_SLOW, _UPPER = (0.08, 0.5), (0.4, 0.8)
# The rise is the low band's power over the middle one's, and the fall is that over the fine one's.
_PLATEAU = (0.9, 3.5)  # the rise of noise. A texture has more; or less, if it is periodic.
_FALLS = ((1.4, 2.0), (1.55, 4.0), (3.5, 8.0))  # a typical block's loudness over a flat one's, and fall over rise
_SPREAD = 2.0  # the most that a grain's mean power in a band exceeds its median
_DOUBTS = (1.2, 1.7, 2.0)  # any of these leaves a doubt: less rise, less unevenness, or more fall over rise


def has_colours(x: Tensor) -> bool:
    return 1 < x.shape[2] <= MOST_COLOURS


def block_sizes(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Blocks span the two or three longest axes. None if too few would fit."""
    long = sorted(range(len(shape)), key=lambda axis: -shape[axis])[: 3 if sorted(shape)[-3:][0] >= 16 else 2]
    side = _SIDES[len(long)]
    if min(shape[axis] for axis in long) < 2 * side:
        side //= 2
    sizes = tuple(side if axis in long else 1 for axis in range(len(shape)))
    count = math.prod(
        max(0, (length - size) // max(1, size // 2) + 1) for length, size in zip(shape, sizes, strict=True)
    )
    return sizes if count >= _LEAST_BLOCKS else None


def _blocks(x: Tensor, shape: tuple[int, ...], sizes: tuple[int, ...]) -> Tensor:
    """``(batch, blocks, *sizes, channels)``, overlapping by half, or further apart where there would be too many."""
    steps = [max(1, size // 2) for size in sizes]

    def count(axis: int) -> int:
        return (shape[axis] - sizes[axis]) // steps[axis] + 1

    while math.prod(map(count, range(len(shape)))) > _MOST_BLOCKS:
        steps[max(range(len(shape)), key=count)] += 1
    blocks = x.unflatten(1, shape)
    for axis, (size, step) in enumerate(zip(sizes, steps, strict=True), 1):
        blocks = blocks.unfold(axis, size, step)
    return blocks.movedim(len(shape) + 1, -1).flatten(1, len(shape))


@per_shape
def _cosine_columns(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return cosine_matrix(size, torch.empty(0, dtype=dtype, device=device)).mT


def _cosines(blocks: Tensor) -> Tensor:
    for axis, size in enumerate(blocks.shape[2:-1], 2):
        blocks = (blocks.movedim(axis, -1) @ _cosine_columns(size, blocks.dtype, blocks.device)).movedim(-1, axis)
    return blocks


def mean_power(noise: Tensor, shape: tuple[int, ...], sizes: tuple[int, ...]) -> Tensor:
    """The spectrum ``(batch, *sizes, channels)`` of noise without any signal."""
    return _cosines(_blocks(noise, shape, sizes)).square().mean(1)


class _Bands(NamedTuple):
    """Of a block's flat coefficients: the ``radius`` of each, and which lie on the black squares of a chessboard."""

    sizes: tuple[int, ...]
    radius: Tensor
    is_black: Tensor

    @staticmethod
    @per_shape
    def of(sizes: tuple[int, ...], device: torch.device) -> "_Bands":
        places = torch.cartesian_prod(*(torch.arange(size, device=device) for size in sizes))
        shares = places / uploaded(sizes, device)
        return _Bands(sizes, shares.square().sum(1).sqrt(), places.sum(1) % 2 == 0)

    def mean(self, values: Tensor, band: tuple[float, float], on_black: bool | None = None) -> Tensor:
        """Over the coefficients of ``values (..., coefficients, channels)`` in a band, or in one half of it."""
        return _band_weights(self.sizes, band, on_black, values.dtype, values.device) @ values


@per_shape
def _band_weights(
    sizes: tuple[int, ...], band: tuple[float, float], on_black: bool | None, dtype: torch.dtype, device: torch.device
) -> Tensor:
    bands = _Bands.of(sizes, device)
    inside = (bands.radius >= band[0]) & (bands.radius < band[1])
    weights = (inside if on_black is None else inside & (bands.is_black == on_black)).to(dtype)
    return weights / weights.sum().clamp(min=1)


class Measured(NamedTuple):
    """Correlated noise on the components ``(x / units) @ axes`` of a signal.

    Its variance follows the first of them: ``levels (batch, bins)`` are the factors at those ``brightnesses``.
    """

    units: Tensor  # (batch, 1, channels)
    axes: Tensor  # (channels, channels), orthonormal
    power: Tensor  # (batch, *sizes, channels)
    strength: Tensor  # the power that suits the filters
    brightnesses: Tensor
    levels: Tensor
    is_noise: Tensor  # (batch,): whether the cues say that it is noise, and correlated
    may_be_noise: Tensor  # (batch,): whether they leave that open
    most: Tensor  # (batch, 1, channels): the mean variance, if that grain is noise
    is_developed: Tensor | None = None  # (batch,): whether it is a camera's, if it has colours

    def level_at(self, brightness: Tensor) -> Tensor:
        """The factor on the variance where the first component has that local mean ``(batch, n)``."""
        return _interpolated(brightness, self.brightnesses, self.levels)


def _quantiles(values: Tensor, valid: Tensor, *shares: float) -> list[Tensor]:
    """Along the last axis, among the valid values."""
    return [found.nan_to_num(1.0) for found in quantiles(values.where(valid, torch.nan), shares, -1)]


def measure(x: Tensor, known: Tensor, shape: tuple[int, ...], sizes: tuple[int, ...]) -> Measured:
    channels = x.shape[2]
    is_coloured = has_colours(x)
    bands = _Bands.of(sizes, x.device)
    blocks = _blocks(x, shape, sizes)
    coefficients = _cosines(blocks).flatten(2, -2)

    # Holes, clipped areas and frames hold no noise.
    samples = blocks.detach().flatten(2, -2)
    is_clipped = (samples == samples.amin((1, 2), keepdim=True)) | (samples == samples.amax((1, 2), keepdim=True))
    is_lost = is_clipped.all(3)
    if not is_known_everywhere(known):
        is_lost = is_lost | ~_blocks(known, shape, sizes).flatten(2, -2).all(3)
    valid = (is_lost.sum(2) <= samples.shape[2] // 10) & (samples != samples[:, :, :1]).flatten(2).any(2)

    def typical(energies: Tensor) -> Tensor:
        shown = valid.view(*valid.shape, *[1] * (energies.ndim - 2))
        return median(energies.where(shown, torch.nan), 1, keepdim=True).nan_to_num(1.0) + TINY

    # Colours share their fine noise, so in units of that, the opponent colours hold little of it.
    units = typical(bands.mean(coefficients.square(), _UPPER)).sqrt()
    units = torch.maximum(units, 1e-3 * units.amax(2, keepdim=True))
    axes = (
        _cosine_columns(channels, x.dtype, x.device)
        if is_coloured
        else torch.eye(channels, dtype=x.dtype, device=x.device)
    )
    coefficients = (coefficients / units[:, None]) @ axes
    brightness = coefficients[:, :, 0, 0] / math.prod(sizes) ** 0.5
    energies = coefficients.square()
    leading = slice(1 if is_coloured else channels)  # JPEG empties the chrominance of some blocks, flat or not

    # The upper band shows the noise even under some texture, so it tells how the level follows the brightness.
    upper = bands.mean(energies[..., leading] / typical(energies[..., leading]), _UPPER).mean(2)
    brightnesses, levels, floor = _by_brightness(brightness, upper, valid)
    standard = energies / _interpolated(brightness, brightnesses, levels)[:, :, None, None]

    # One half of the coefficients picks the blocks that the other measures, which leaves that measure unbiased.
    power = typical(standard)
    for _ in range(2):
        whitened = (standard[..., leading] / power[..., leading]).detach()
        halves = torch.stack([bands.mean(whitened, _SLOW, half) for half in (False, True)]).mean(3)
        is_flat = ((halves <= _NEAR * _quantiles(halves, valid, _FLAT)[0]) & valid)[..., None]
        chosen = torch.where(bands.is_black, is_flat[0], is_flat[1])[..., None]
        power = _mean_without_edges(standard, chosen)

    loudness = bands.mean(whitened, _SLOW).mean(2)
    unevenness = torch.div(*_quantiles(loudness, valid, 0.4, 0.05))[:, 0]
    flat = power[:, 0]
    means = cameras.Bands(*(bands.mean(flat.detach(), band) for band in (_LOW, _MIDDLE, _FINE)))
    is_level, is_noise, may_be_noise = _judged(means, unevenness)
    may_be_noise = may_be_noise & _is_spread(flat.detach()[..., 0], bands)
    power = _levelled(flat, bands, is_coloured)
    strength = _MARGIN * power

    is_developed = None
    if is_coloured:
        rounding, grey_level = cameras.rounding_of(samples, units.detach())
        is_developed = cameras.is_developed(means, rounding)
        is_noise = is_noise | (is_developed & cameras.is_noise(means, unevenness, is_level, grey_level))
        may_be_noise = may_be_noise | is_developed
        developed = cameras.strength_of(flat, bands.mean(flat, _MIDDLE))
        strength = torch.where(is_developed[:, None, None], developed, strength)
        power = torch.where(is_developed[:, None, None], power + cameras.TAKEN * developed, power)
        levels = torch.where(is_developed[:, None], cameras.levels_of(levels, floor), levels)

    is_enough = valid.sum(1) >= _LEAST_BLOCKS
    verdicts = is_noise & is_enough, may_be_noise & is_enough
    most = power.mean(1, keepdim=True) @ axes.mT.square() * units.square() * levels.mean(1)[:, None, None]
    powers = power.unflatten(1, sizes), strength.unflatten(1, sizes)
    return Measured(units, axes, *powers, brightnesses, levels, *verdicts, most, is_developed)


def _mean_without_edges(energies: Tensor, chosen: Tensor) -> Tensor:
    """Over the chosen blocks. An edge has a few large squares, so each is cut at nine times the mean."""
    shares = chosen / chosen.sum(1, keepdim=True, dtype=energies.dtype).clamp(min=1)
    mean = (energies * shares).sum(1, keepdim=True)
    for _ in range(2):
        mean = (torch.minimum(energies, 9 * mean) * shares).sum(1, keepdim=True)
    return mean + TINY


def _levelled(power: Tensor, bands: _Bands, is_coloured: bool) -> Tensor:
    """Bounds the slow bands, where even a flat block holds some signal, by the middle one.

    A block's mean is all signal.
    """
    exponents = (_STEEPEST[0], *[_STEEPEST[is_coloured]] * (power.shape[2] - 1))
    is_slow, rises, beside_zero = _slow_bands(bands.sizes, exponents, power.dtype, power.device)
    middle = power.masked_fill(is_slow, 0).amax(1, keepdim=True)
    power = torch.minimum(power, middle * rises)
    return torch.cat([(beside_zero @ power)[:, None], power[:, 1:]], 1)


@per_shape
def _slow_bands(
    sizes: tuple[int, ...], exponents: tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Which coefficients lie under the middle band; how far they may rise; and the weights of a mean of the slowest."""
    radius = _Bands.of(sizes, device).radius
    slowest = radius[1:].min()
    ratios = _MIDDLE[0] / radius.clamp(min=slowest).clamp(max=_MIDDLE[0])
    beside_zero = (radius == slowest).to(dtype)
    rises = ratios[:, None] ** uploaded(exponents, device, dtype)
    return (radius < _MIDDLE[0])[:, None], rises, beside_zero / beside_zero.sum()


def _judged(means: cameras.Bands, unevenness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether the flat blocks' spectrum levels off, whether they surely hold correlated noise, and whether they may."""
    low, middle, fine = means
    rise = low[:, 0] / middle[:, 0]
    fall = middle[:, 0] / fine[:, 0]
    # The more even the blocks are, the less their spectrum needs to fall for a texture to be ruled out.
    is_level = (rise < _PLATEAU[1]) & (rise > _PLATEAU[0])
    most, least = uploaded(_FALLS, rise.device, rise.dtype).mT[..., None]
    is_noise = is_level & ((unevenness < most) & (fall > least * rise)).any(0)
    may_be_noise = (rise < _DOUBTS[0]) | (unevenness < _DOUBTS[1]) | (fall > _DOUBTS[2] * rise)
    return is_level, is_noise, may_be_noise


def _is_spread(power: Tensor, bands: _Bands) -> Tensor:
    """A grain has power in every direction, where stripes or straight edges have it in a few of the coefficients."""
    middle = power.masked_fill((bands.radius < _MIDDLE[0]) | (bands.radius > _MIDDLE[1]), torch.nan)
    return middle.nanmean(1) < _SPREAD * median(middle, 1)


def _by_brightness(brightness: Tensor, loudness: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The middle of each bin of brightness and its flat blocks' loudness, ``(batch, bins)``; and that over all bins."""
    bins = max(1, min(_MOST_BINS, brightness.shape[1] // _BLOCKS_IN_A_BIN))
    order = brightness.detach().masked_fill(~valid, torch.inf).argsort(1)
    ranks = torch.arange(brightness.shape[1] // bins * bins, device=valid.device)
    spread = order.gather(1, ranks * valid.sum(1, keepdim=True) // len(ranks))
    brightness, loudness = (part.gather(1, spread).unflatten(1, (bins, -1)) for part in (brightness, loudness))
    levels = loudness.quantile(0.15, 2) + TINY
    floor = quantiles(loudness.flatten(1), [0.15], 1)[0].nan_to_num(1.0) + TINY
    return brightness.mean(2), torch.minimum(levels, _LOUDEST * floor), floor


def _interpolated(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linearly between the ascending ``knots (batch, k)``, and level beyond them, at ``x (batch, n)``."""
    after = torch.searchsorted(knots.detach().cummax(1).values.contiguous(), x.detach().contiguous())
    before, after = (after - 1).clamp(min=0), after.clamp(max=knots.shape[1] - 1)
    start, end = knots.gather(1, before), knots.gather(1, after)
    shares = ((x - start) / (end - start).clamp(min=1e-6)).clamp(0, 1)
    return (1 - shares) * values.gather(1, before) + shares * values.gather(1, after)  # positive, if those are
