"""What a method is. Throughout this package a signal is ``(batch, n, channels)``, and may have more axes before those.

For Gaussian noise of covariance ``Σ``, Stein's lemma gives the squared error of an estimate ``f(y)`` from ``y`` alone:

    E |f(y) − truth|² = E |f(y) − y|² + 2 E tr(Σ ∂f/∂y) − tr Σ.

That is SURE, and the trace is the *divergence*: how much of the noise the estimate has copied. With a draw ``z`` of the
noise it is the mean of ``⟨z, f(y + ε z) − f(y)⟩ / ε`` (Ramani, Blu and Unser, 2008). So the blend runs each method on
perturbed copies of the signal, and a method needs to know nothing of its own derivative.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchft._checks import as_floating, require_finite
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.frames import Frame
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise.field import NoiseField
from torchft.denoisers.rotation import Rotation
from torchft.domains.base import Domain

FIGURES = ("rank", "dof", "sigma", "outliers")  # the fields of a result after its values
EPSILON = 0.2  # of the perturbation: large enough to average over a rounded threshold, and small beside the noise


class Candidate(NamedTuple):
    """An estimate ``values (copies, batch, n, channels)``, with those figures of ``Denoised`` that its method has."""

    values: Tensor
    rank: Tensor | None = None
    dof: Tensor | None = None
    sigma: Tensor | None = None
    outliers: Tensor | None = None

    def denoised(self) -> "Denoised":
        return Denoised.of(self.values[0], **{name: getattr(self, name) for name in FIGURES})


class Problem(NamedTuple):
    """``copies (1 + p, batch, n, channels)`` holds the signal, and then its perturbation by each of ``p`` probes."""

    copies: Tensor
    known: Any  # (batch, n, channels): False where the signal has only been filled in. None if that is nowhere.
    sigma: Tensor | None  # (batch, n or 1, channels), as it was given. NaN there means unknown.
    neighbors: Neighborhood
    frame: Frame
    draws: Any = None  # (p, batch, n, channels) of the noise itself, from a repeat or a thinning: better than probes
    # The rest is added on the way down to the methods.
    noise: NoiseField = cast(NoiseField, None)
    probes: Any = None
    opponent: tuple[Rotation, NoiseField] | None = None  # colours in which correlated noise has been measured
    is_rotated: bool = False  # whether the channels are principal components, of which the first leads
    banks: Mapping["Method", list[FilterBank]] = {}  # measured on the signal already; never written to
    solve: Callable[["Method", Tensor, Tensor], Candidate] | None = None  # see ``own.Given``

    def is_guessed(self) -> bool:
        """Whether the noise has to be told from the signal's detail."""
        return self.sigma is None and self.draws is None

    def as_given(self) -> tuple[Tensor, Tensor]:
        """All copies of all signals as one batch in the user's terms, and their deviation."""
        units, shape = self.frame.units, self.frame.domain.shape
        deviations = (units.spread * self.noise.variance.sqrt()).expand_as(self.copies)
        y, sigma = (self.frame.outward(part) for part in (units.centre + units.spread * self.copies, deviations))
        return y.unflatten(1, shape).contiguous(), sigma.unflatten(1, shape).contiguous()


def divergence(probes: Tensor, values: Tensor) -> Tensor:
    """The mean of ``⟨z, f(y + ε z) − f(y)⟩ / ε`` over the probes ``z``."""
    return (probes * (values[1:] - values[:1])).sum(-2, keepdim=True).mean(0) / EPSILON


class Method(nn.Module):
    """The base class of denoising methods. A subclass defines ``forward(y, sigma, domain)``.

    Give it to ``ft.denoise``, alone or in a list. It then gets signals in their own units, with outliers replaced and
    missing values filled in, and the deviation of the noise that was given or measured.

    Examples:
        >>> class SoftThreshold(Method):
        ...     def forward(self, y, sigma, domain):
        ...         return y.sign() * (y.abs() - sigma).relu()
        >>> SoftThreshold()(torch.tensor([[3.0], [0.5]]), 1.0, None)
        tensor([[2.],
                [0.]])
    """

    _may_be_rotated = False  # whether it takes principal components in place of the user's channels
    _needs_gaussian_noise = False  # for SURE to hold
    _is_local = False  # whether it reads only the samples nearby, so that a mosaic shows how well it does

    def forward(self, y: Tensor, sigma: float | Tensor, domain: Domain) -> Tensor:
        """For a subclass to define: the estimate, shaped like ``y``. It must treat the leading axes apart.

        Args:
            y: The noisy signal, ``(..., *domain.shape, channels)``.
            sigma: The noise's deviation: a number, or a tensor that broadcasts to ``y``.
            domain: Where the signal lies.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(y, sigma, domain)")

    def candidates(self, problem: Problem) -> list[Candidate]:
        """What it offers to a blend: by default ``forward``, called once on all copies of all signals."""
        y, sigma = problem.as_given()
        result = checked_result(self(y, sigma, problem.frame.domain), y)
        require_finite(result, "a method returned a NaN or an infinity")
        copies = problem.frame.inward(result.to(y.dtype).flatten(1, -2), len(problem.copies))
        return [Candidate((copies - problem.frame.units.centre) / problem.frame.units.spread)]


def checked_result(result: object, y: Tensor) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != y.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"a method must return a tensor of its signal's shape, {tuple(y.shape)}; got {got}")
    return as_floating(result, "a method's result")


class Denoised(NamedTuple):
    """The ``values (batch, n, channels)``, and four figures ``(batch, 1, channels)`` that ``ft.Choice`` reports."""

    values: Tensor
    rank: Tensor
    dof: Tensor  # degrees of freedom
    sigma: Tensor
    outliers: Tensor

    @staticmethod
    def of(values: Tensor, **figures: Tensor | None) -> "Denoised":
        """The figures that are not given are zero."""
        zeros = values.new_zeros(values.shape[0], 1, values.shape[2], dtype=torch.float64)
        parts = [zeros if figure is None else zeros + figure.detach() for figure in map(figures.get, FIGURES)]
        return Denoised(values, *parts)

    def with_items(self, index: Tensor, other: "Denoised") -> "Denoised":
        """A copy in which those items of the batch are the other's."""
        return Denoised(*(own.index_copy(0, index, new) for own, new in zip(self, other, strict=True)))
