"""Fills a gap in one channel from the others, by cokriging.

A channel is regressed on the rest, ``x_j = Σ β_kj x_k + r_j``. In its gap the sum is known, and only ``r_j`` has to be
interpolated. Channels can look related by chance, so that is first tried on known samples that have been hidden.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchft._checks import is_known_everywhere, is_seen_to_fail
from torchft._runtime.modes import constants, detach
from torchft.domains.base import Domain
from torchft.ops.nearby import spatial_order

_STEPS = 3  # for gaps that overlap; one alone needs a single step
_INCOMPLETE = 20.0  # by how much each value that was only filled in lowers a sample's weight in the regression
_RIDGE = 1e-4  # on the correlations
_PROVEN = 0.7  # the share of the trial's error that the other channels must end, to be trusted in full
_SHIFT = 0.382  # of the samples, by which the gaps are moved for the trial: the golden section, which fits no period

Fill = Callable[[Tensor, Tensor], Tensor]  # a linear interpolation of each channel from its known samples


def from_other_channels(x: Tensor, known: Tensor, fill: Fill, domain: Domain | None = None) -> Tensor:
    """Improves ``x (..., n, channels)`` where it has been filled in, and other channels are ``known``.

    Give the ``domain`` unless the samples lie along axes, in their order.
    """
    if known.shape[-1] == 1 or is_known_everywhere(known):
        return x
    gaps = (~known & known.any(-1, keepdim=True)).expand_as(x)
    if is_seen_to_fail(gaps.any()):
        return x
    known = known.expand_as(x)
    hidden = _trial(gaps, known, domain)

    def best_share(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """Of the way from one estimate of the hidden samples to another; and the share of the error that it ends."""
        wanted, change = (hidden * (own - start) / _deviation(x) for own in (x, end))
        overlap, needed, made = (own.sum(-2, keepdim=True) for own in (wanted * change, wanted**2, change**2))
        share = (overlap / (made + 1e-20)).clamp(0, 1)
        return share, share * (2 * overlap - share * made) / (needed + 1e-20)

    alone, cokriged, regressed = _estimates(x, known & ~hidden, fill)
    dropped, _ = best_share(cokriged, regressed)  # across a long gap, the residual is better left at its mean
    share, explained = best_share(alone, torch.lerp(cokriged, regressed, dropped))
    _, cokriged, regressed = _estimates(x, known, fill)
    trusted = share * (explained / _PROVEN).clamp(0, 1)
    return torch.where(gaps, torch.lerp(x, torch.lerp(cokriged, regressed, dropped), trusted), x)


def _trial(gaps: Tensor, known: Tensor, domain: Domain | None) -> Tensor:
    """Known samples to hide: gaps of about the same sizes at two other places, up to a third of a channel."""
    shifts = [int(turn * _SHIFT * gaps.shape[-2]) for turn in (1, 2)]
    with constants():
        order = torch.arange(gaps.shape[-2], device=gaps.device)
        if domain is not None and domain.points is not None:
            order = spatial_order(detach(domain.points)[:, :3].double())
        sources = [order.roll(shift)[order.argsort()] for shift in shifts]
    moved = gaps.index_select(-2, sources[0]) | gaps.index_select(-2, sources[1])
    hidden = known & moved
    hidden = hidden & (3 * hidden.cumsum(-2) <= known.sum(-2, keepdim=True))
    if domain is None:
        return hidden
    pieces = domain.normalized_laplacian().components()  # each must keep a known sample
    return hidden & (pieces.matmul(pieces.matmul((known & ~hidden).double(), transpose=True)) > 0)


def _deviation(x: Tensor) -> Tensor:
    variance = x.var(-2, correction=0, keepdim=True)
    return torch.where(variance > 0, variance, 1).sqrt()


def _estimates(x: Tensor, known: Tensor, fill: Fill) -> tuple[Tensor, Tensor, Tensor]:
    """The channels as they are filled alone; with the change ``d`` that the others call for; and by regression only.

    With ``E(v) = v − fill(v)``, it solves ``d = E((x + d) β)`` by generalised conjugate residuals.
    """
    alone = fill(x, known)
    weights = 1 / (1 + _INCOMPLETE * (~known).sum(-1, keepdim=True).to(x.dtype))
    weights = weights / weights.sum(-2, keepdim=True)
    deviation = _deviation(alone)
    standard = (alone - (weights * alone).sum(-2, keepdim=True)) / deviation
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    ridge = _RIDGE + (x.shape[-1] * weights.square().sum(-2, keepdim=True)) ** 2
    precision = torch.linalg.inv_ex(standard.mT @ (weights * standard) + ridge * identity).inverse
    beta = identity - precision / precision.diagonal(dim1=-2, dim2=-1)[..., None, :]

    def missed(values: Tensor) -> Tensor:
        predicted = values @ beta
        return (predicted - fill(predicted, known)) * ~known

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((-2, -1), keepdim=True)

    change, residual = torch.zeros_like(x), missed(standard)
    floor = 1e-8 * dot(residual, residual) + 1e-20
    earlier: list[tuple[Tensor, Tensor]] = []
    for _ in range(_STEPS):
        direction, image = residual, residual - missed(residual)
        for its_direction, its_image in earlier:
            overlap = dot(image, its_image)
            direction, image = direction - overlap * its_direction, image - overlap * its_image
        scale = (dot(image, image) + floor).rsqrt()
        earlier.append((direction := scale * direction, image := scale * image))
        step = dot(residual, image)
        change, residual = change + step * direction, residual - step * image
    regressed = (standard + change) @ beta - standard
    return alone, alone + change * deviation, alone + regressed * deviation
