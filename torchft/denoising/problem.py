"""What a method is given, and what it returns. Signals are rows ``(r, n)``.

For Gaussian noise of covariance ``Σ``, Stein's lemma gives the squared error of an estimate ``f(y)`` from ``y`` alone:

    E |f(y) − truth|² = E |f(y) − y|² + 2 E tr(Σ ∂f/∂y) − tr Σ.

The trace is the estimate's *optimism*: how much of the noise it has copied. With a draw ``z`` of the noise, it is the
mean of ``⟨z, f(y + ε z) − f(y)⟩ / ε``, so that a method needs to know nothing about its own derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

NUDGE = 0.2  # ε: large enough to average over a rounded threshold, and small beside the noise itself


class Noise(NamedTuple):
    """``variance (r, n or 1)`` is positive. ``counted (r, n)`` is False at samples that are missing or hold no noise.

    For correlated noise, ``powers (r, octaves)`` scale the variance in each octave, the highest first.
    ``sparse (r, 1)`` marks noise that is mostly zero with a few whole steps, whose risk only a linear filter knows.
    """

    variance: Tensor
    counted: Tensor
    powers: Tensor | None = None
    sparse: Tensor | None = None

    def mean_variance(self) -> Tensor:
        """``(r,)``, over the samples that count."""
        if self.variance.shape[1] == 1:
            return self.variance[:, 0]
        weights = self.counted + 1e-9
        return (self.variance * weights).sum(1) / weights.sum(1)

    def power_at(self, frequencies: Tensor) -> Tensor:
        """The relative power ``(r or 1, f)`` at frequencies in cycles for each sample."""
        if self.powers is None:
            return torch.ones_like(frequencies)[None]
        last = self.powers.shape[1] - 1
        octaves = (-frequencies.clamp(min=1e-12).log2() - 1.5).clamp(0, last)
        lower = octaves.floor().long()
        share = octaves.frac()
        return torch.lerp(self.powers[:, lower].log(), self.powers[:, (lower + 1).clamp(max=last)].log(), share).exp()

    def slow_variance(self) -> Tensor:
        """The variance of white noise that would disturb a smooth estimate as much."""
        return self.variance if self.powers is None else self.variance * self.powers[:, -1:]


class Estimate(NamedTuple):
    """``values (r, copies, n)``, one for each copy of the signal; and the ``rank (r,)`` if it is a projection."""

    values: Tensor
    rank: Tensor | None = None


class Problem(NamedTuple):
    """``copies (r, 1 + p, n)`` holds each signal, and then the signal nudged by each of the ``probes (r, p, n)``.

    Runs of ``channels`` rows belong to one signal, and the first of each run holds most of its structure.
    """

    copies: Tensor
    probes: Tensor
    noise: Noise
    channels: int
    measured: bool = False  # whether the noise is an estimate, which a good fit may correct
    inert: float = 0.0  # the share of the noise that no estimate can touch, such as that along a shape

    @staticmethod
    def of(
        signal: Tensor,
        noise: Noise,
        draws: Tensor,
        fill: Callable[[Tensor], Tensor],
        channels: int,
        measured: bool = False,
    ) -> "Problem":
        """``draws (r, p, n)`` are of the noise. ``fill`` carries them to the missing samples, as it did the signal."""
        probes = draws * noise.counted[:, None]
        nudges = torch.stack([fill(probe) for probe in probes.unbind(1)], 1)
        return Problem(
            torch.cat([signal[:, None], signal[:, None] + NUDGE * nudges], 1), probes, noise, channels, measured
        )

    @property
    def rows(self) -> Tensor:
        """All copies, as rows."""
        return self.copies.flatten(0, 1)

    def for_rows(self, values: Tensor) -> Tensor:
        """Repeats something that each signal has for each of its copies."""
        return values.repeat_interleave(self.copies.shape[1], 0)

    def estimate(self, rows: Tensor, rank: Tensor | None = None) -> Estimate:
        """From a method's result for ``self.rows``."""
        return Estimate(rows.reshape(self.copies.shape), rank)

    def optimism(self, estimate: Estimate) -> Tensor:
        """``(r,)``."""
        response = estimate.values[:, 1:] - estimate.values[:, :1]
        return (self.probes * response).sum(2).mean(1) / NUDGE


Method = Callable[[Problem], list[Estimate]]
