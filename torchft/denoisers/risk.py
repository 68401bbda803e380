"""Stein's unbiased risk estimate, as a loss that needs no clean data."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from torchft._checks import require_finite
from torchft._runtime.modes import is_compiling, outside_compiler
from torchft._types import Array
from torchft.denoisers.methods.base import read_sigma
from torchft.denoisers.neighbors.series import SeriesNeighborhood, is_series
from torchft.denoisers.noise.model import Assumptions
from torchft.denoisers.pipeline import Options
from torchft.denoisers.samples import denoise_fields
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import domain_of
from torchft.domains.signals import Space

_STEP = 0.05  # of the noise: small enough for a derivative, and large enough for float32


def sure(
    method: Callable[[Tensor, Tensor, Domain], Tensor],
    y: Array,
    sigma: Array | None,
    domain: DomainLike,
    *,
    correlated: bool | None = None,
) -> Tensor:
    """SURE: the mean squared error of ``method(y, sigma, domain)`` against the unknown truth, estimated from ``y``.

    With a fresh draw ``z`` of the noise and a small ``ε`` (Ramani, Blu and Unser, 2008), it is the mean over all values
    of

        (f(y) − y)² + 2 z (f(y + ε z) − f(y)) / ε − z².

    It is unbiased for Gaussian noise, and may come out below zero. An error in the variance shifts it by as much. A
    model with more freedom than the data has values can overfit it, as it could any loss.

    Args:
        method: An ``ft.denoisers.Method``, or any callable with its three arguments. It is called twice, from the same
            random state, so that dropout does not pass for a response to ``z``.
        y: The noisy signals, ``(..., *domain.shape, channels)``.
        sigma: The deviation of white noise: a number, or a tensor that broadcasts to ``y``. With None the noise is
            measured at each call as in ``ft.denoise``, with its spectrum and its change from place to place.
        domain: Where the signals lie.
        correlated: As for ``ft.denoise``, where the noise is measured.

    Returns:
        One number, with gradients in the method's parameters.

    Examples:
        >>> from torchft import Grid
        >>> y = torch.randn(8, 5000, 1)  # the truth is zero, so halving leaves a quarter of the variance
        >>> round(float(sure(lambda y, sigma, domain: y / 2, y, 1.0, Grid(5000))) * 4)
        1
    """
    domain = domain_of(y, domain)
    space = Space.of(domain)
    flat, form = space.read(y, "y", domain.device)
    space = space.as_in(form)
    require_finite(flat, "y must be finite")
    signals = flat.reshape(-1, *flat.shape[-2:])
    if sigma is None:
        draw, deviation = outside_compiler(_measured)(signals.detach(), domain, correlated)
    elif correlated:
        raise ValueError("correlated=True measures the noise, so it goes with sigma=None")
    else:
        deviation = read_sigma(sigma, space, flat, form)
        draw = deviation * (2 * torch.randint_like(signals, 2) - 1)
    noisy, z, each = (
        space.write(part.expand_as(signals).reshape(flat.shape), form) for part in (signals, draw, deviation)
    )

    cards = [noisy.device] if noisy.is_cuda else []
    with nullcontext() if is_compiling() else torch.random.fork_rng(cards):
        perturbed = method(noisy + _STEP * z, each, domain)
    estimate = method(noisy, each, domain)
    if not isinstance(estimate, Tensor) or estimate.shape != noisy.shape:
        got = tuple(estimate.shape) if isinstance(estimate, Tensor) else type(estimate).__name__
        raise ValueError(f"a method must return a tensor of its signal's shape, {tuple(noisy.shape)}; got {got}")
    return ((estimate - noisy).square() + 2 / _STEP * z * (perturbed - estimate) - z.square()).mean()


def _measured(signals: Tensor, domain: Domain, correlated: bool | None) -> tuple[Tensor, Tensor]:
    """A draw of the signals' noise, and its root mean square."""
    if domain.members:
        parts = zip(signals.split([len(member) for member in domain.members], 1), domain.members, strict=True)
        found = [torch.broadcast_tensors(*_measured(part, member, correlated)) for part, member in parts]
        return torch.cat([draw for draw, _ in found], 1), torch.cat([deviation for _, deviation in found], 1)
    if is_series(domain) and SeriesNeighborhood(domain).places.bincount().max() > 1:
        raise ValueError("sure cannot measure the noise of a series with repeated times; give sigma")
    options = Options(Assumptions(correlated, keep_outliers=True), adds_noise=True)
    noisier = denoise_fields(signals, None, None, domain, options)
    return noisier.values - signals, noisier.sigma.to(signals.dtype)
