"""Brings signals ``(signals, channels, n)`` on one domain to the automatic method, on the layout that suits it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import require_finite
from torchft.denoising.automatic import Outcome, Recipe, denoise_signals
from torchft.denoising.contraction import contract
from torchft.denoising.families import has_mass
from torchft.denoising.inpainting import fill
from torchft.denoising.layouts.base import Detail
from torchft.denoising.layouts.lattice import Lattice
from torchft.denoising.layouts.network import Network
from torchft.denoising.layouts.series import Series
from torchft.denoising.noise.levels import robust_level
from torchft.denoising.noise.model import Assumptions
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.grid import Grid
from torchft.ops.gram import safe_sqrt

UserMethod = Callable[[Tensor, Tensor], Tensor]
NO_MASS = "domain has no point with mass: its faces are all flat, or it has none"


class Settings(NamedTuple):
    """The user's ``assumptions`` and own ``methods``, and whether the ``built_in`` ones take part."""

    assumptions: Assumptions
    methods: Sequence[UserMethod] = ()
    built_in: bool = True


def is_series(domain: Domain) -> bool:
    if domain.members:
        return all(map(is_series, domain.members))
    if isinstance(domain, Grid):
        return sum(size > 1 for size in domain.shape) <= 1
    return isinstance(domain, PointCloud) and domain.points.shape[1] == 1


def run(domain: Domain, settings: Settings, x: Tensor, known: Tensor | None, deviation: Tensor | None) -> Outcome:
    """``known`` is shaped like ``x``, and so is ``deviation``, or it has one sample."""
    if known is not None:
        x = torch.where(known, x, 0)
    if is_series(domain):
        return _on_series(domain, settings, x, known, deviation)
    if isinstance(domain, Grid):
        methods = [_adapted(method, domain, _same, _same) for method in settings.methods]
        return denoise_signals(
            Recipe(Lattice(domain), settings.assumptions, methods, settings.built_in), x, known, deviation
        )
    present = domain.cached_constant("has mass", lambda: has_mass(domain))
    if not present.any():
        raise ValueError(NO_MASS)
    if known is None:
        return _on_known(domain, settings, x, present, None, deviation)
    return _by_mask(domain, settings, x, present, known, deviation)


def _same(x: Tensor) -> Tensor:
    return x


def _adapted(
    method: UserMethod, domain: Domain, spread: Callable[[Tensor], Tensor], collect: Callable[[Tensor], Tensor]
) -> UserMethod:
    """Shows a user's method the whole domain, with channels last. ``spread`` and ``collect`` go to it and back."""

    def call(signals: Tensor, deviations: Tensor) -> Tensor:
        given = [spread(part).mT.unflatten(1, domain.shape) for part in (signals, deviations)]
        result = method(*given)
        if not isinstance(result, Tensor) or result.shape != given[0].shape:
            got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"a method must return a tensor of its signal's shape, {tuple(given[0].shape)}; got {got}")
        require_finite(result, "a method returned a NaN or an infinity")
        return collect(result.to(signals.dtype).flatten(1, -2).mT)

    return call


def _on_series(
    domain: Domain, settings: Settings, x: Tensor, known: Tensor | None, deviation: Tensor | None
) -> Outcome:
    """The readings at one time are averaged into their slot, and all get its result."""
    layout = Series(domain)
    places = layout.places

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:2], layout.size).index_add(2, places, values)

    def spread(values: Tensor) -> Tensor:
        return values.index_select(2, places)

    weights = torch.ones_like(x) if known is None else known.to(x.dtype)
    counts = summed(weights)
    first = x.new_zeros(counts.shape).scatter_reduce(2, places.expand_as(x), x.detach(), "amax", include_self=False)
    means = first + summed(weights * (x - spread(first))) / counts.clamp(min=1)  # so that equal readings stay exact
    tied = bool((counts > 1).any())
    if tied and deviation is None:
        deviation = _scatter_at_one_time(x - spread(means), spread(counts), weights > 0)
    if deviation is not None and (tied or deviation.shape[2] > 1):
        variances = summed(weights * deviation.square()) / counts.clamp(min=1) ** 2
        deviation = safe_sqrt(torch.where(counts > 0, variances, variances.amax(2, keepdim=True)))
    sizes = summed(torch.ones_like(x[:1, :1])).clamp(min=1)
    occupied = summed(torch.ones_like(x[:1, :1]))[0] > 0

    def collect(values: Tensor) -> Tensor:
        rows = (summed(values) / sizes).flatten(0, 1)
        return layout.fill(rows, occupied.expand_as(rows)).view(*values.shape[:2], -1)

    methods = [_adapted(method, domain, spread, collect) for method in settings.methods]
    outcome = denoise_signals(
        Recipe(layout, settings.assumptions, methods, settings.built_in), means, counts > 0, deviation
    )
    return outcome._replace(values=spread(outcome.values))


def _scatter_at_one_time(offsets: Tensor, counts: Tensor, known: Tensor) -> Tensor:
    """The deviation ``(signals, channels, 1)`` of readings from their own mean; NaN where too few are repeated."""
    repeated = (counts > 1) & known & (offsets != 0)  # a row that was merely copied says nothing
    unit = offsets.detach().abs().amax(2, keepdim=True).clamp(min=1e-30)
    energy = (offsets / unit).square() * counts / (counts - 1).clamp(min=1)
    level = robust_level(Detail(energy.flatten(0, 1), repeated.flatten(0, 1)), offsets.new_zeros(1, 1)).view(unit.shape)
    enough = repeated.sum(2, keepdim=True) >= (known.sum(2, keepdim=True) / 3).clamp(min=12)
    return torch.where(enough, unit * level.clamp(min=1e-30).sqrt(), torch.nan)


def _on_known(
    domain: Domain, settings: Settings, x: Tensor, present: Tensor, known: Tensor | None, deviation: Tensor | None
) -> Outcome:
    """Denoises on the points that have mass and, by one mask ``(n,)``, are known. The others pass, or are filled in."""
    used = present if known is None else present & known
    if used.all():
        methods = [_adapted(method, domain, _same, _same) for method in settings.methods]
        return denoise_signals(
            Recipe(Network(domain), settings.assumptions, methods, settings.built_in), x, None, deviation
        )
    if not used.any():
        raise ValueError("mask marks no value as known at a point with mass")
    index = used.nonzero()[:, 0]
    inner = contract(domain, used) if known is not None else domain.cached("with mass", lambda: contract(domain, used))

    def spread(values: Tensor, background: Tensor | None = None) -> Tensor:
        whole = values.new_zeros(*values.shape[:2], len(domain)) if background is None else background
        whole = whole.index_copy(2, index, values)
        return whole if known is None else fill(whole.mT, domain, known[:, None]).mT

    def collect(values: Tensor) -> Tensor:
        return values if values.shape[2] == 1 else values.index_select(2, index)

    methods = [_adapted(method, domain, spread, collect) for method in settings.methods]
    recipe = Recipe(Network(inner), settings.assumptions, methods, settings.built_in)
    outcome = denoise_signals(recipe, x.index_select(2, index), None, None if deviation is None else collect(deviation))
    return outcome._replace(values=spread(outcome.values, x))


def _by_mask(
    domain: Domain, settings: Settings, x: Tensor, present: Tensor, known: Tensor, deviation: Tensor | None
) -> Outcome:
    """Each distinct mask makes a graph of its own. A signal's channels stay together if they have the same."""
    channels, size = x.shape[1:]
    together = (known == known[:, :1]).flatten(1).all(1).repeat_interleave(channels)
    kinds, kind_of = torch.cat([together[:, None], known.flatten(0, 1)], 1).unique(dim=0, return_inverse=True)
    rows = x.flatten(0, 1)
    values = rows
    report = rows.new_zeros(4, len(rows))
    for place, kind in enumerate(kinds):
        group = (kind_of == place).nonzero()[:, 0]
        width = channels if kind[0] else 1
        level = None if deviation is None else deviation.flatten(0, 1)[group].unflatten(0, (-1, width))
        outcome = _on_known(domain, settings, rows[group].view(-1, width, size), present, kind[1:], level)
        values = values.index_copy(0, group, outcome.values.flatten(0, 1))
        report = report.index_copy(1, group, outcome.report.flatten(1))
    return Outcome(values.view(x.shape), report.view(4, *x.shape[:2]))
