"""``ft.Noise``, and the reading of any noise that a user gives."""

import math
import warnings
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchft._checks import as_floating, require
from torchft._runtime.modes import is_compiling
from torchft._types import Array
from torchft.denoisers.noise.correlated import coloured
from torchft.domains.holder import Number, value_of
from torchft.domains.signals import Form, Space

KINDS = "white", "varying", "shot", "correlated", "camera"
TWO_READINGS = (
    "noise has {count} values, and there are as many signals as channels: it is read as one for each channel; "
    "give it the shape {each_signal} for one to each signal, or {each_channel} for one to each channel"
)


class Colour(NamedTuple):
    """The ``spectrum`` of noise on a grid of that ``shape``, or on slots, in which a series' points have ``places``."""

    spectrum: Tensor
    shape: tuple[int, ...]
    places: Tensor | None


class Part(NamedTuple):
    """The noise on one shape, whose ``deviation (batch, n, channels)`` is zero in areas that hold none."""

    deviation: Tensor
    kind: str
    is_correlated: list[bool]  # of each signal
    colour: Colour | None

    def level(self) -> Tensor:
        """The root mean square ``(batch, 1, channels)``, over the samples that hold noise."""
        count = (self.deviation > 0).sum(1, keepdim=True).clamp(min=1)
        return (self.deviation.double().norm(dim=1, keepdim=True) / count.sqrt()).to(self.deviation.dtype)

    def drawn(self, as_signs: bool) -> Tensor:
        batch, size, channels = self.deviation.shape
        size = size if self.colour is None else torch.Size(self.colour.shape).numel()
        white = self.deviation.new_empty(1, batch, size, channels)
        white = 2 * white.random_(2) - 1 if as_signs else white.normal_()
        if self.colour is None:
            return self.deviation * white[0]
        spectrum, shape, places = self.colour
        draw = coloured(white, spectrum, shape)[0]
        return self.deviation * (draw if places is None else draw[:, places])


class Noise:
    """The noise that ``ft.estimate_noise`` has measured. It serves wherever a level does.

    ``ft.denoise`` then takes its deviation, and whether it is correlated. It reads the spectrum from the signal.

    Args:
        parts: What was found on each shape.
        layout: The signal's space, its form as it came, and its flat shape.

    Attributes:
        sigma: The deviation, which broadcasts to the signal. One that varies is zero in flat areas, which hold none.
        kind: ``"white"``; ``"varying"`` with the place or the value; ``"shot"``, of few photons; ``"correlated"``; or
            ``"camera"``, in a developed photograph. Among several signals or channels, the last of these that occurs.

    Examples:
        >>> from torchft import Grid, estimate_noise
        >>> estimate_noise(torch.randn(8, 500, 2), Grid(500)).draw().shape
        torch.Size([8, 500, 2])
    """

    def __init__(self, parts: list[Part], layout: tuple[Space, Form, torch.Size]) -> None:
        self._on_shapes = parts
        self._signal = space, form, shape = layout
        self._is_bare = form.bare
        self.kind = max((part.kind for part in parts), key=KINDS.index)
        if self.kind == "white" and len(parts) == 1:
            level = parts[0].level().reshape(*shape[:-2], 1, -1)
            self.sigma = Space((1,) * len(space.shape)).write(level, form._replace(in_other_shape=False))
        else:
            self.sigma = self._as_signal([part.level() if part.kind == "white" else part.deviation for part in parts])

    def __repr__(self) -> str:
        return f"Noise(kind={self.kind!r}, sigma={self.sigma!r})"

    def draw(self) -> Tensor:
        """Fresh Gaussian noise of this size and spectrum, shaped like the signal. It is zero in flat areas."""
        return self._as_signal([part.drawn(as_signs=False) for part in self._on_shapes])

    def _as_signal(self, parts: list[Tensor]) -> Tensor:
        space, form, shape = self._signal
        whole = [own.expand_as(part.deviation) for own, part in zip(parts, self._on_shapes, strict=True)]
        return space.write(torch.cat(whole, 1).reshape(shape), form)


Level: TypeAlias = Array | Number | Noise
"""The noise's deviation: numbers, an ``ft.nn.Positive``, or an ``ft.Noise``."""


def read_sigma(sigma: Level, space: Space, flat: Tensor, form: Form) -> Tensor:
    """A deviation that broadcasts to the signal as it came, as ``(batch, n or 1, channels)``."""
    sigma = sigma.sigma if isinstance(sigma, Noise) else value_of(sigma)
    count = math.prod(flat.shape[:-2])
    if isinstance(sigma, int | float):
        if not 0 <= sigma < float("inf"):
            raise ValueError(f"sigma must be finite and not negative, got {sigma}")
        return flat.new_full((count, 1, flat.shape[-1]), sigma)

    given = as_floating(sigma, "sigma").to(flat)
    require((given >= 0) & given.isfinite(), "sigma must be finite and not negative")
    axes = space.as_in(form).shape
    full = (*flat.shape[:-2], *axes, flat.shape[-1])
    wide = given[..., None] if form.bare else given
    if not broadcasts(wide.shape, full):
        raise ValueError(f"sigma must broadcast to y, of shape {full[: -1 if form.bare else None]}; got {given.shape}")
    if all(size == 1 for size in wide.shape[-len(axes) - 1 : -1]):
        return wide.expand(*flat.shape[:-2], *[1] * len(axes), full[-1]).reshape(count, 1, full[-1])
    return wide.expand(full).reshape(count, *flat.shape[-2:])


def read_noise(noise: Tensor, space: Space, flat: Tensor, form: Form, is_stack: bool) -> Tensor:
    """The same for ``ft.denoise``, where a shape that gives each signal, or each cloud, one value is read so."""
    lead, channels = flat.shape[:-2], flat.shape[-1]
    each, each_cloud = (*lead, channels), (*lead, *space.shape[:-1], channels)
    full = space.shape if form.bare else (*lead, *space.shape, channels)
    if broadcasts(noise.shape, each):
        if lead and noise.ndim == 1 and 1 < (count := len(noise)) == lead[-1] and not is_compiling():
            shapes = {"each_signal": (count, 1), "each_channel": (1, count)}
            warnings.warn(TWO_READINGS.format(count=count, **shapes), stacklevel=2)
        return noise.expand(each).reshape(math.prod(lead), 1, channels)
    if is_stack and broadcasts(noise.shape, each_cloud):
        noise = noise.expand(each_cloud)[..., None, :]
        noise = noise[..., 0] if form.bare else noise
    elif noise.ndim <= len(space.shape) - form.bare or not broadcasts(noise.shape, full):
        raise ValueError(
            f"noise must broadcast to one value for each signal, shape {each}, or have the signal's shape, {full}"
        )
    return read_sigma(noise, space, flat, form._replace(in_other_shape=False))


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and not [size for size, wanted in pairs if size not in (1, wanted)]
