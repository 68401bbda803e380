"""Projections on a kernel's leading eigenfunctions: the paper's ``T† T`` at each rank."""

import torch
from torch import Tensor

from torchft._runtime.cache import Cache, per_shape
from torchft._runtime.modes import constants, detach
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.neighbors.graph import has_mass
from torchft.domains.base import Domain, coordinates
from torchft.kernels import Kernel, Multiquadric
from torchft.linalg.basics import as_columns, median
from torchft.ops.gram import safe_sqrt
from torchft.transforms.decomposition import Basis
from torchft.transforms.nystrom import Nystrom

MOST_RANK = 300  # a signal that needs more is rough, and the Laplacian's filters serve it better
_LANDMARKS = 1000
_SERIES_LANDMARKS = 128  # on a line, the default kernel has only about thirty functions above rounding
_WIDTH = 0.5  # of the default multiquadric, in the unit ball
# The automatic method's basis of many points. Tuned on `python -m bench faint_noise`.
# The first of the next two pairs is for up to three coordinates. With more, it takes many cells for them to be small.
_MOST_STORED = (16_000, 60_000)  # points, up to which it is stored, since a ready denoiser is then faster
_CELLS = (3000, 16_000)  # at least
_CELL_LANDMARKS = (48, 500)  # on a line, and elsewhere
_CELL_WIDTH = 0.65  # fewer landmarks need a kernel whose spectrum falls faster
_REFINEMENTS = 2
_PURPOSE = "a low-rank projection"


def _in_unit_ball(points: Tensor) -> Tensor:
    points = points.double()
    points = points - (points.amax(0) + points.amin(0)) / 2
    return points / safe_sqrt(points.square().sum(1).max()).clamp(min=1e-300)


def basis_of(domain: Domain, kernel: Kernel | None, rank: int, dtype: torch.dtype, is_thrifty: bool = False) -> Basis:
    """The constant, then Nyström's eigenfunctions in order: at most ``rank`` in all, and kept with the domain.

    Noise is alike at every sample, so samples weigh alike here, whatever their mass.
    """

    def build() -> Tensor:
        mask = has_mass(domain)
        points = coordinates(domain, _PURPOSE).double()[mask]
        points = _in_unit_ball(points) if kernel is None else points
        count = _SERIES_LANDMARKS if is_thrifty and points.shape[1] == 1 else max(_LANDMARKS, 2 * rank)
        nystrom = Nystrom(kernel or Multiquadric(points.new_tensor(_WIDTH)), points, count, Cache(), centred=True)
        columns = nystrom.basis(points, rank).to(dtype)
        return columns.new_zeros(len(mask), columns.shape[1]).index_put((mask,), columns)

    inputs = [] if kernel is None else kernel.cache_inputs()
    if kernel is not None and inputs is None:  # some of its values show if it has changed
        inputs = [kernel(coordinates(domain, _PURPOSE)[:8], domain.points)]
    return Basis(domain.cached(("basis", rank, dtype, kernel is None, is_thrifty), build, *inputs or ()))


class CellBasis:
    """The default basis ``Φ`` of many points, which is never stored.

    It is so smooth that a small cell's centre nearly stands for all of its samples. So it is made orthonormal on the
    cells, whose sums give a first analysis ``A``. Iterative refinement, ``c ← c + A (x − Φ c)``, takes out the rest.
    """

    def __init__(self, given: Tensor) -> None:
        self.points = _in_unit_ball(given)
        with constants():
            self.cells = _cells(detach(self.points))
            counts = self.cells.bincount()[:, None].double()
        centres = self.points.new_zeros(len(counts), given.shape[1]).index_add(0, self.cells, self.points) / counts
        count = min(len(centres), _CELL_LANDMARKS[given.shape[1] > 1])
        landmarks = self.points[_landmarks(self.cells, counts[:, 0], count)]
        self.nystrom = Nystrom(_kernel_for(landmarks), landmarks, count, Cache(), centred=True)
        self.weights = torch.nn.functional.pad(self.nystrom.eigenweights(count, wanted=MOST_RANK), (1, 0))
        constant = torch.eye(1, self.weights.shape[1], dtype=centres.dtype, device=given.device)
        self.at_cells = self.nystrom.extend(centres, self.weights) + constant
        # Over the triangular factor they are orthonormal, if each cell counts once for each of its samples.
        weighted = counts.sqrt() * self.at_cells
        self.upper, failed = torch.linalg.cholesky_ex(weighted.mT @ weighted, upper=True)
        if failed:
            self.upper = torch.linalg.qr(weighted).R

    def analyse(self, x: Tensor) -> Tensor:
        coefficients = self._by_cells(x)
        for _ in range(_REFINEMENTS):
            coefficients = coefficients + self._by_cells(x - self.synthesise(coefficients))
        return coefficients

    def _by_cells(self, x: Tensor) -> Tensor:
        sums = self.at_cells.new_zeros(len(self.at_cells), x.shape[1]).index_add(0, self.cells, x.double())
        return torch.linalg.solve_triangular(self.upper.mT, self.at_cells.mT @ sums, upper=False)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        coefficients = torch.linalg.solve_triangular(self.upper, coefficients, upper=True)
        return self.nystrom.extend(self.points, self.weights @ coefficients) + coefficients[:1]


def _landmarks(cells: Tensor, sizes: Tensor, count: int) -> Tensor:
    """The places of ``count`` samples. The cells' centres would not do, since a curved cell's lies off the shape.

    Each stands for as many samples, so that the functions come in the order that they have on those. But crowded cells
    must not take all landmarks from the sparse ones.
    """
    order = cells.argsort(stable=True)
    shares = (2 * median(sizes, 0) / sizes).clamp(max=1)[cells[order]].cumsum(0)
    middles = (torch.arange(count, device=cells.device) + 0.5) / count * shares[-1]
    return order[torch.searchsorted(shares, middles.double())]


def _kernel_for(landmarks: Tensor) -> Kernel:
    """A multiquadric that is no wider than the bulk of the landmarks.

    Tails or strays leave the bulk in a small part of the unit ball, where a wider kernel's fine functions round away.
    """
    radius = safe_sqrt(landmarks.var(0, correction=0).sum())
    return Multiquadric((2 * radius).clamp(1e-3, _CELL_WIDTH))


def _cells(points: Tensor) -> Tensor:
    """Labels of the occupied cubes of a grid that is just fine enough to have ``_CELLS`` of them, in Morton's order."""
    least = _CELLS[points.shape[1] > 3]
    cells = torch.zeros_like(points[:, 0], dtype=torch.long)
    for turn in range(24 * points.shape[1]):  # each turn halves the cubes along one axis
        halvings, axis = divmod(turn, points.shape[1])
        cells = 2 * cells + (((points[:, axis] + 1) * 2**halvings).long() & 1)
        if 2 ** (turn + 1) < least:  # too few, even if all are occupied
            continue
        numbers = (cells.bincount() > 0).cumsum(0) - 1
        cells = numbers.index_select(0, cells)
        if numbers[-1] >= least:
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
    points = coordinates(domain, _PURPOSE)
    count = len(points)
    if count <= _MOST_STORED[points.shape[1] > 3]:
        return projections(basis_of(domain, None, most_rank(count), y.dtype, is_thrifty=True), y, None, count)
    return projections(domain.cached("cell basis", lambda: CellBasis(domain.points)), y, None, count, centre=False)
