"""Pictures of a signal before and after a change, on one scale, beside what was removed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchft.domains.base import Domain
from torchft.plot.figures import as_columns, new_figure, set_title, signal, times_of, value_range

Pairs = Mapping[str, tuple[Tensor, Tensor]]
_PANEL = 3.8  # inches
_MOST_SERIES = 10


def _show_removed(ax: Any, removed: np.ndarray, domain: Domain, title: str, style: dict[str, Any]) -> None:
    """On a scale that is even about zero, and that a few outliers do not set."""
    sizes = np.abs(removed[np.isfinite(removed)])
    reach = float(np.quantile(sizes, 0.995) or sizes.max()) if len(sizes) else 0
    limits = (-reach, reach) if reach else (-1.0, 1.0)
    settings: dict[str, Any] = style | {"cmap": "RdBu_r", "levels": 0, "limits": limits}
    signal(removed.reshape(*domain.shape, 1), domain, title=title, ax=ax, **settings)


def of_fields(pairs: Pairs, domain: Domain, verb: str, **style: Any) -> Figure:
    """A row of three panels for each pair. What was removed from colours is their mean."""
    figure = new_figure(3 * _PANEL, len(pairs) * (_PANEL + 0.2))
    for row, (name, pair) in zip(figure.subplots(len(pairs), 3, squeeze=False), pairs.items(), strict=True):
        before, after = (as_columns(values, domain) for values in pair)
        limits = value_range(before, after)
        signal(pair[0], domain, title=name, ax=row[0], limits=limits, **style)
        signal(pair[1], domain, title=f"{name}, {verb}", ax=row[1], limits=limits, **style)
        _show_removed(row[2], (before - after).mean(1), domain, "removed", style)
    return figure


def of_shapes(domain: Domain, points: Tensor, verb: str, **style: Any) -> Figure:
    """The shape before and after, and how far each point moved."""
    figure = new_figure(3 * _PANEL, _PANEL + 0.2)
    moved = domain.with_points(points)
    first, second, third = figure.subplots(1, 3)
    signal(None, domain, title="input", ax=first, **style)
    signal(None, moved, title=verb, ax=second, **style)
    distances = (points - domain.points).norm(dim=1)
    style |= {"cmap": "magma", "levels": 0}
    signal(distances, moved, title="removed: distance moved", ax=third, **style)
    return figure


def of_series(pairs: Pairs, domain: Domain, verb: str, groups: Sequence[np.ndarray] | None) -> Figure:
    """Each result over its input, with what was removed underneath. ``groups`` are the rows of each series."""
    figure = new_figure(9, 3.8 * len(pairs))
    rows = figure.subplots(2 * len(pairs), 1, sharex=True, height_ratios=[3, 1] * len(pairs)).reshape(-1, 2)
    for (upper, lower), (name, pair) in zip(rows, pairs.items(), strict=True):
        times = times_of(domain, lower)
        (before, after) = (as_columns(values, domain)[:, 0] for values in pair)
        for place, own in enumerate((groups or [np.arange(len(times))])[:_MOST_SERIES]):
            own = own[np.argsort(times[own], kind="stable")]
            upper.plot(times[own], before[own], color="0.7", linewidth=0.7, label=None if place else "input")
            upper.plot(times[own], after[own], color=f"C{place}", linewidth=1.1, label=None if place else verb)
            lower.plot(times[own], (before - after)[own], color=f"C{place}", linewidth=0.6)
        set_title(upper, name)
        upper.legend(loc="upper right", fontsize="small")
        lower.set_ylabel("removed")
    return figure
