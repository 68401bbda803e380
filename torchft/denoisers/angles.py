"""Denoising of values that wrap around, such as directions and phases."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchft.denoisers.base import Denoised
from torchft.denoisers.neighbors.series import is_series
from torchft.domains.base import Domain, coordinates

_WIDEST = 0.45  # turns from the mean direction

Run = Callable[[Tensor, Tensor | None, Tensor | None], Denoised]  # a signal, its known samples and its deviation


def _wrapped(turns: Tensor) -> Tensor:
    return turns - turns.round()


def on_a_circle(
    run: Run, y: Tensor, known: Tensor | None, sigma: Tensor | None, period: float, domain: Domain
) -> Denoised:
    """The result lies in ``[−period / 2, period / 2)`` if the signal has a negative value, and else in ``[0, period)``.

    A pilot comes from the cosine and the sine. Where it can be unwrapped, it tells in which turn each sample lies, and
    the signal is denoised as any other. Around a vortex it cannot, and is itself the result.
    """
    turns = (y if known is None else torch.where(known, y, 0)) / period
    deviation = None if sigma is None else sigma / period
    pilot = _by_vectors(run, turns, known, deviation)
    lifted, is_lifted = _unwrapped(pilot.values.detach(), domain)
    direct = run(turns + (lifted - turns.detach()).round(), known, deviation)
    found = Denoised(*(torch.where(is_lifted, *pair) for pair in zip(direct, pilot, strict=True)))

    start = torch.where((turns < 0).any(1, keepdim=True), -period / 2, 0.0).to(y.dtype)
    angles = (period * found.values - start).remainder(period) + start
    angles = torch.where(angles < start + period, angles, angles - period)  # it may have been rounded up to the end
    return found._replace(values=angles, sigma=period * found.sigma)


def _by_vectors(run: Run, turns: Tensor, known: Tensor | None, sigma: Tensor | None) -> Denoised:
    channels = turns.shape[2]
    vectors = torch.cat([(math.tau * turns).cos(), (math.tau * turns).sin()], 2)
    if sigma is not None:
        # A wrapped normal angle of deviation s has a mean vector of length exp(−s² / 2). Two axes share the rest.
        sigma = (-torch.expm1(-(math.tau * sigma).square()) / 2 + 1e-30).sqrt().repeat(1, 1, 2)
    found = run(vectors, None if known is None else known.repeat(1, 1, 2), sigma)

    cosine, sine = found.values.split(channels, 2)
    rank, dof, sigmas, outliers = (figure.unflatten(2, (2, channels)) for figure in found[1:])
    deviation = sigmas.square().sum(2).sqrt() / math.tau
    return Denoised(
        torch.atan2(sine, cosine + 1e-30) / math.tau, rank.amax(2), dof.mean(2), deviation, outliers.amax(2)
    )


def _unwrapped(turns: Tensor, domain: Domain) -> tuple[Tensor, Tensor]:
    """Without jumps of a whole turn, and whether that has worked: along a series, or if one direction never occurs."""
    if is_series(domain) and not domain.members:
        order = coordinates(domain, "period").detach().sum(1).argsort()
        steps = _wrapped(turns[:, order].diff(dim=1, prepend=torch.zeros_like(turns[:, :1])))
        return steps.cumsum(1)[:, order.argsort()], torch.ones_like(turns[:, :1], dtype=torch.bool)
    sine, cosine = (part.mean(1, keepdim=True) for part in ((math.tau * turns).sin(), (math.tau * turns).cos()))
    mean = torch.atan2(sine, cosine) / math.tau
    offsets = _wrapped(turns - mean)
    return mean + offsets, offsets.abs().amax(1, keepdim=True) < _WIDEST
