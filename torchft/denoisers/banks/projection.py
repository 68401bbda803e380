"""Projections on a kernel's leading eigenfunctions: the paper's ``T† T`` at each rank."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.modes import constants, detach, requires_grad
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.neighbors.graph import has_mass
from torchft.domains.base import Domain
from torchft.kernels import Kernel, Multiquadric
from torchft.linalg.basics import as_columns, orthonormal
from torchft.linalg.dominant import Matrix, dominant, leading
from torchft.ops.gram import safe_sqrt
from torchft.transforms.kernel import spread_out

MOST_RANK = 300  # a signal that needs more is rough, and the Laplacian's filters serve it better
MOST_STORED = 60_000  # points up to which the automatic method stores the basis
_LANDMARKS = 1000
_SERIES_LANDMARKS = 128  # on a line, the default kernel has only about thirty functions above rounding
_CELLS = 16_000  # at least


def _in_unit_ball(points: Tensor) -> Tensor:
    points = points.double()
    points = points - (points.amax(0) + points.amin(0)) / 2
    return points / safe_sqrt(points.square().sum(1).max()).clamp(min=1e-300)


def _default_kernel(points: Tensor) -> Kernel:
    return Multiquadric(points.new_tensor(0.5))


def _nystrom(points: Tensor, kernel: Kernel, rank: int, most: int = _LANDMARKS) -> tuple[Tensor, Tensor]:
    """Landmarks, and weights ``(landmarks, under rank)`` that make the centred kernel's eigenfunctions of them."""
    with constants():
        chosen = spread_out(len(points), most).to(points.device)
    landmarks = points[chosen]
    gram = kernel(landmarks, landmarks)
    gram = (gram + gram.mT) / 2
    gram = gram - gram.mean(0)
    gram = gram - gram.mean(1, keepdim=True)
    fixed = detach(gram)
    size = len(gram)
    with constants():
        matrix = Matrix(lambda x: gram @ x, None, lambda: fixed, size, size, fixed)
        values, vectors = dominant(matrix, size)
        count = min(rank - 1, int((values.abs() > 1e-11 * values[0].abs()).sum()))
    if not count:
        return landmarks, gram[:, :0]
    values, vectors = leading(matrix, values, vectors, size, requires_grad(gram), False).pairs()
    return landmarks, (vectors[:, :count] - vectors[:, :count].mean(0)) / values[:count]


def _landmark_count(points: Tensor, rank: int) -> int:
    return _SERIES_LANDMARKS if points.shape[1] == 1 and rank <= MOST_RANK else max(_LANDMARKS, 2 * rank)


def kernel_basis(points: Tensor, mask: Tensor, kernel: Kernel | None, rank: int, most: int | None = None) -> Tensor:
    """Orthonormal columns ``(n, at most rank)`` in float64: the constant, then Nyström eigenfunctions in order.

    Noise is alike at every sample, so samples weigh alike here, whatever their mass.
    """
    points = points.double()[mask]
    if kernel is None:
        points, kernel = _in_unit_ball(points), _default_kernel(points)
    landmarks, weights = _nystrom(points, kernel, rank, most or max(_LANDMARKS, 2 * rank))
    basis = points.new_ones(len(points), 1)
    if weights.shape[1]:
        functions = kernel.gram_product(points, landmarks, weights)
        basis = torch.cat([basis, functions - functions.mean(0)], 1)
    return basis.new_zeros(len(mask), basis.shape[1]).index_put((mask,), orthonormal(basis))


def default_basis(domain: Domain, mask: Tensor, dtype: torch.dtype) -> Tensor:
    """The basis of the automatic method, kept with the domain."""
    points = domain.points
    rank = max(1, min(MOST_RANK, len(domain) // 2))
    return domain.cached(
        ("default basis", dtype),
        lambda: kernel_basis(points, mask, None, rank, _landmark_count(points, rank)).to(dtype),
    )


class CellBasis(NamedTuple):
    """The default basis of many points. It is so smooth that a small cell's mean stands for all of its samples."""

    cells: Tensor  # (n,)
    at_cells: Tensor  # (cells, rank): orthonormal when each cell counts once for each of its samples
    landmarks: Tensor
    weights: Tensor  # (landmarks, rank)
    constants: Tensor  # (rank,)

    @staticmethod
    def of(given: Tensor) -> "CellBasis":
        points = _in_unit_ball(given)
        with constants():
            cells = _cells(detach(points))
            counts = cells.bincount()[:, None].double()
        centres = points.new_zeros(len(counts), points.shape[1]).index_add(0, cells, points) / counts
        kernel = _default_kernel(points)
        landmarks, weights = _nystrom(centres, kernel, MOST_RANK, _landmark_count(points, MOST_RANK))
        weights = torch.nn.functional.pad(weights, (1, 0))
        first = (torch.arange(weights.shape[1], device=points.device) == 0).double()
        functions = kernel.gram_product(centres, landmarks, weights) + first
        upper = torch.linalg.qr(counts.sqrt() * functions).R
        at_cells, weights, first = (
            torch.linalg.solve_triangular(upper, part, upper=True, left=False)
            for part in (functions, weights, first[None])
        )
        return CellBasis(cells, at_cells, landmarks, weights, first[0])

    def analyse(self, x: Tensor) -> Tensor:
        sums = self.at_cells.new_zeros(len(self.at_cells), x.shape[1]).index_add(0, self.cells, x.double())
        return self.at_cells.mT @ sums

    def synthesise(self, given: Tensor, coefficients: Tensor) -> Tensor:
        points = _in_unit_ball(given)
        coefficients = coefficients.double()
        expansion = _default_kernel(points).gram_product(points, self.landmarks, self.weights @ coefficients)
        return expansion + self.constants @ coefficients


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


def _tapered(
    coefficients: Tensor, beyond: Tensor, count: int, dtype: torch.dtype, apply: Callable[..., Tensor]
) -> FilterBank:
    """``beyond`` is the energy outside the basis, and ``apply`` takes gains ``(rank, columns)`` and columns."""
    ranks, gains = tapers(coefficients.shape[0], coefficients.device)
    errors = beyond.clamp(min=0) + (1 - gains) ** 2 @ coefficients.double().square()
    variance = cross_validate(errors, gains, count)
    return FilterBank(errors, gains.sum(1), variance, lambda choice, x: apply(gains[choice].mT.to(dtype), x), ranks)


def projections(
    basis: Tensor, y: Tensor, mask: Tensor | None, count: int, centre: bool = True, exact: bool = True
) -> FilterBank:
    """Projections on the leading columns of an orthonormal ``basis``, of the ``count`` samples in the ``mask``.

    ``centre`` takes the mean out first, and ``exact`` measures the errors without cancellation, for one more product.
    """

    def analyse(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = columns.sum(0) / count if centre else torch.zeros_like(columns[0])
        centred = columns - mean if mask is None else (columns - mean) * mask[:, None]
        return mean, centred, basis.mT @ centred

    own = _, centred, coefficients = analyse(as_columns(y))
    if exact:
        beyond = (centred - basis @ coefficients).square().sum(0).double()
    else:
        beyond = torch.linalg.vecdot(centred, centred, dim=0).double() - coefficients.double().square().sum(0)

    def apply(gains: Tensor, columns: Tensor | None) -> Tensor:
        mean, _, coefficients = own if columns is None else analyse(columns)
        return torch.addmm(mean, basis, coefficients * gains)

    return _tapered(coefficients, beyond, count, y.dtype, apply)


def default_projections(domain: Domain, y: Tensor) -> FilterBank:
    """The default kernel's projections. A large domain is fitted on cells of points, and never stores the basis."""
    count = len(domain)
    if count <= MOST_STORED:
        return projections(default_basis(domain, has_mass(domain), y.dtype), y, None, count)
    x = as_columns(y)
    fit = domain.cached("cell basis", lambda: CellBasis.of(domain.points))
    coefficients = fit.analyse(x)
    beyond = (x - fit.synthesise(domain.points, coefficients)).square().sum(0)

    def apply(gains: Tensor, columns: Tensor | None) -> Tensor:
        own = coefficients if columns is None else fit.analyse(columns)
        return fit.synthesise(domain.points, own * gains).to(y.dtype)

    return _tapered(coefficients, beyond, count, y.dtype, apply)


def basis_of(domain: Domain, kernel: Kernel | None, rank: int, dtype: torch.dtype) -> Tensor:
    """``kernel_basis``, cached with the domain. A few of a user's kernel values show whether it has changed."""
    sample = [] if kernel is None else [kernel(domain.points[:8], domain.points)]
    return domain.cached(
        ("basis", rank, dtype, kernel is None),
        lambda: kernel_basis(domain.points, has_mass(domain), kernel, rank).to(dtype),
        *sample,
    )
