"""Fields whose means are no means: angles that wrap around, and a few codes."""

import math
import warnings

import torch
from torch import Tensor

from torchft.cli.signals import Loaded
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.ops.neighbors import nearest_among

_PERIODS = {360.0: "360", 2 * math.pi: "6.283185"}
_MOST_CODES = 8
_WRAPS = (
    "{name!r} seems to wrap around, as an angle does, so it is left as it is; to denoise it, give --period {period}"
)
_CODES = "{name!r} holds only {count} whole numbers, which may be codes, so it is left as it is; --field {name} insists"


def sort_out(loaded: Loaded, period: float | None, are_chosen: bool, are_counts: bool = False) -> list[float | None]:
    """Sets aside the signals that denoising would spoil, and gives the period of each of the others."""
    if period is not None and not 0 < period < math.inf:
        raise ValueError(f"--period must be positive, got {period}")
    periods: list[float | None] = []
    for name, values in list(loaded.signals.items()):
        known = values[~values.isnan()]
        if loaded.positions or not len(known) or (are_counts and period is None):
            periods.append(None)
        elif period is not None and (are_chosen or len(loaded.signals) == 1 or _fills_a_turn(known, period)):
            periods.append(period)
        elif turn := next((turn for turn in _PERIODS if _wraps(values, known, loaded.domain, turn)), None):
            _set_aside(loaded, name, "wraps around", _WRAPS.format(name=name, period=_PERIODS[turn]))
        elif not are_chosen and loaded.is_table and (count := _codes(known)):
            _set_aside(loaded, name, "a few codes", _CODES.format(name=name, count=count))
        else:
            periods.append(None)
    return periods


def _set_aside(loaded: Loaded, name: str, reason: str, message: str) -> None:
    del loaded.signals[name]
    loaded.summary.setdefault("left_alone", {})[name] = reason
    warnings.warn(message, stacklevel=2)


def _codes(known: Tensor) -> int:
    """How many there are; or 0, if these are readings."""
    if bool((known != known.round()).any()):
        return 0
    count = len(known.unique())
    return count if 1 < count <= _MOST_CODES and len(known) >= 4 * count else 0


def _fills_a_turn(known: Tensor, period: float) -> bool:
    """Whether the values lie in one turn that starts at zero or is centred there, and span over half of it."""
    least, greatest = (float(end) / period for end in known.aminmax())
    is_inside = (least >= 0 and greatest <= 1.001) or (least >= -0.501 and greatest <= 0.501)
    return is_inside and greatest - least > 0.5


def _wraps(values: Tensor, known: Tensor, domain: Domain, period: float) -> bool:
    """Whether neighbours lie at the two ends of a turn, where on a circle they would be as close as the others."""
    if not _fills_a_turn(known, period) or domain.points is None:
        return False
    if isinstance(domain, Grid):
        steps = torch.cat([values.diff(dim=axis).flatten() for axis in range(len(domain.shape))])
    elif domain.points.shape[1] == 1:
        steps = known.diff() if values.ndim == 1 else values.diff(dim=0)
    else:
        steps = values[:, None] - values[nearest_among(domain.points, domain.points, min(4, len(domain)))]
    steps = steps.nan_to_num(0.0).abs() / period
    return bool((steps > 0.85).any()) and 2 * int((steps > 0.75).sum()) > int(((steps - 0.5).abs() <= 0.25).sum())
