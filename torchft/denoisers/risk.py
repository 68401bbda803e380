"""Measuring the noise, and Stein's unbiased risk estimate, as a loss that needs no clean data."""

import functools
from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from torchft._checks import require_finite
from torchft._runtime.modes import full_precision, is_compiling, outside_compiler
from torchft._types import Array
from torchft.denoisers.base import Candidate, Problem, checked_result
from torchft.denoisers.neighbors.graph import points_with_mass
from torchft.denoisers.neighbors.series import SeriesNeighborhood, is_ordered, is_series
from torchft.denoisers.noise import choose
from torchft.denoisers.noise.field import TINY
from torchft.denoisers.noise.model import Assumptions
from torchft.denoisers.noise.value import KINDS, Colour, Level, Noise, Part, read_sigma
from torchft.denoisers.samples import each_shape, on_samples
from torchft.domains.base import Domain, DomainLike, require_open
from torchft.domains.reading import domain_of
from torchft.domains.signals import Space
from torchft.ops.gram import safe_sqrt

_STEP = 0.05  # of the noise: small enough for a derivative
_ROUNDINGS = 2.0  # the least step, in units of the rounding of the signal's type


def sure(
    method: Callable[[Tensor, Tensor, Domain], Tensor],
    y: Array,
    sigma: Level | None,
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
        sigma: The deviation of white noise: a number, or a tensor that broadcasts to ``y``. Or the ``ft.Noise`` of
            ``y``, with its spectrum and its change from place to place. With None, that is measured at each call.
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
    if sigma is None:
        require_open(domain, "the estimate of the noise")
    if sigma is not None and correlated:
        raise ValueError("correlated=True measures the noise, so it goes with sigma=None")
    noisy = space.write(flat, form)
    if sigma is None or isinstance(sigma, Noise):
        z, each = outside_compiler(_probe)(noisy.detach(), sigma, domain, correlated)
    else:
        deviation = read_sigma(sigma, space, flat, form).expand(-1, *flat.shape[-2:]).reshape(flat.shape)
        z, each = (space.write(part, form) for part in (deviation * (2 * torch.randint_like(flat, 2) - 1), deviation))

    precise = torch.promote_types(noisy.dtype, torch.float32)
    z = z.to(precise)
    shifted, step = _perturbed(noisy, z)
    cards = [noisy.device] if noisy.is_cuda else []
    with nullcontext() if is_compiling() else torch.random.fork_rng(cards):
        perturbed = method(shifted, each, domain)
    estimate = checked_result(method(noisy, each, domain), noisy).to(precise)
    return ((estimate - noisy).square() + 2 / step * z * (perturbed - estimate) - z.square()).mean()


def _perturbed(y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """``y + ε z`` in the type of ``y``, for an ``ε`` that outlasts its rounding; and the ``ε`` that is left of it."""
    fixed, direction = y.detach().to(z.dtype), z.detach()
    energy = direction.square().sum().clamp(min=torch.finfo(z.dtype).tiny)
    # The size of the values, where the noise is, over that of the noise.
    ratio = ((fixed * direction).abs().sum() / energy).nan_to_num(0.0, 0.0)
    step = (_ROUNDINGS * torch.finfo(y.dtype).eps * ratio).clamp(min=_STEP)
    shifted = (y + step * z).to(y.dtype)
    left = ((shifted.detach() - fixed) * direction).sum() / energy
    return shifted, torch.where(left > 0, left, step)


def _probe(y: Tensor, noise: Noise | None, domain: Domain, correlated: bool | None) -> tuple[Tensor, Tensor]:
    """A draw of the noise from random signs, which give the least variance; and its root mean square."""
    series = [own for own in domain.members or [domain] if is_series(own)]
    if any(SeriesNeighborhood(own).places.bincount().max() > 1 for own in series) and noise is None:
        raise ValueError("sure cannot measure the noise of a series with repeated times; give sigma")
    noise = noise or estimate_noise(y, domain, correlated=correlated)
    z = noise._as_signal([part.drawn(as_signs=True) for part in noise._on_shapes])
    if z.shape != y.shape:
        raise ValueError(
            f"this Noise was measured on shape {tuple(z.shape)}, and y has {tuple(y.shape)}; give its sigma"
        )
    return z.to(y), noise._as_signal([part.level() for part in noise._on_shapes]).to(y)


def estimate_noise(y: Array, domain: DomainLike, mask: Array | None = None, *, correlated: bool | None = None) -> Noise:
    """Measures the noise as ``ft.denoise`` does, from each noisy signal alone. Isolated outliers do not count.

    Args:
        y: The noisy signals, ``(..., *domain_shape, channels)``.
        domain: Where they lie.
        mask: True where a value is known. A masked array brings its own.
        correlated: Whether neighbouring samples share their noise, on a series or any grid. None decides from the data.

    Returns:
        Its deviation, its kind, and fresh draws of it.

    Examples:
        >>> from torchft import Grid
        >>> noise = estimate_noise(2 * torch.randn(5000, generator=torch.Generator().manual_seed(0)), Grid(5000))
        >>> noise.kind, noise.sigma.round()
        ('white', tensor([2.]))
    """
    domain = domain_of(y, domain)
    require_open(domain, "estimate_noise")
    flat, form, weights = Space.of(domain).read_masked(y, mask, "y", domain.device)
    space = Space.of(domain).as_in(form)
    if weights is None:
        require_finite(flat, "y must be finite; mark missing values with a mask")
    if correlated and not is_ordered(domain):
        raise ValueError("correlated=True is for a series or a Grid")
    if not flat.numel():
        raise ValueError("y is empty")
    signals = flat.reshape(-1, *flat.shape[-2:])
    known = None if weights is None else (weights > 0).expand_as(flat).reshape(signals.shape)
    with full_precision(flat.device):
        parts = each_shape(functools.partial(_on_one_shape, correlated), domain, signals, known)
    return Noise(parts, (space, form, flat.shape))


def _on_one_shape(said: bool | None, y: Tensor, known: Tensor | None, domain: Domain) -> Part:
    kinds, verdicts, colour = ["white"], [False], None

    def deviation(problem: Problem) -> list[Candidate]:
        nonlocal verdicts, colour
        neighbors = problem.neighbors
        if neighbors.size < 3:
            return [Candidate(torch.zeros_like(problem.copies))]
        problem = choose.normalised(problem)
        measured, verdicts = choose.colour(problem, Assumptions(said))
        is_coloured = torch.tensor(verdicts, device=y.device).view(-1, 1, 1)
        variance = torch.zeros_like(problem.copies)
        for verdict in set(verdicts):
            defaults = choose.default_methods(neighbors)
            model, _ = choose.modelled(problem, measured if verdict else None, Assumptions(), defaults)
            noise = model.actual or model.noise
            is_noisy = (noise.mask | ~problem.known) & (noise.mean_variance() > 2 * TINY)
            variance = torch.where(is_noisy & (is_coloured == verdict), noise.variance, variance)
            flags = {"varying": model.varies, "shot": model.is_shot, "correlated": is_coloured}
            flags["camera"] = getattr(measured, "is_developed", None) if verdict else None
            kinds.extend(kind for kind, own in flags.items() if own is not None and own.any())
            if (spectrum := noise.spectrum) is not None:
                spectrum = torch.where(is_coloured.view(-1, *[1] * (spectrum.ndim - 1)), spectrum, 1)
                colour = Colour(spectrum, neighbors.shape or (), getattr(neighbors, "places", None))
        if said is None:
            level = variance[0].sum(1, keepdim=True) / (variance[0] > 0).sum(1, keepdim=True).clamp(min=1)
            choose.warn_if_open(problem, measured, problem.frame.units.spread * level.sqrt())
        if problem.sigma is not None and isinstance(neighbors, SeriesNeighborhood):
            readings = neighbors.places.bincount()[:, None].clamp(min=1)  # the model has the variance of their mean
            variance = variance * torch.where(problem.sigma.isnan(), 1, readings)
        return [Candidate(problem.frame.units.spread * safe_sqrt(variance))]

    has_mass, _ = points_with_mass(domain)
    found = on_samples(deviation, y, known, None, domain).values.relu()
    found = found if has_mass is None else found * has_mass[:, None]
    return Part(found, max(kinds, key=KINDS.index), verdicts, colour)
