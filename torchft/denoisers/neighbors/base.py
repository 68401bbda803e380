"""What the noise model and the methods may ask about the places of the samples."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.cache import per_shape
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.ops.sparse import Csr


def reflected(x: Tensor, axis: int, margin: int) -> Tensor:
    """Adds a margin at both ends of an axis, as a mirror through the end samples would show it."""
    last = x.shape[axis] - 1
    if 0 < margin <= last:  # a copy is several times as fast as a gather
        ends = [x.narrow(axis, start, margin) for start in (1, last - margin)]
        before, after = ends if margin == 1 else [end.flip(axis) for end in ends]
        return torch.cat([before, x, after], axis)
    index = torch.arange(-margin, last + 1 + margin, device=x.device) % max(1, 2 * last)
    return x.index_select(axis, torch.minimum(index, 2 * last - index))


class Edges(NamedTuple):
    """A symmetric pattern without a diagonal, whose values are one over the greater degree at an edge's two ends."""

    shares: Csr
    is_chain: bool

    @staticmethod
    def of(pattern: Csr) -> "Edges":
        degrees = pattern.crow.diff().double()
        shares = 1 / torch.maximum(degrees[pattern.rows()], degrees[pattern.col]).clamp(min=2)
        return Edges(pattern.with_values(shares), bool(degrees.max() <= 2))


@per_shape
def grid_edges(shape: tuple[int, ...], device: torch.device) -> Edges:
    with device:
        matrix = Grid(shape).assemble()[0]
        crow = matrix.crow - torch.arange(len(matrix.crow), dtype=torch.int32, device=device)
        col = matrix.col[matrix.col != matrix.rows()]
        return Edges.of(Csr(crow, col, col, matrix.width))


class Detail(NamedTuple):
    """The squares of a high-pass filter that keeps white noise's variance, and where they are usable."""

    energy: Tensor
    valid: Tensor


class Details(NamedTuple):
    """``fine`` sees least of a smooth signal, ``coarse`` a lower band, and ``step`` is touched by the fewest jumps."""

    fine: Detail
    coarse: Detail
    step: Detail


class Neighborhood:
    """The ``size`` samples of a ``domain``. It holds no signal. Its numbers were tuned on `python -m bench harm`."""

    shape: tuple[int, ...] | None = None  # of the axes along which they lie in order, if there are any
    few_samples = (16, 32)  # under the first, noise cannot be told from detail; from the second on, it can
    whiteness = 1.5  # the ratio of coarse to fine energy above which a loud area holds detail, not noise
    can_fill = True
    is_blind_to_slopes = True  # whether ``details``, or else ``beyond_cubics``, can be
    is_modelled = True  # whether the noise model has been here
    is_line = False  # whether its edges join each sample to the next, and no others
    has_textures = False  # whether noise is best measured in the quietest areas
    shares_patches = False  # whether a few channels are always better off together

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.size = len(domain)
        self.device = domain.device

    def around(self, x: Tensor) -> Iterator[Tensor]:
        """The value at each sample's first neighbour, then at its second, and so on."""
        raise NotImplementedError

    def beside(self, samples: Tensor) -> Tensor:
        """The neighbours ``(k, neighbours)`` of ``k`` samples."""
        numbers = torch.arange(self.size, dtype=torch.int32, device=self.device).view(1, -1, 1)
        return torch.stack([other[0, samples, 0] for other in self.around(numbers)], 1)

    def distinct_around(self, x: Tensor, known: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """``around`` twice: with −∞, and with ∞, for a neighbour that is not known or has been named before."""
        if known is None:
            return ((other, other) for other in self.around(x))
        return zip(self.around(x.where(known, -torch.inf)), self.around(x.where(known, torch.inf)), strict=True)

    def details(self, x: Tensor, usable: Tensor) -> Details:
        """Filters that read only the ``usable`` samples."""
        raise NotImplementedError

    def beyond_cubics(self, x: Tensor) -> Tensor | None:
        """``(batch, 1, channels)``: a bound on the noise's variance, where ``details`` are not blind to a slope."""
        return None

    def cells(self) -> Tensor:
        """Labels ``(n,)`` from 0 on, of compact areas of one or two hundred samples."""
        raise NotImplementedError

    def cell_count(self) -> int:
        return int(self.cells().max()) + 1

    @property
    def edges(self) -> Edges:
        """Between the nearest neighbours. By default those follow each other along the domain's axes."""
        return self.domain.cached_constant("grid edges", lambda: grid_edges(self.domain.shape, self.device))

    def fill(self, x: Tensor, known: Tensor) -> Tensor:
        """A linear interpolation of the samples that are not ``known``."""
        raise NotImplementedError

    def spectral_peaks(self, x: Tensor) -> Tensor | None:
        """The signal's quick oscillations, which a high-pass filter would take for noise."""
        return None

    def average(self, x: Tensor) -> Tensor:
        """A local mean over a few dozen samples."""
        for _ in range(2):
            total, count = x, 1
            for other in self.around(x):
                total = total + other
                count = count + 1
            x = total / count
        return x

    def any_beside(self, flags: Tensor) -> Tensor:
        """True where one of a sample's neighbours is."""
        return functools.reduce(torch.bitwise_or, self.around(flags))

    def all_around(self, flags: Tensor) -> Tensor:
        """True where a sample and all its neighbours are."""
        out = flags
        for other in self.around(flags):
            out = out & other
        return out
