"""The frames of a scan, which are denoised together, as channels. What stays from one to the next is no noise."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchft.denoisers.noise.field import MOST_COLOURS
from torchft.denoisers.risk import estimate_noise
from torchft.domains.base import Domain

_BATCH = 1 << 22  # values of a run of frames, which bounds the memory
_FEWEST = 16  # frames that a run may have all the same


def runs(frames: list[int], domain: Domain) -> list[list[int]]:
    """Of about equal length, and none of only a few frames."""
    count = math.ceil(len(frames) / max(_FEWEST, _BATCH // len(domain)))
    return [frames[place * len(frames) // count : (place + 1) * len(frames) // count] for place in range(count)]


def options_for(x: Tensor, domain: Domain, options: dict[str, Any]) -> dict[str, Any]:
    """Adds what the difference of two frames of ``x (*domain_shape, frames)`` tells of the noise.

    Fine anatomy can pass for correlated noise, and up to four frames would be taken for colours that share theirs.
    """
    is_open = options["method"] == "auto" and options["rank"] is options["noise"] is options["correlated"] is None
    difference = (x[..., -1:] - x[..., -2:-1]) / 2**0.5
    if not is_open or options["counts"] or x.shape[-1] < 2 or not difference.nan_to_num(0.0).any():
        return options
    kind, level = _measured(difference, domain, None)
    is_correlated = kind == "correlated"
    if is_correlated or x.shape[-1] <= MOST_COLOURS:  # each reading holds some signal, so the lesser is the better
        options = options | {"noise": min(level, _measured(x[..., -1:], domain, is_correlated)[1])}
    return options | {"correlated": is_correlated}


def _measured(x: Tensor, domain: Domain, correlated: bool | None) -> tuple[str, float]:
    with warnings.catch_warnings(action="ignore"):  # they would speak of a signal that the user has not given
        noise = estimate_noise(x, domain, ~x.isnan() if x.isnan().any() else None, correlated=correlated)
    return noise.kind, float(
        torch.where(noise.sigma > 0, noise.sigma, torch.nan).square().nanmean().sqrt().nan_to_num()
    )
