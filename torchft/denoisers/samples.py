"""Brings signals to the pipeline on the samples that count: masks, points without mass, and repeated times."""

import torch
from torch import Tensor

from torchft.denoisers.base import Denoised
from torchft.denoisers.combine.channels import channels_apart, channels_together
from torchft.denoisers.contraction import contract
from torchft.denoisers.inpaint import fill
from torchft.denoisers.neighbors.base import Detail
from torchft.denoisers.neighbors.graph import GraphNeighborhood, points_with_mass
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.neighbors.series import SeriesNeighborhood, is_series
from torchft.denoisers.noise.levels import robust_level
from torchft.denoisers.own import Frame
from torchft.denoisers.pipeline import Options, denoise_signals
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.ops.gram import safe_sqrt

_LEAST_REPEATED = 12  # readings, and a third of all, from which their scatter measures the noise better than a filter


def denoise_fields(y: Tensor, known: Tensor | None, sigma: Tensor | None, domain: Domain, options: Options) -> Denoised:
    """``known`` is shaped like ``y``, and so is ``sigma``, or it has one sample."""
    if known is not None:
        y = torch.where(known, y, 0)
    if is_series(domain):
        return _on_series(y, known, sigma, domain, options)
    if isinstance(domain, Grid):
        return denoise_signals(y, known, sigma, GridNeighborhood(domain), Frame(domain), options)
    if known is None:
        return _on_graph(y, None, sigma, domain, options)
    return _mask_by_mask(y, known, sigma, domain, options)


def _on_series(y: Tensor, known: Tensor | None, sigma: Tensor | None, domain: Domain, options: Options) -> Denoised:
    """The readings at one time are averaged into their slot, and all get its result."""
    neighbors = SeriesNeighborhood(domain)
    places = neighbors.places

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), neighbors.size, values.shape[2]).index_add(1, places, values)

    def expand(values: Tensor) -> Tensor:
        return values.index_select(1, places)

    def restrict(values: Tensor) -> Tensor:
        sizes = summed(torch.ones_like(values[:1, :, :1]))
        return neighbors.fill(summed(values) / sizes.clamp(min=1), (sizes > 0).expand(len(values), -1, values.shape[2]))

    weights = torch.ones_like(y) if known is None else known.to(y.dtype)
    counts = summed(weights)
    slots = places[:, None].expand_as(y)
    first = y.new_zeros(counts.shape).scatter_reduce(1, slots, y.detach(), "amax", include_self=False)
    means = first + summed(weights * (y - expand(first))) / counts.clamp(min=1)  # so that equal readings stay exact

    has_repeats = bool((counts > 1).any())
    if has_repeats and sigma is None:
        sigma = _scatter_at_one_time(y - expand(means), expand(counts), weights > 0)
    if sigma is not None and (has_repeats or sigma.shape[1] > 1):
        variances = summed(weights * sigma.square()) / counts.clamp(min=1) ** 2
        sigma = safe_sqrt(torch.where(counts > 0, variances, variances.amax(1, keepdim=True)))
    found = denoise_signals(means, counts > 0, sigma, neighbors, Frame(domain, expand, restrict), options)
    return found._replace(values=expand(found.values))


def _scatter_at_one_time(offsets: Tensor, counts: Tensor, known: Tensor) -> Tensor:
    """The deviation ``(batch, 1, channels)`` of readings from their own mean; NaN where too few are repeated."""
    repeated = (counts > 1) & known & (offsets != 0)  # a row that was merely copied says nothing
    unit = offsets.detach().abs().amax(1, keepdim=True).clamp(min=1e-30)
    energy = (offsets / unit).square() * counts / (counts - 1).clamp(min=1)
    level = robust_level(Detail(energy, repeated), offsets.new_zeros(1, 1))
    enough = repeated.sum(1, keepdim=True) >= (known.sum(1, keepdim=True) / 3).clamp(min=_LEAST_REPEATED)
    return torch.where(enough, unit * level.clamp(min=1e-30).sqrt(), torch.nan)


def _on_graph(y: Tensor, known: Tensor | None, sigma: Tensor | None, domain: Domain, options: Options) -> Denoised:
    """Denoises on the points that have mass and, by one mask ``(n,)``, are known. The others pass, or are filled in."""
    has_mass, _ = points_with_mass(domain)
    used = known if has_mass is None else has_mass
    if used is not None and known is not None:
        used = used & known
    if used is None or used.all():
        return denoise_signals(y, None, sigma, GraphNeighborhood(domain), Frame(domain), options)
    if not used.any():
        raise ValueError("mask marks no value as known at a point with mass")
    index = used.nonzero()[:, 0]
    inner = domain.cached("with mass", lambda: contract(domain, used)) if known is None else contract(domain, used)

    def expand(values: Tensor, background: Tensor | None = None) -> Tensor:
        whole = values.new_zeros(len(values), len(domain), values.shape[2]) if background is None else background
        whole = whole.index_copy(1, index, values)
        return whole if known is None else fill(whole, domain, known[:, None])

    def restrict(values: Tensor) -> Tensor:
        return values if values.shape[1] == 1 else values.index_select(1, index)

    inner_sigma = None if sigma is None else restrict(sigma)
    found = denoise_signals(
        y[:, index], None, inner_sigma, GraphNeighborhood(inner), Frame(domain, expand, restrict), options
    )
    return found._replace(values=expand(found.values, y))


def _mask_by_mask(y: Tensor, known: Tensor, sigma: Tensor | None, domain: Domain, options: Options) -> Denoised:
    """Each distinct mask makes a graph of its own. A signal's channels stay together if they have the same."""
    channels = y.shape[2]
    together = (known == known[..., :1]).flatten(1).all(1).repeat_interleave(channels)
    kinds, kind_of = torch.cat([together[:, None], channels_apart(known)[..., 0]], 1).unique(dim=0, return_inverse=True)
    signals = channels_apart(y)
    result = Denoised.of(signals)
    for place, kind in enumerate(kinds):
        index = (kind_of == place).nonzero()[:, 0]
        width = channels if kind[0] else 1
        own_sigma = None if sigma is None else channels_together(channels_apart(sigma)[index], width)
        found = _on_graph(channels_together(signals[index], width), kind[1:], own_sigma, domain, options)
        result = result.with_items(index, Denoised(*map(channels_apart, found)))
    return Denoised(*(channels_together(part, channels) for part in result))
