"""What the noise model and the methods may ask about the places of the samples."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchft.denoising.families import Family
from torchft.denoising.problem import Method


class Detail(NamedTuple):
    """The squares ``(r, n)`` of a high-pass filter that keeps white noise's variance, and where they are usable."""

    energy: Tensor
    valid: Tensor


class Details(NamedTuple):
    """``fine`` sees least of a smooth signal, ``coarse`` a lower band, and ``step`` is touched by the fewest jumps."""

    fine: Detail
    coarse: Detail
    step: Detail


class Layout:
    """``size`` samples. A layout holds no signal, and may be kept with its domain."""

    size: int
    device: torch.device
    few_samples = (16, 32)  # under the first, noise cannot be told from detail; from the second on, it can
    whiteness = 1.5  # the ratio of coarse to fine energy above which a loud area holds detail, not noise
    can_fill = True
    has_textures = False  # whether noise is best measured in the quietest areas
    shares_patches = False  # whether a few channels are always better off together

    def neighbors(self, x: Tensor) -> Iterator[Tensor]:
        """The value at each sample's first neighbour, then at its second, and so on."""
        raise NotImplementedError

    def distinct_neighbors(self, x: Tensor, blank: float) -> Iterator[Tensor]:
        """The same, with ``blank`` in place of a neighbour that a sample has named before."""
        return self.neighbors(x)

    def details(self, x: Tensor, usable: Tensor) -> Details:
        """Filters that read only the ``usable`` samples."""
        raise NotImplementedError

    def cells(self) -> Tensor:
        """Labels ``(n,)`` from 0 on, of compact areas of one or two hundred samples."""
        raise NotImplementedError

    def families(self, x: Tensor) -> list[Family]:
        """The linear filters that suit it, measured on those signals."""
        raise NotImplementedError

    def methods(self) -> list[Method]:
        """The methods that adapt to the signal."""
        raise NotImplementedError

    def fill(self, x: Tensor, known: Tensor) -> Tensor:
        """A linear interpolation of the samples that are not ``known``."""
        raise NotImplementedError

    def tones(self, x: Tensor) -> Tensor | None:
        """The signal's quick oscillations, which a high-pass filter would take for noise."""
        return None

    def average(self, x: Tensor) -> Tensor:
        """A local mean over a few dozen samples."""
        for _ in range(2):
            total, count = x, 1
            for other in self.neighbors(x):
                total = total + other
                count = count + 1
            x = total / count
        return x

    def all_around(self, flags: Tensor) -> Tensor:
        """True where a sample and all its neighbours are."""
        out = flags
        for other in self.neighbors(flags):
            out = out & other
        return out
