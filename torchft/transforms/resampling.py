"""From noisy or scattered samples to other points, by a multilevel F-transform."""

import itertools
import math
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchft._checks import as_numbers, require, require_finite
from torchft._runtime.modes import broadcast_shapes, constants, detach, full_precision, requires_grad, uncompiled
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, require_open
from torchft.domains.reading import as_domain
from torchft.domains.signals import Space
from torchft.linalg.basics import as_columns, from_columns, reciprocal
from torchft.partitions.multilevel import STEP, Left, Levels
from torchft.transforms.interpolation import as_target

Resampled: TypeAlias = Any
"""A tensor; or, with ``return_spacing``, that and the spacing. Type checkers accept either use."""
_FOLDS = 10
_HELD_OUT = 4000  # samples, after which no more folds are tried
_OVERFITS = 1.2  # times the least held-out error, at which finer levels are not tried
_GAIN = 3e-3  # of that error, for which the search goes on
_PARTS = 3  # of a step between two levels, to which the spacing is found
_FLAT = 1e-6  # of the greatest variance of the points: along an axis with less, the trend has no slope
_NUMBERS_AT_ONCE = 1 << 21  # of the signals whose spacing is sought together


def resample(
    signal: Array,
    domain: DomainLike,
    target: DomainLike,
    *,
    spacing: Array | float | None = None,
    return_spacing: bool = False,
) -> Resampled:
    """Fits a smooth function to noisy or scattered samples, in one to three dimensions, and reads it at other points.

    It is a linear trend and a sum of F-transforms by cubic B-splines, each of what the coarser ones left. A node with
    few samples fades, so the fit is fine where they are dense, and bridges their gaps. Far from all of them it is the
    trend. Every sample counts alike, whatever its mass.

    The last level is the one that best predicts held-out samples, for each signal and channel by itself. Gradients
    reach the values, the target and the samples' points, with that choice held fixed.

    Args:
        signal: ``(..., *domain_shape, channels)``, or one signal without channels.
        domain: Where it was sampled: a domain, a batch, or points ``(..., n, d)``.
        target: Where it is wanted: a domain, or points ``(..., m, d)``; for a batch, one of as many shapes.
        spacing: That of the last level, in the domain's units; finer ones fade out. One number, or one for each channel
            of each signal. Zero interpolates.
        return_spacing: Also returns the spacing, ``(..., channels)``; on a batch ``(..., shapes, channels)``.

    Returns:
        The signal on the target.

    Examples:
        >>> times = torch.linspace(0, 1, 200) ** 2
        >>> resample(torch.sin(3 * times), times, [0.25, 0.5]).round(decimals=3)
        tensor([0.6820, 0.9970])
    """
    return uncompiled(lambda: _resample(signal, domain, target, spacing, return_spacing))


def _resample(signal: Array, domain: DomainLike, target: DomainLike, spacing: Any, return_spacing: bool) -> Resampled:
    source = as_domain(domain)
    require_open(source, "resample")
    wanted = as_target(target, source)
    if source.points.shape[-1] > 3:
        raise ValueError(f"resample takes one to three dimensions, got {source.points.shape[-1]}; use ft.Extension")
    x, form = Space.of(source).read(signal, "signal", source.device)
    require_finite(x, "signal must be finite; leave the missing samples out")
    if spacing is not None:
        spacing = detach(as_numbers(spacing, "spacing", 0.0)).to(x.device, torch.float64)
        require(spacing >= 0, "spacing must not be negative")

    with full_precision(x.device):
        by_shape = _of_batch if source.is_batch or wanted.is_batch else _of_sets
        out, used = by_shape(x, source, wanted, spacing)
    out = Space.of(wanted).write(out, form._replace(in_other_shape=False))
    return (out, used[..., 0] if form.bare else used) if return_spacing else out


def _spacings(spacing: Tensor, shape: tuple[int, ...]) -> Tensor:
    try:
        return spacing[:, None] if shape == (*spacing.shape, 1) and spacing.ndim == 1 else spacing.expand(shape)
    except RuntimeError:
        raise ValueError(f"spacing must be one number, or have shape {shape}; got {tuple(spacing.shape)}") from None


def _of_batch(x: Tensor, source: Domain, target: Domain, spacing: Tensor | None) -> tuple[Tensor, Tensor]:
    given, wanted = ([slice(*ends) for ends in itertools.pairwise(own.shape_offsets())] for own in (source, target))
    if len(given) != len(wanted) or max(source.points.ndim, target.points.ndim) > 2:
        raise ValueError("a batch of shapes must be read at a batch of as many")
    shape = (*x.shape[:-2], len(given), x.shape[-1])
    spacings = [None] * len(given) if spacing is None else _spacings(spacing, shape).unbind(-2)
    samples, points = source.points, target.points
    parts = [
        _of_one(x[..., a, :], samples[a], points[b], own) for a, b, own in zip(given, wanted, spacings, strict=True)
    ]
    return torch.cat([part[0] for part in parts], -2), torch.stack([part[1] for part in parts], -2)


def _of_sets(x: Tensor, source: Domain, target: Domain, spacing: Tensor | None) -> tuple[Tensor, Tensor]:
    """The points may have leading axes."""
    samples, points = source.points, target.points
    if samples.ndim == points.ndim == 2:
        return _of_one(
            x, samples, points, None if spacing is None else _spacings(spacing, (*x.shape[:-2], x.shape[-1]))
        )
    leads = [tuple(own.shape[:-2]) for own in (x, samples, points)]
    try:
        lead = broadcast_shapes(*leads)
    except (ValueError, RuntimeError):
        raise ValueError(
            f"the leading axes of the signal and of both sets of points must broadcast, got {leads}"
        ) from None
    sets = [own.expand(*lead, -1, -1).flatten(0, -3) for own in (x, samples, points)]
    spacings = [None] * lead.numel() if spacing is None else _spacings(spacing, (*lead, x.shape[-1])).flatten(0, -2)
    outs, used = zip(*map(_of_one, *sets, spacings), strict=True)
    return torch.stack(outs).unflatten(0, lead), torch.stack(used).unflatten(0, lead)


def _of_one(x: Tensor, samples: Tensor, points: Tensor, spacing: Tensor | None) -> tuple[Tensor, Tensor]:
    """From ``x (..., n, c)`` at the ``samples`` to the ``points``, and the spacings ``(..., c)``."""
    if not x.numel():
        return x.new_zeros(*x.shape[:-2], len(points), x.shape[-1]), x.new_zeros(*x.shape[:-2], x.shape[-1]).double()
    least, greatest = samples.double().amin(0), samples.double().amax(0)
    side = (greatest - least).max()
    side = torch.where(side > 0, side, 1)
    samples, points = ((own.double() - (least + greatest) / 2) / side for own in (samples, points))
    columns = as_columns(x).double()
    at_samples, at_points = _trend(columns, samples, points)
    residual = (columns - at_samples).to(x.dtype)

    levels = Levels(samples)
    if spacing is None:
        last = _best_spacings(Levels(detach(samples)) if requires_grad(samples) else levels, residual)
    else:
        last = spacing.flatten() / side
    left, out = Left(residual), torch.zeros_like(at_points, dtype=x.dtype)
    for level in levels:
        if level.is_drowned(last).all():
            break
        components, left = level.fit(left, last)
        out = out + level.inverse(components, points)
    used = detach(last * side).view(*x.shape[:-2], x.shape[-1])
    return from_columns((out + at_points).to(x.dtype), x.shape), used


def _trend(columns: Tensor, samples: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The best linear function, at the samples and at the points."""
    centre, mean = samples.mean(0), columns.mean(0)
    offsets = samples - centre
    slopes = torch.linalg.pinv(offsets.mT @ offsets, rtol=_FLAT, hermitian=True) @ (offsets.mT @ (columns - mean))
    return mean + offsets @ slopes, mean + (points - centre) @ slopes


def _best_spacings(levels: Levels, residual: Tensor) -> Tensor:
    """For each column, by cross-validation."""
    residual = detach(residual)
    count = len(residual)
    folds = min(_FOLDS, count, math.ceil(_FOLDS * _HELD_OUT / count))
    with constants():
        fold = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu") % _FOLDS
        held = (fold[:, None] == torch.arange(folds, device="cpu")).to(residual.device, torch.float32)
        scaled = (residual * reciprocal(residual.abs().amax(0))).float()
        parts = scaled.split(max(1, _NUMBERS_AT_ONCE // (count * folds)), 1)
        return torch.cat([_Validation(levels, part, held).best() for part in parts])


class _Validation:
    """Fits of ``signals (n, c)`` without the samples that each column of ``held (n, folds)`` marks.

    The coarse levels do not feel the noise. So one run without any is kept, and a trial starts from the middle of it.
    """

    def __init__(self, levels: Levels, signals: Tensor, held: Tensor) -> None:
        self.levels = levels
        self.folds = held.shape[1]
        self.held = held.repeat(1, signals.shape[1])
        self.residuals = [signals.repeat_interleave(self.folds, 1)]
        self.zeros = signals.new_zeros(signals.shape[1], dtype=torch.float64)

    def _error(self, residual: Tensor) -> Tensor:
        return (residual.square() * self.held).sum(0, dtype=torch.float64).view(-1, self.folds).sum(1)

    def _start(self) -> tuple[Tensor, Tensor]:
        """Runs without noise until that overfits.

        Returns the spacing that suits the best level, in steps; and the last error, or infinity if it has risen.
        """
        least, start = self._error(self.residuals[0]), self.zeros
        is_open = least > 0
        for level in self.levels:
            left = level.fit(Left(self.residuals[-1]), self.zeros.repeat(self.folds), 1 - self.held)[1]
            self.residuals.append(left.residual)
            error = self._error(self.residuals[-1])
            is_better = is_open & (error < least)
            least = torch.where(is_better, error, least)
            start = torch.where(is_better, round(math.log(level.balanced_at(), STEP)), start)
            is_open &= error < _OVERFITS * least
            if not is_open.any():
                break
        return start, torch.where(is_open & (error < (1 + _GAIN) * least), error, math.inf)

    def _trial(self, steps: Tensor) -> Tensor:
        """The held-out errors with the spacings ``STEP ** steps``."""
        last = (STEP**steps).repeat_interleave(self.folds)
        left = Left(self.residuals[0])
        for place, level in enumerate(self.levels, 1):
            if level.is_drowned(last).all():
                break
            is_known = ~level.feels(last) & (place < len(self.residuals))
            if not is_known.all():
                left = level.fit(left, last, 1 - self.held)[1]
            if place < len(self.residuals):
                left = left._replace(residual=torch.where(is_known, self.residuals[place], left.residual))
        return self._error(left.residual)

    def best(self) -> Tensor:
        """Moves three trials downhill until the middle one is the least, and takes their parabola's lowest point.

        That is rounded, so that a small change of the values leaves it where it is.
        """
        steps, without_noise = self._start()
        middle = self._trial(steps)
        is_noisy = middle < (1 - _GAIN) * without_noise
        if not is_noisy.any():
            return self.zeros
        finer, coarser = self._trial(steps - 1), self._trial(steps + 1)
        while (is_moving := is_noisy & (torch.minimum(finer, coarser) < (1 - _GAIN) * middle)).any():
            direction = torch.where(coarser < finer, 1, -1) * is_moving
            steps = steps + direction
            ahead = self._trial(steps + direction)
            row = torch.stack([ahead, finer, middle, coarser, ahead])
            finer, middle, coarser = row.gather(0, direction + torch.arange(1, 4, device=steps.device)[:, None])
        shifts = (finer - coarser) / (2 * (finer - 2 * middle + coarser)).clamp(min=1e-300)
        return is_noisy * STEP ** (steps + (_PARTS * shifts.clamp(-1, 1)).round() / _PARTS)
