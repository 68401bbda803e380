"""What the built-in methods share. Each has one body, ``candidates``, and ``forward`` poses a problem to it."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.calls import checked_call
from torchft._runtime.modes import Ambient
from torchft._types import Array
from torchft.denoisers.base import Method, Problem
from torchft.denoisers.frames import Frame, Units
from torchft.denoisers.neighbors.plain import PlainNeighborhood
from torchft.denoisers.neighbors.series import is_series
from torchft.denoisers.noise.field import NoiseField
from torchft.denoisers.noise.value import Level, read_sigma
from torchft.denoisers.samples import each_shape
from torchft.domains.base import Domain, DomainLike, require_open
from torchft.domains.grid import is_grid
from torchft.domains.reading import domain_of
from torchft.domains.signals import Space

_LEAST_SIGMA = 1e-7  # of the signal's largest value: under that, the noise is float32's rounding
_LEAST_SHARE = 1e-4  # of a signal's largest deviation, so that its square stays far from underflow
# The call that ``own.Given`` waits for, and what answers it.
WITHIN_DENOISE = Ambient[tuple[Hashable, Callable[[Tensor, Tensor], Tensor]] | None](None)


class BuiltIn(Method):
    """A formula that commutes with a change of units."""

    _may_be_rotated = _needs_gaussian_noise = True
    _follows_time = False  # whether it needs the points of a series in order

    def forward(self, y: Array, sigma: Level, domain: DomainLike) -> Tensor:
        """The estimate, shaped like ``y (..., *domain.shape, channels)``, under white noise of that deviation."""
        domain = domain_of(y, domain)
        require_open(domain, type(self).__name__)
        space = Space.of(domain)
        flat, form = space.read(y, "y", domain.device)
        if not flat.numel():
            return space.write(flat, form)

        def compute() -> Tensor:
            deviation = read_sigma(sigma, space, flat, form)
            signals = flat.reshape(-1, *flat.shape[-2:])
            if (within := WITHIN_DENOISE.get()) and within[0] == (id(self), id(domain), signals.shape):
                return within[1](signals, deviation)
            rounding = _LEAST_SIGMA * signals.detach().abs().amax(1, keepdim=True) + torch.finfo(flat.dtype).tiny
            # Colours are mixed in these units, so the result depends on them, and they keep their gradient.
            unit = torch.maximum(deviation.amax(1, keepdim=True), rounding)
            parts = each_shape(self._alone, domain, signals / unit, (deviation / unit).clamp(min=_LEAST_SHARE), unit)
            return unit * (torch.cat(parts, 1) if domain.members else parts[0])

        return space.write(checked_call(compute, flat, flat.device).reshape(flat.shape), form)

    def _alone(self, y: Tensor, sigma: Tensor, unit: Tensor, domain: Domain) -> Tensor:
        order: Any = None
        if self._follows_time and not is_grid(domain) and is_series(domain):
            order = domain.points[:, 0].argsort(stable=True)
            y, sigma = y[:, order], sigma if sigma.shape[1] == 1 else sigma[:, order]
        frame = Frame(domain, units=Units(unit.new_zeros(()), unit))
        problem = Problem(y[None], None, sigma, PlainNeighborhood(domain), frame, noise=NoiseField.white(y, sigma))
        values = self.candidates(problem)[0].values[0]
        return values if order is None else values[:, order.argsort()]

    def _with_own_noise(self, problem: Problem) -> Problem:
        """With white noise as this method sees it, for one that ``ft.denoise`` takes by name."""
        raise NotImplementedError

    def _refined(self) -> Method:
        """The form that ``ft.denoise`` blends."""
        return self
