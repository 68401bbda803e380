"""``torchft denoise`` and ``torchft inpaint``, for one input. Each returns its summary."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchft._progress import each
from torchft.cli import groups, signals, special
from torchft.cli.groups import Part
from torchft.cli.jobs import Job
from torchft.cli.results import Summary, finish
from torchft.cli.signals import Loaded, Signals
from torchft.denoisers import api
from torchft.denoisers.inpaint import inpaint as inpaint_signal
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud

_FEW = 100  # samples, up to which the denoiser warns by itself if it changes little
_BATCH = 1 << 21  # values of a run of frames that are denoised at once


def _stacked(job: Job, loaded: Loaded) -> Tensor:
    job.step("computing")
    x = signals.stacked(loaded.signals, len(loaded.domain.shape))
    if x.isinf().any():
        raise ValueError("the signal holds an infinite value; correct it, or name it as missing (--missing)")
    if x.isnan().all():
        raise ValueError("the signal has no known value")
    return x


def _results(loaded: Loaded, out: Tensor, nodata: bool) -> Signals:
    """The signals again, with NaN in the cells that stay as the file has them."""
    results = signals.unstacked(out, loaded.signals, len(loaded.domain.shape))
    for name, result in results.items():
        if (result.isinf() | (result.isnan() & ~loaded.signals[name].isnan())).any():
            raise ValueError(f"{name!r} is too large to compute with; name its extreme values as missing (--missing)")
    return {name: result.masked_fill(loaded.held(name, nodata), torch.nan) for name, result in results.items()}


def _require_one_series(loaded: Loaded, part: Part, x: Tensor, noise: float | None) -> None:
    if not isinstance(part.domain, PointCloud) or part.domain.points.shape[1] > 1:
        return
    times = part.domain.points[:, 0].numpy(force=True)
    if len(set(times.tolist())) == len(times):
        return
    if any(groups.differ_at_one_time(times, column, noise) for column in x.mT.numpy(force=True)):
        raise ValueError(
            f"rows with the same {' and '.join(loaded.summary['coordinates'])} differ far beyond the noise, so they "
            "are no single series; name the column that tells them apart with --by, or the whole time with "
            "--coordinates. To average them all the same, give --by none"
        )


def _denoised(
    x: Tensor, domain: Domain, as_frames: bool, periods: list[float | None], options: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """The result, and its rank, freedom, noise and outliers ``(4, channels)``. A channel with no value stays so."""
    out = x.clone()
    figures = x.new_full((4, x.shape[-1]), torch.nan, dtype=torch.float64)
    by_period: dict[float | None, list[int]] = {}
    for channel in (~x.isnan()).flatten(0, -2).any(0).nonzero()[:, 0].tolist():
        by_period.setdefault(periods[channel % len(periods)], []).append(channel)

    def run(channels: list[int]) -> None:
        period = periods[channels[0] % len(periods)]
        signal = x[..., channels].movedim(-1, 0)[..., None] if as_frames else x[..., channels]
        mask = ~signal.isnan() if signal.isnan().any() else None
        result, choice = api.denoise(signal, domain, mask, return_choice=True, period=period, **options)
        out[..., channels] = result[..., 0].movedim(0, -1) if as_frames else result
        figures[:, channels] = torch.stack([part.double().flatten() for part in (*choice, choice.outliers)])

    size = max(1, _BATCH // len(domain)) if as_frames else x.shape[-1]
    each(run, [used[start : start + size] for used in by_period.values() for start in range(0, len(used), size)])
    return out, figures


def denoise(job: Job, options: dict[str, Any], period: float | None = None) -> Summary:
    is_automatic = options["method"] == "auto" and options["rank"] is None
    loaded = signals.read(job, restoring=True, over_time=is_automatic)
    periods = special.sort_out(loaded, period, are_chosen=bool(job.selection.field))
    if not loaded.signals:
        return finish(job, loaded, {}, "denoised") | {"signals": {}}
    x = _stacked(job, loaded)
    parts = loaded.parts(jointly=True)
    for part in parts if job.selection.by != ["none"] else ():
        _require_one_series(loaded, part, part.take(x), options["noise"])
    out = x.clone()
    widths = [values.numel() // len(loaded.domain) for values in loaded.signals.values()]
    by_channel = [own for own, width in zip(periods, widths, strict=True) for _ in range(width)]

    def run(part: Part) -> Tensor:
        result, figures = _denoised(part.take(x), part.domain, loaded.has_frames, by_channel, options)
        part.put(out, result)
        return figures.unflatten(1, (-1, x.shape[-1]))

    figures = torch.cat(each(run, parts), 1).split(widths, 2)
    results = _results(loaded, out, nodata=True)
    described = {
        name: _described(loaded.signals[name], results[name], own.flatten(1))
        for name, own in zip(results, figures, strict=True)
    }
    is_measured = options["noise"] is None and is_automatic and len(loaded.domain) > _FEW
    if is_measured and not any(own["change"] > 0 for own in described.values()):
        warnings.warn(
            "no noise was found, so the values stay as they are; if there is some, give --noise", stacklevel=2
        )
    return finish(job, loaded, results, "denoised") | {"signals": described}


def _described(before: Tensor, after: Tensor, figures: Tensor) -> Summary:
    rank, freedom, noise = figures[:3].nanmedian(1).values.tolist()
    change = float((after.double() - before).square().nanmean().sqrt())
    described = {"noise": noise, "change": change, "filled": int((before.isnan() & ~after.isnan()).sum())}
    if outliers := int(figures[3].nansum()):
        described["outliers"] = outliers
    if rank > 0:
        described["rank"] = int(rank)
    elif freedom > 0:
        described["freedom"] = round(freedom, 1)
    return described


def _marked(job: Job, path: Path, domain: Domain) -> Tensor:
    fields = {name: values for name, values in signals.read_values(job, path).fields.items() if name != "alpha"}
    values = fields.get("mask", next(iter(fields.values())) if len(fields) == 1 else None)
    if values is None or values.shape[: len(domain.shape)] != domain.shape:
        raise ValueError(f"{path} must hold one field, or one named 'mask', of shape {domain.shape}")
    threshold = 0.5 if "image" in fields else 0  # JPEG blurs a mask
    marked = abs(values.astype(float).reshape(*domain.shape, -1)) > threshold
    return torch.from_numpy(marked.any(-1, keepdims=True)).to(domain.device)


def filled(loaded: Loaded, x: Tensor) -> Tensor:
    """``x (*domain_shape, channels)`` with its NaN filled in, group by group. A channel with no value stays so."""
    out = x.clone()

    def run(part: Part) -> None:
        own = part.take(x).clone()
        if (used := (~own.isnan()).flatten(0, -2).any(0)).any():
            own[..., used] = inpaint_signal(own[..., used], part.domain, ~own[..., used].isnan())
            part.put(out, own)

    each(run, loaded.parts())
    return out


def inpaint(job: Job, mask: Path | None, holes: Path | None) -> Summary:
    loaded = signals.read(job, restoring=True)
    if not loaded.signals:
        return finish(job, loaded, {}, "filled") | {"signals": [], "filled": 0}
    x = _stacked(job, loaded)
    if mask is not None:
        x = x.masked_fill(~_marked(job, mask, loaded.domain), torch.nan)
    if holes is not None:
        x = x.masked_fill(_marked(job, holes, loaded.domain), torch.nan)
    if x.isnan().all():
        raise ValueError("the mask marks no value as known")
    loaded.signals = signals.unstacked(x, loaded.signals, len(loaded.domain.shape))
    results = _results(loaded, filled(loaded, x), nodata=False)
    count = sum(int((loaded.signals[name].isnan() & ~result.isnan()).sum()) for name, result in results.items())
    return finish(job, loaded, results, "filled") | {"signals": list(results), "filled": count}
