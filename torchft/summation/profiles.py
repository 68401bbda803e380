"""A radial kernel as a function of one distance, and its smooth part."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchft._runtime.modes import detach
from torchft.linalg.sensitivity import Frozen
from torchft.ops.nearby import horner, tabulated

_FITTED_TO = 1.25  # times the radius: the polynomial follows the profile from the radius out to there
_NUDGE = 1e-3  # of a difference in the radius: wide enough that its rounding is far below any tolerance
_TABLE_SIZES = (256, 4096, 65536)


class Profile(NamedTuple):
    """The kernel ``factor · function(|(p − q) / width|)``.

    ``name`` is that of a fused profile. Any other may depend on further ``parameters``. One that ``stretch`` has made
    knows its ``source``.
    """

    function: Callable[[Tensor], Tensor]
    width: Tensor
    factor: Tensor | None = None
    name: str | None = None
    parameters: Sequence[Tensor] = ()
    source: "Profile | None" = None

    def at(self, distances: Tensor) -> Tensor:
        """The whole kernel, if it has one width."""
        values = self.function(distances / self.width)
        return values if self.factor is None else self.factor * values

    def sampled(self, radii: np.ndarray) -> np.ndarray:
        """The function, with no derivative."""
        with torch.no_grad():
            return self.function(torch.from_numpy(radii).to(self.width.device)).double().numpy(force=True)

    def changes(self) -> list["Profile"]:
        """How it changes with each parameter that is being learned. A plan must sum those too, for their gradients."""
        like = self.width.new_ones(1)
        secants = Frozen(lambda radii: self.function(radii)[:, None], like).secants()
        return [
            Profile(lambda r, secant=secant: secant(r.flatten()).view(r.shape), detach(self.width))  # type: ignore[misc]
            for secant in secants
        ]

    def stretch(self) -> "Profile":
        """``r k′(r)``, whose sum is the gradient in the width."""
        return Profile(
            lambda r: (self.function(r * (1 + _NUDGE)) - self.function(r * (1 - _NUDGE))) / (2 * _NUDGE),
            detach(self.width),
            source=self,
        )


class Smoothing(NamedTuple):
    """Within ``radius``, a polynomial with that many ``terms`` stands in for the profile. It meets it smoothly."""

    radius: float
    terms: int

    def nodes(self) -> np.ndarray:
        return self.radius * _fit(self.terms)[0]

    def coefficients(self, profile: Profile) -> np.ndarray:
        """Those of ``polynomial``, with no derivative.

        The width's gradient sums the stretch of the smoothed profile, which is rougher than the smoothed stretch. In
        ``u = 1 − r² / radius²`` that is ``r dp/dr = 2 (u − 1) p′(u)``.
        """
        if profile.source is not None:
            return np.polymul([2, -2], np.polyder(self.coefficients(profile.source)))
        return _fit(self.terms)[1] @ profile.sampled(self.nodes())

    def polynomial(self, profile: Profile) -> Tensor:
        """In ``1 − r² / radius²``, highest power first."""
        nodes, inverse = (
            torch.from_numpy(part).to(profile.width.device) for part in (self.nodes(), _fit(self.terms)[1])
        )
        return inverse @ profile.function(nodes).double()


@functools.cache
def _fit(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes from the radius outward, and the matrix from values there to the polynomial through them."""
    u = (1 - _FITTED_TO**2) * (1 - np.cos(np.pi * np.arange(terms) / (terms - 1))) / 2
    return np.sqrt(1 - u), np.linalg.inv(np.vander(u))


def smooth_part(profile: Profile, smoothing: Smoothing | None, radii: Tensor, values: Tensor) -> Tensor:
    """``φ_a`` at the ``radii``, where ``φ`` has those ``values``."""
    if smoothing is None:
        return values
    inside = (radii < smoothing.radius).nonzero(as_tuple=True)
    return values.index_put(inside, horner(smoothing.polynomial(profile), 1 - (radii[inside] / smoothing.radius) ** 2))


def table_of(profile: Profile, radius: float, pieces: int) -> Tensor:
    """Cubic pieces ``(pieces, 4)`` through the profile, out to the radius."""
    steps = torch.tensor([0, 0.25, 0.75, 1], dtype=torch.float64, device=profile.width.device)
    places = torch.arange(pieces, dtype=torch.float64, device=steps.device)[:, None] + steps
    values = profile.function(places * (radius / pieces)).double()
    return torch.linalg.solve(torch.vander(steps, increasing=True), values.mT).mT


def table_size(profile: Profile, nearest: float, radius: float, tol: float) -> int | None:
    """The fewest pieces that follow the profile to that tolerance, from the ``nearest`` distance on; or None."""
    for pieces in _TABLE_SIZES:
        start = min(nearest / radius, 1 - 1 / pieces)
        places = start + (1 - start) * (np.arange(2 * pieces) + 0.85) / (2 * pieces)
        exact = profile.sampled(places * radius)
        with torch.no_grad():
            table = table_of(profile, radius, pieces)
            errors = tabulated(table, torch.from_numpy(places).to(table.device)).numpy(force=True) - exact
        unit = np.abs(exact).max() or 1
        if np.linalg.norm(errors / unit) <= max(tol, 1e-14) * np.linalg.norm(exact / unit):
            return pieces
    return None
