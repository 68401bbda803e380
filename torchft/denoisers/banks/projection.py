"""Projections on a kernel's leading eigenfunctions: the paper's ``T† T`` at each rank."""

import torch
from torch import Tensor

from torchft._runtime.cache import Cache, per_shape
from torchft._runtime.modes import constants, detach
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.neighbors.graph import has_mass
from torchft.domains.base import Domain, coordinates
from torchft.kernels import Kernel, Multiquadric
from torchft.linalg.basics import as_columns
from torchft.ops.gram import safe_sqrt
from torchft.transforms.decomposition import Basis
from torchft.transforms.nystrom import Nystrom

MOST_RANK = 300  # a signal that needs more is rough, and the Laplacian's filters serve it better
MOST_STORED = 60_000  # points up to which the automatic method stores the basis
_LANDMARKS = 1000
_SERIES_LANDMARKS = 128  # on a line, the default kernel has only about thirty functions above rounding
_WIDTH = 0.5  # of the default multiquadric, in the unit ball
_CELLS = 16_000  # at least
_PURPOSE = "a low-rank projection"


def _in_unit_ball(points: Tensor) -> Tensor:
    points = points.double()
    points = points - (points.amax(0) + points.amin(0)) / 2
    return points / safe_sqrt(points.square().sum(1).max()).clamp(min=1e-300)


def _nystrom(points: Tensor, kernel: Kernel | None, rank: int, is_thrifty: bool) -> Nystrom:
    """Without a ``kernel``, the points must lie in the unit ball."""
    is_line = is_thrifty and points.shape[1] == 1
    count = _SERIES_LANDMARKS if is_line else max(_LANDMARKS, 2 * rank)
    return Nystrom(kernel or Multiquadric(points.new_tensor(_WIDTH)), points, count, Cache(), centred=True)


def basis_of(domain: Domain, kernel: Kernel | None, rank: int, dtype: torch.dtype, is_thrifty: bool = False) -> Basis:
    """The constant, then Nyström's eigenfunctions in order: at most ``rank`` in all, and kept with the domain.

    Noise is alike at every sample, so samples weigh alike here, whatever their mass.
    """

    def build() -> Tensor:
        mask = has_mass(domain)
        points = coordinates(domain, _PURPOSE).double()[mask]
        points = _in_unit_ball(points) if kernel is None else points
        columns = _nystrom(points, kernel, rank, is_thrifty).basis(points, rank).to(dtype)
        return columns.new_zeros(len(mask), columns.shape[1]).index_put((mask,), columns)

    inputs = [] if kernel is None else kernel.cache_inputs()
    if kernel is not None and inputs is None:  # some of its values show if it has changed
        inputs = [kernel(coordinates(domain, _PURPOSE)[:8], domain.points)]
    return Basis(domain.cached(("basis", rank, dtype, kernel is None, is_thrifty), build, *inputs or ()))


class CellBasis:
    """The default basis of many points. It is so smooth that a small cell's mean stands for all of its samples."""

    def __init__(self, given: Tensor) -> None:
        self.points = _in_unit_ball(given)
        with constants():
            self.cells = _cells(detach(self.points))
            counts = self.cells.bincount()[:, None].double()
        centres = self.points.new_zeros(len(counts), given.shape[1]).index_add(0, self.cells, self.points) / counts
        self.nystrom = _nystrom(centres, None, MOST_RANK, is_thrifty=True)
        weights = torch.nn.functional.pad(self.nystrom.eigenweights(MOST_RANK), (1, 0))
        constant = torch.eye(1, weights.shape[1], dtype=weights.dtype, device=given.device)
        functions = self.nystrom.extend(centres, weights) + constant
        # They become orthonormal when each cell counts once for each of its samples.
        upper = torch.linalg.qr(counts.sqrt() * functions).R
        parts = functions, weights, constant
        solved = [torch.linalg.solve_triangular(upper, part, upper=True, left=False) for part in parts]
        self.at_cells, self.weights, self.constants = solved

    def analyse(self, x: Tensor) -> Tensor:
        sums = self.at_cells.new_zeros(len(self.at_cells), x.shape[1]).index_add(0, self.cells, x.double())
        return self.at_cells.mT @ sums

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self.nystrom.extend(self.points, self.weights @ coefficients) + self.constants @ coefficients


def _cells(points: Tensor) -> Tensor:
    """Labels of the occupied cubes of a grid that is just fine enough to have ``_CELLS`` of them."""
    cells = torch.zeros_like(points[:, 0], dtype=torch.long)
    for turn in range(24 * points.shape[1]):  # each turn halves the cubes along one axis
        halvings, axis = divmod(turn, points.shape[1])
        keys = 2 * cells + ((points[:, axis] + 1) * 2**halvings).long() % 2
        numbers = (keys.bincount() > 0).cumsum(0) - 1
        cells = numbers[keys]
        if numbers[-1] >= _CELLS:
            break
    return cells


@per_shape
def tapers(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Candidate ranks, and for each the gains of ``count`` vectors, ``(ranks, count)``. The last keeps them all.

    A cut that fades over a few vectors has a tenth less error than a sharp one, and depends less on its exact place.
    """
    places = torch.arange(count, dtype=torch.float64, device=device)
    ranks = torch.cat([places + 1, count * 1.3 ** torch.arange(1, 5, device=device), places[:1] + torch.inf])
    return ranks.clamp(max=count).round(), 1 / (1 + (places / (ranks[:, None] - 0.5)) ** 6)


def cross_validate(errors: Tensor, gains: Tensor, count: int) -> Tensor:
    """The noise variance at the candidate that generalised cross-validation prefers."""
    # Degrees of freedom count 1.4 times, since the least estimate tends to overfit.
    best = (errors / (count - 1.4 * gains.sum(1, keepdim=True)).clamp(min=1e-3) ** 2).argmin(0, keepdim=True)
    return (errors / (count - (gains * (2 - gains)).sum(1, keepdim=True)).clamp(min=1)).gather(0, best)[0]


def projections(
    basis: Basis | CellBasis, y: Tensor, mask: Tensor | None, count: int, centre: bool = True, exact: bool = True
) -> FilterBank:
    """Projections on the leading columns of a basis, of the ``count`` samples in the ``mask``.

    ``centre`` takes the mean out first, and ``exact`` measures the errors without cancellation, for one more product.
    """

    def analyse(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = columns.sum(0) / count if centre else torch.zeros_like(columns[0])
        centred = columns - mean if mask is None else (columns - mean) * mask[:, None]
        return mean, centred, basis.analyse(centred)

    own = _, centred, coefficients = analyse(as_columns(y))
    if exact:
        beyond = (centred - basis.synthesise(coefficients)).square().sum(0).double()
    else:
        beyond = torch.linalg.vecdot(centred, centred, dim=0).double() - coefficients.double().square().sum(0)
    ranks, gains = tapers(int(coefficients.shape[0]), y.device)  # under torch.jit.trace a size is a tensor
    errors = beyond.clamp(min=0) + (1 - gains) ** 2 @ coefficients.double().square()

    def apply(choice: Tensor, columns: Tensor | None) -> Tensor:
        mean, _, coefficients = own if columns is None else analyse(columns)
        return basis.synthesise(coefficients * gains[choice].mT.to(y.dtype)).to(y.dtype).add_(mean)

    return FilterBank(errors, gains.sum(1), cross_validate(errors, gains, count), apply, ranks)


def most_rank(count: int) -> int:
    """Half of the samples are left over, to measure the noise."""
    return max(1, min(MOST_RANK, count // 2))


def default_projections(domain: Domain, y: Tensor) -> FilterBank:
    """The automatic method's. A large domain is fitted on cells of points, and never stores the basis."""
    count = len(coordinates(domain, _PURPOSE))
    if count <= MOST_STORED:
        return projections(basis_of(domain, None, most_rank(count), y.dtype, is_thrifty=True), y, None, count)
    return projections(domain.cached("cell basis", lambda: CellBasis(domain.points)), y, None, count, centre=False)
