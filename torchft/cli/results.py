"""The last steps of a command: writing its result, and drawing it."""

from typing import Any

import torch
from torch import Tensor

from torchft.cli.jobs import Job, save_picture
from torchft.cli.signals import Loaded, Signals
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import COLOURS

Summary = dict[str, Any]
MOST_PANELS = 12
_MOST_COMPARED = 4


def _drawable(signals: Signals, domain: Domain) -> Signals:
    """Red, green and blue become one colour. Of any other signal with several channels, the first is drawn."""
    shown = {}
    is_series = _is_series(domain)
    if not is_series and all(name in signals for name in COLOURS[:3]):
        shown["colour"] = torch.stack([signals[name] for name in COLOURS[:3]], -1)
        signals = {name: values for name, values in signals.items() if name not in COLOURS[:3]}
    for name, values in signals.items():
        values = values.reshape(*domain.shape, -1)
        is_colour = isinstance(domain, Grid) and not is_series and values.shape[-1] == 3
        shown[name if is_colour or values.shape[-1] == 1 else f"{name} (first channel)"] = (
            values if is_colour else values[..., :1]
        )
    return shown


def _is_series(domain: Domain) -> bool:
    return len(domain.shape) == 1 and (domain.points is None or domain.points.shape[1] == 1)


def _style(job: Job, domain: Domain, **options: Any) -> dict[str, Any]:
    cmap = options.get("cmap") or ("gray" if isinstance(domain, Grid) else "viridis")
    return options | {"cmap": cmap, "view": job.view, "up": job.up}


def draw(job: Job, signals: Signals, domain: Domain, **options: Any) -> None:
    """A panel for each signal, or the bare shape if there is none."""
    if job.plot is None:
        return
    from torchft.plot import panels

    job.step("drawing")
    shown: dict[str, Tensor | None] = dict(list(_drawable(signals, domain).items())[:MOST_PANELS])
    save_picture(job.plot, panels(shown or {job.input.name: None}, domain, **_style(job, domain, **options)))


def _draw_change(job: Job, loaded: Loaded, results: Signals, verb: str) -> None:
    from torchft.plot import comparison

    assert job.plot is not None
    domain = loaded.domain
    style = _style(job, loaded.domain)
    if loaded.positions:
        return save_picture(job.plot, comparison.of_shapes(domain, results["positions"], verb, **style))
    before = _drawable(loaded.signals, domain)
    after = _drawable(results, domain)
    if verb == "transformed" or before.keys() != after.keys():  # its values are of another kind
        return draw(job, before | {f"{name}, {verb}": values for name, values in after.items()}, domain)
    pairs = {name: (before[name], after[name]) for name in list(before)[:_MOST_COMPARED]}
    if _is_series(domain):
        groups = None if loaded.groups is None else loaded.groups.rows()
        return save_picture(job.plot, comparison.of_series(pairs, domain, verb, groups))
    save_picture(job.plot, comparison.of_fields(pairs, domain, verb, **style))


def finish(job: Job, loaded: Loaded, results: Signals, verb: str, are_rates: bool = False) -> Summary:
    """Restored values keep their type and about their digits, unless they ``are_rates`` of an array's whole counts."""
    job.step("writing")
    if job.output is not None:
        arrays = {name: values.numpy(force=True) for name, values in results.items()}
        loaded.write(job.output, arrays, verb not in ("denoised", "filled") or (are_rates and not loaded.is_table))
    if job.plot is not None and results:
        job.step("drawing")
        _draw_change(job, loaded, results, verb)
    elif job.plot is not None:
        draw(job, {}, loaded.domain)
    return {"points": len(loaded.domain), **loaded.summary}
