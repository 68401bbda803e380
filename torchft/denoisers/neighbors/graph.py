"""Samples on a mesh, a cloud or a graph."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime.modes import constants, detach
from torchft.denoisers.neighbors.base import Detail, Details, Edges, Neighborhood
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.ops.neighbors import nearest_among
from torchft.ops.sparse import Csr

NO_MASS = "domain has no point with mass: its faces are all flat, or it has none"
_NEIGHBORS = 8  # that the high-pass filters read
_MOST_NEIGHBORS = 24  # in which a sample may find its like
_CELL = 150  # samples
_FITTED = {1: 7, 2: 13, 3: 24}  # points in a cubic fit, by the number of coordinates
_CENTRES = 2048  # of those fits, at most
_SLACK = 1.3  # on their variance, so that chance does not make it the least measure
_WEAK = 0.02  # an edge with less than this share of the typical weight at its ends is none


def has_mass(domain: Domain) -> Tensor:
    return detach(domain.mass) > 0 if domain.given_mass is not None else domain.has_measure()


def stiffness_of(domain: Domain) -> Csr:
    return domain.cached("stiffness", lambda: domain.assemble()[0])


def points_with_mass(domain: Domain) -> tuple[Tensor | None, int]:
    """Which points have mass, or None if all have, and how many."""
    if isinstance(domain, Grid) and domain.given_mass is None:
        return None, len(domain)

    def build() -> tuple[Tensor | None, int]:
        mask = detach(has_mass(domain))
        if not mask.any():
            raise ValueError(NO_MASS)
        return None if mask.all() else mask, int(mask.sum())

    return domain.cached_constant("points with mass", build)


def graph_edges(domain: Domain) -> Edges:
    return domain.cached_constant("graph edges", lambda: Edges.of(Csr.from_scipy(_adjacency(domain), domain.device)))


class _Stencils(NamedTuple):
    """All that depends on the edges alone."""

    edges: Edges
    table: Tensor  # (neighbours, n)
    repeated: Tensor  # where that names a neighbour again
    highpass: Csr  # P: a sample less the mean of its neighbours
    norms: Tensor  # (2, n): the squared lengths of the rows of P and of P²
    cells: Tensor


class GraphNeighborhood(Neighborhood):
    """Every sample of the domain must have mass."""

    few_samples = (50, 100)
    can_fill = False  # missing samples are taken out of the graph instead
    whiteness = 1.15  # the two bands overlap more than on a grid

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self._stencils = domain.cached_constant("stencils", lambda: _stencils(domain))
        self.is_blind_to_slopes = domain.points is not None and domain.points.shape[1] in _FITTED

    def around(self, x: Tensor) -> Iterator[Tensor]:
        for others in self._stencils.table:
            yield x.index_select(1, others)

    def distinct_around(self, x: Tensor, known: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """All samples of a graph are known."""
        for values, repeated in zip(self.around(x), self._stencils.repeated, strict=True):
            blanks = torch.where(repeated, torch.inf, 0).to(x.dtype)[:, None]
            yield values - blanks, values.add_(blanks)

    def details(self, x: Tensor, usable: Tensor) -> Details:
        stencils = self._stencils
        once = stencils.highpass.matmul(x)
        twice = stencils.highpass.matmul(once)
        norms = stencils.norms.to(x.dtype)[..., None]
        near = usable & (norms[0] > 0)
        if not usable.all():
            near = self.all_around(near)
        far = near if usable.all() else self.all_around(near)
        norms = norms.clamp(min=1e-6)
        step = (x - x.index_select(1, stencils.table[0])).square() / 2
        fine = twice.square() / norms[1]
        coarse = once.square() / norms[0]
        return Details(Detail(fine, far), Detail(coarse, near), Detail(step, near))

    def beyond_cubics(self, x: Tensor) -> Tensor | None:
        """Among scattered points a slope passes for noise. A local cubic takes it out, and its changes too."""
        points = self.domain.points
        if not self.is_blind_to_slopes or self.size < self.few_samples[0]:
            return None
        near, weights = self.domain.cached("cubic residuals", lambda: _cubic_residuals(points))
        residuals = ((x[:, near] - x[:, near[:, :1]]) * weights.to(x.dtype)[..., None]).sum(2)
        return _SLACK * residuals.square().mean(1, keepdim=True)

    def cells(self) -> Tensor:
        return self._stencils.cells

    @property
    def edges(self) -> Edges:
        return self._stencils.edges


def _cubic_residuals(points: Tensor) -> tuple[Tensor, Tensor]:
    """Some points' neighbours ``(m, k)``, and unit weights that give each one's offset from the cubic fit."""
    dim = points.shape[1]
    with constants():
        fixed = detach(points)
        near = nearest_among(fixed, fixed[:: 1 + len(fixed) // _CENTRES].contiguous(), _FITTED[dim]).long()
    offsets = (points[near] - points[near[:, :1]]).double()
    offsets = offsets * (offsets.square().mean((1, 2), keepdim=True) + 1e-200).rsqrt()
    linear = torch.nn.functional.pad(offsets, (1, 0), value=1.0)
    factors = torch.tensor(list(itertools.combinations_with_replacement(range(dim + 1), 3)), device=points.device)
    design = linear[..., factors].prod(-1)
    # (I + D Dᵀ / ε)⁻¹ projects away from the columns of D, even where those depend on each other, as on a surface.
    identity = torch.eye(near.shape[1], dtype=design.dtype, device=design.device)
    weights = torch.linalg.solve(identity + 1e5 * design @ design.mT, identity[0].expand(near.shape))
    return near, weights / weights.norm(dim=1, keepdim=True)


def _adjacency(domain: Domain) -> "scipy.sparse.csr_array":
    """Ones, at the edges that are not negligible."""
    matrix = stiffness_of(domain).scipy()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    weights = np.maximum(-matrix.data, 0) * (rows != matrix.indices)
    typical = np.sqrt(np.bincount(rows, weights) / np.diff(matrix.indptr))
    matrix.data = (weights > _WEAK * typical[rows] * typical[matrix.indices]).astype(np.float32)
    matrix.eliminate_zeros()
    return matrix.maximum(matrix.T).tocsr()


def _stencils(domain: Domain) -> _Stencils:
    adjacency = _adjacency(domain)
    device = domain.device
    count = len(domain)
    degrees = np.diff(adjacency.indptr)
    table = _table(adjacency, _NEIGHBORS)
    direct = np.minimum(degrees, _NEIGHBORS)
    is_direct = np.arange(_NEIGHBORS) < direct[:, None]
    means = scipy.sparse.csr_array(
        (np.repeat(1 / np.maximum(direct, 1), direct), table[is_direct], np.r_[0, direct.cumsum()]),
        shape=(count, count),
    )
    highpass = (scipy.sparse.diags_array((degrees > 0).astype(float)) - means).tocsr()
    squares = [_row_energies(highpass[first : first + 65536] @ highpass) for first in range(0, count, 65536)]
    norms = np.stack([_row_energies(highpass), np.concatenate(squares)])
    if (width := min(_MOST_NEIGHBORS, int(np.quantile(degrees, 0.95)))) > _NEIGHBORS:
        table = _table(adjacency, width)
    repeated = np.stack([(table[:, :slot] == table[:, slot, None]).any(1) for slot in range(table.shape[1])])
    return _Stencils(
        Edges.of(Csr.from_scipy(adjacency, device)),
        torch.as_tensor(table.T.copy(), device=device),
        torch.as_tensor(repeated, device=device),
        Csr.from_scipy(highpass, device),
        torch.as_tensor(norms, device=device),
        torch.as_tensor(_cells(adjacency), device=device),
    )


def _row_energies(matrix: "scipy.sparse.csr_array") -> np.ndarray:
    """Of a matrix without repeated entries. SciPy's ``power`` would sort each row first."""
    squares = scipy.sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)
    return squares @ np.ones(matrix.shape[1])


def _table(adjacency: "scipy.sparse.csr_array", width: int) -> np.ndarray:
    """Neighbours ``(n, width)`` of each sample: its own first, and then theirs. An isolated sample names itself."""
    own = np.arange(adjacency.shape[0], dtype=np.int32)[:, None]
    slots = np.arange(width)
    starts = adjacency.indptr[:-1]
    degrees = np.diff(adjacency.indptr)
    targets = np.r_[adjacency.indices, 0].astype(np.int32)

    def neighbor(samples: np.ndarray, turn: np.ndarray) -> np.ndarray:
        return np.where(
            degrees[samples] > 0, targets[starts[samples] + turn % np.maximum(degrees[samples], 1)], samples
        )

    first = neighbor(own, np.maximum(slots, slots * degrees[:, None] // width))
    turns = slots // np.maximum(degrees[:, None], 1)
    second = neighbor(first, turns)
    second = np.where(second == own, neighbor(first, turns + 1), second)
    return np.where((slots < degrees[:, None]) | (second == own), first, second)


def _cells(adjacency: "scipy.sparse.csr_array") -> np.ndarray:
    """The areas nearest to random seeds. Components without a seed make one more."""
    count = adjacency.shape[0]
    seeds = np.random.default_rng(0).permutation(count)[: max(1, count // _CELL)]
    nearest = scipy.sparse.csgraph.dijkstra(adjacency, indices=seeds, min_only=True, return_predecessors=True)[2]
    return np.unique(nearest, return_inverse=True)[1]
