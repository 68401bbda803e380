"""``torchft denoise`` and ``torchft inpaint``, for one input. Each returns its summary."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchft._progress import each
from torchft.cli import frames, groups, signals, special
from torchft.cli.groups import Part
from torchft.cli.jobs import Job
from torchft.cli.results import Summary, finish
from torchft.cli.signals import Loaded, Signals
from torchft.denoisers import api
from torchft.denoisers.inpaint import inpaint as inpaint_signal
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.io.formats import PICTURES, suffix_of

_FEW = 100  # samples, up to which the denoiser warns by itself if it changes little
_DIM = 10  # counts a pixel, under which rounding undoes much of the gain
_ROUNDED = "this picture stores whole numbers, so the rates of its few counts are rounded; write .npy to keep them"

Options = dict[str, Any]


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
    x: Tensor, second: Tensor | None, domain: Domain, as_frames: bool, periods: list[float | None], options: Options
) -> tuple[Tensor, Tensor]:
    """The result, and its rank, freedom, noise and outliers ``(4, channels)``. A channel with no value stays so."""
    out = x.clone()
    figures = x.new_full((4, x.shape[-1]), torch.nan, dtype=torch.float64)
    by_period: dict[float | None, list[int]] = {}
    for channel in (~x.isnan()).flatten(0, -2).any(0).nonzero()[:, 0].tolist():
        by_period.setdefault(periods[channel % len(periods)], []).append(channel)

    def run(channels: list[int]) -> None:
        period, signal = periods[channels[0] % len(periods)], x[..., channels]
        mask = ~signal.isnan() if signal.isnan().any() else None
        said: Options = options | {"period": period, "repeat": None if second is None else second[..., channels]}
        if as_frames and second is None and period is None:
            said = frames.options_for(signal, domain, said)
        out[..., channels], choice = api.denoise(signal, domain, mask, return_choice=True, **said)
        figures[:, channels] = torch.stack([part.double().flatten() for part in (*choice, choice.outliers)])

    each(run, [own for used in by_period.values() for own in (frames.runs(used, domain) if as_frames else [used])])
    return out, figures


def _repeated(job: Job, path: Path, loaded: Loaded, over_time: bool) -> Tensor:
    """The same signals, from a file that takes the place of the one that holds them."""
    if job.selection.signal is None:
        again = dataclasses.replace(job, input=path)
    else:
        again = dataclasses.replace(job, selection=dataclasses.replace(job.selection, signal=path))
    second = signals.read(again, restoring=True, over_time=over_time)
    for name, values in loaded.signals.items():
        if name not in second.signals or second.signals[name].shape != values.shape:
            raise ValueError(f"--repeat {path} must hold {name!r} too, of shape {tuple(values.shape)}")
    places = loaded.domain.points, second.domain.points
    if loaded.is_table and not loaded.positions and not torch.equal(*places):
        raise ValueError(f"--repeat {path} must have the same coordinates, row by row")
    second.signals = {name: second.signals[name] for name in loaded.signals}
    return _stacked(job, second)


def denoise(job: Job, options: Options, period: float | None = None, repeat: Path | None = None) -> Summary:
    is_automatic = options["method"] == "auto" and options["rank"] is None
    loaded = signals.read(job, restoring=True, over_time=is_automatic)
    periods = special.sort_out(loaded, period, are_chosen=bool(job.selection.field), are_counts=options["counts"])
    if not loaded.signals:
        return finish(job, loaded, {}, "denoised") | {"signals": {}}
    x = _stacked(job, loaded)
    second = None if repeat is None else _repeated(job, repeat, loaded, is_automatic).to(x)
    if second is not None:  # where one of the two is missing, the other stands for both
        x, second = torch.where(x.isnan(), second, x), torch.where(second.isnan(), x, second)
    scale = loaded.white if options["counts"] and loaded.white else 1
    if scale > 1:
        x, second = (x * scale).round(), None if second is None else (second * scale).round()
        if x.nanmean() < _DIM and job.output is not None and suffix_of(job.output) in PICTURES:
            warnings.warn(_ROUNDED, stacklevel=2)
    parts = loaded.parts(jointly=True)
    for part in parts if job.selection.by != ["none"] else ():
        _require_one_series(loaded, part, part.take(x), options["noise"])
    out = x / scale
    widths = [values.numel() // len(loaded.domain) for values in loaded.signals.values()]
    by_channel = [own for own, width in zip(periods, widths, strict=True) for _ in range(width)]

    def run(part: Part) -> Tensor:
        again = None if second is None else part.take(second)
        result, figures = _denoised(part.take(x), again, part.domain, loaded.has_frames, by_channel, options)
        part.put(out, result / scale)
        figures[2] /= scale
        return figures.unflatten(1, (-1, x.shape[-1]))

    figures = torch.cat(each(run, parts), 1).split(widths, 2)
    results = _results(loaded, out, nodata=True)
    described = {
        name: _described(loaded.signals[name], results[name], own.flatten(1))
        for name, own in zip(results, figures, strict=True)
    }
    is_measured = options["noise"] is None and second is None and is_automatic and len(loaded.domain) > _FEW
    if is_measured and not any(own["change"] > 0 for own in described.values()):
        warnings.warn(
            "no noise was found, so the values stay as they are; if there is some, give --noise", stacklevel=2
        )
    return finish(job, loaded, results, "denoised", options["counts"]) | {"signals": described}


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
