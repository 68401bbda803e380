"""What a method is. Throughout this package a signal is ``(batch, n, channels)``, and may have more axes before those.

For Gaussian noise of covariance ``Σ``, Stein's lemma gives the squared error of an estimate ``f(y)`` from ``y`` alone:

    E |f(y) − truth|² = E |f(y) − y|² + 2 E tr(Σ ∂f/∂y) − tr Σ.

That is SURE, and the trace is the *divergence*: how much of the noise the estimate has copied. With a draw ``z`` of the
noise it is the mean of ``⟨z, f(y + ε z) − f(y)⟩ / ε`` (Ramani, Blu and Unser, 2008). So the blend runs each method on
perturbed copies of the signal, and a method needs to know nothing of its own derivative.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.noise.field import NoiseField
from torchft.domains.base import Domain

FIGURES = ("rank", "dof", "sigma", "outliers")  # the fields of a result after its values
EPSILON = 0.2  # of the perturbation: large enough to average over a rounded threshold, and small beside the noise


class Candidate(NamedTuple):
    """An estimate ``values (copies, batch, n, channels)``, and the ``rank (batch, 1, channels)`` of a projection."""

    values: Tensor
    rank: Tensor | None = None


class Problem(NamedTuple):
    """``copies (1 + p, batch, n, channels)`` holds the signal, and then its perturbation by each of ``p`` probes."""

    copies: Tensor
    probes: Tensor
    noise: NoiseField
    neighbors: Neighborhood
    first_channel_leads: bool = False  # whether it holds most of the structure, as a first principal component does
    is_measured: bool = False  # whether the noise is an estimate, which a good fit may correct
    banks: Mapping["Method", list[FilterBank]] = MappingProxyType({})  # that are measured on the signal already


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

    def forward(self, y: Tensor, sigma: float | Tensor, domain: Domain) -> Tensor:
        """For a subclass to define: the estimate, shaped like ``y``. It must treat the leading axes apart.

        Args:
            y: The noisy signal, ``(..., *domain.shape, channels)``.
            sigma: The noise's deviation: a number, or a tensor that broadcasts to ``y``.
            domain: Where the signal lies.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(y, sigma, domain)")

    def candidates(self, problem: Problem) -> list[Candidate]:
        """What a built-in method offers to the blend. It may share its work among the copies, and offer several."""
        raise NotImplementedError


def offers_candidates(method: object) -> bool:
    """Whether a method has ``candidates``, and no subclass has given it another ``forward`` since."""
    owners = [kind for kind in type(method).__mro__ if {"forward", "candidates"} & vars(kind).keys()]
    return isinstance(method, Method) and owners[0] is not Method and "candidates" in vars(owners[0])


class Denoised(NamedTuple):
    """The ``values (batch, n, channels)``, and four figures ``(batch, 1, channels)`` that ``ft.Choice`` reports."""

    values: Tensor
    rank: Tensor
    dof: Tensor  # degrees of freedom
    sigma: Tensor
    outliers: Tensor

    @staticmethod
    def of(values: Tensor, **figures: Tensor) -> "Denoised":
        """The figures that are not given are zero."""
        zeros = values.new_zeros(values.shape[0], 1, values.shape[2], dtype=torch.float64)
        parts = [zeros + figures[name].detach() if name in figures else zeros for name in FIGURES]
        return Denoised(values, *parts)

    def with_items(self, index: Tensor, other: "Denoised") -> "Denoised":
        """A copy in which those items of the batch are the other's."""
        return Denoised(*(own.index_copy(0, index, new) for own, new in zip(self, other, strict=True)))
