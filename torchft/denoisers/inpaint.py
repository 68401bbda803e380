"""Filling missing values."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._checks import require_memory
from torchft._runtime.cache import per_shape
from torchft._runtime.modes import constants, detach, full_precision
from torchft._types import Array
from torchft.denoisers.gaps import from_other_channels
from torchft.domains.base import Domain, DomainLike
from torchft.domains.grid import Grid, is_grid
from torchft.domains.reading import domain_of
from torchft.domains.signals import Space
from torchft.linalg.basics import Operator, as_columns, from_columns, reciprocal
from torchft.linalg.inverse import by_multigrid, is_worth_factoring
from torchft.linalg.krylov import Linear
from torchft.linalg.multigrid import Multigrid
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.ops.entries import rows_of
from torchft.ops.factor import factor
from torchft.ops.neighbors import nearest_among
from torchft.ops.renumbering import renumbered
from torchft.ops.smoothing import multiply
from torchft.ops.sparse import Csr
from torchft.partitions import Triangular
from torchft.partitions.memberships import Memberships

_STIFFNESS = 16.0  # the weight of bending against stretching, over one edge
_MOST_FILL = 40  # entries of the squared Laplacian for each of its own, from which it is not formed
_EACH_STEP = 1e-6  # the error of an iterative solve, which the next step squares


def inpaint(signal: Array, domain: DomainLike, mask: Array | None = None) -> Tensor:
    """Fills in missing values.

    On an image or a volume, a partition widens until it covers every hole. Elsewhere, and on a periodic grid, the
    result is a spline in tension: smooth across small holes, and without overshoot across large ones. A gap in one
    channel is filled from the others, as far as they predict it.

    Args:
        signal: ``(..., *domain_shape, channels)``. Missing values may be anything, NaN too.
        domain: A mesh, a cloud, a graph, a grid or a batch; or a tensor of points or times.
        mask: True where a value is known. Each connected component needs one. A masked array brings its own.

    Returns:
        A tensor shaped like ``signal``, with the known values as they were.

    Examples:
        >>> from torchft import PointCloud
        >>> series = PointCloud([0.0, 1.0, 2.0, 3.0, 4.0])
        >>> signal = torch.tensor([0.0, 1.0, torch.nan, 3.0, 4.0])
        >>> inpaint(signal, series, signal.isfinite())
        tensor([0., 1., 2., 3., 4.])
    """
    domain = domain_of(signal, domain)
    space = Space.of(domain)
    x, form, weights = space.read_masked(signal, mask, "signal", domain.device)
    if weights is None and not isinstance(signal, np.ma.MaskedArray):
        raise ValueError("inpaint needs a mask, or a masked array")
    require_memory(4 * x.numel() * x.element_size(), x.device, "inpainting a signal of {:,} values", x.numel())
    with full_precision(x.device):
        if weights is None:
            return space.write(x.clone(), form)
        return space.write(jointly(fill(x, domain, weights > 0), domain, weights > 0), form)


def jointly(filled: Tensor, domain: Domain, known: Tensor) -> Tensor:
    """Fills the gaps of single channels again, from the other channels of the same shape."""
    if domain.members and known.shape[-1] > 1:
        sizes = [len(member) for member in domain.members]
        parts = zip(filled.split(sizes, -2), domain.members, known.split(sizes, -2), strict=True)
        return torch.cat([jointly(*part) for part in parts], -2)
    return from_other_channels(
        filled, known, lambda x, seen: fill(x, domain, seen), None if is_grid(domain) else domain
    )


def _by_mask(known: Tensor, shape: torch.Size) -> Iterator[tuple[Tensor, Tensor]]:
    """Each distinct mask ``(n,)``, with the columns that have it."""
    masks = as_columns(detach(known.expand(shape)))
    with constants():
        if known.numel() == shape[-2]:
            kinds = masks[:, :1]
            kind_of = masks.new_zeros(masks.shape[1], dtype=torch.long)
        else:
            kinds, kind_of = masks.mT.unique(dim=0, return_inverse=True)
            kinds = kinds.mT
        groups = [(kinds[:, kind].contiguous(), (kind_of == kind).nonzero()[:, 0]) for kind in range(kinds.shape[1])]
    yield from groups


def fill(x: Tensor, domain: Domain, known: Tensor) -> Tensor:
    x = torch.where(known, x, 0)
    if isinstance(domain, Grid) and len(domain.shape) > 1 and not any(domain.axis_periods()):
        return _widen(x, domain, known)
    columns = as_columns(x)
    for mask, group in _by_mask(known, x.shape):
        columns = columns.index_copy(1, group, _spline(columns[:, group].double(), domain, mask).to(x.dtype))
    return torch.where(known, x, from_columns(columns, x.shape))


def _spline(x: Tensor, domain: Domain, known: Tensor) -> Tensor:
    """Minimises ``uᵀ (L + γ L D⁻¹ L) u`` over the unknown values, where ``D`` is the diagonal of ``L``."""
    laplacian = domain.normalized_laplacian()
    detached = laplacian.detached
    root_mass = laplacian.root_mass[:, None]
    components = laplacian.components()
    bending = _STIFFNESS * reciprocal(laplacian.diagonal())[:, None]
    with constants():
        present = detached.root_mass > 0
        reached = components.matmul(components.matmul(known.double()[:, None], transpose=True))[:, 0]
        if (present & (reached == 0)).any():
            point = int((present & (reached == 0)).nonzero()[0])
            raise ValueError(f"mask marks no value as known in the connected component that holds point {point}")
        unknown = (present & ~known).nonzero()[:, 0]
        stray = (~present & ~known).nonzero()[:, 0]
        solver = _solver(detached, detach(bending), unknown) if len(unknown) else torch.clone
    # Each further step refines the answer, and carries one more derivative in the geometry through the detached matrix.
    for _ in range(2 + laplacian.requires_grad if len(unknown) else 0):
        stretched = laplacian.matrix.matmul(root_mass * x)
        force = stretched + laplacian.matrix.matmul(bending * stretched)
        x = x.index_add(0, unknown, -Linear.apply(force[unknown], solver, solver) / root_mass[unknown])
    if len(stray):
        if domain.points is None:
            raise ValueError(
                f"mask marks point {int(stray[0])} as missing, but it has no mass and no position to fill it from"
            )
        points = detach(domain.points)
        with constants():
            sources = (present | known).nonzero()[:, 0]
            sources = sources[nearest_among(points[sources], points[stray], 1)[:, 0]]
        x = x.index_copy(0, stray, x[sources])
    return x


def _solver(laplacian: NormalizedLaplacian, bending: Tensor, unknown: Tensor) -> Operator:
    """The inverse of ``S = A + A diag(bending) A`` among the unknown points.

    ``S`` joins all the unknown neighbours of a point, so it is formed and factored only where those are few. Elsewhere
    it is applied as two products. It lies between ``A`` and a few times ``γ A``, so the multigrid of ``A`` serves it.
    """
    rows = rows_of(laplacian.matrix, unknown)
    block = renumbered(laplacian.matrix, unknown)
    columns = rows.transposed()
    if unknown.is_cpu and columns.crow.diff().double().square().sum() <= _MOST_FILL * len(rows.col):
        squared = rows.scipy() @ scipy.sparse.diags_array(bending[:, 0].numpy()) @ columns.scipy()
        system = Csr.from_nearly_symmetric(block.scipy() + squared, unknown.device)
        if is_worth_factoring(system):
            return factor(system, 0.0)

    grid = Multigrid(block, 0.0, laplacian.constant()[unknown])
    rows = rows_of(laplacian.matrix, grid.inside(unknown))
    columns = rows.transposed()
    weights = bending / grid.unit

    def times(x: Tensor) -> Tensor:
        return multiply(grid.matrix, x).add_(multiply(rows, multiply(columns, x).mul_(weights)))

    return functools.partial(by_multigrid, grid, _EACH_STEP, operator=times)


@per_shape
def _pyramid(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> list[Memberships]:
    """Triangles of the spacings 2, 4, 8, …, up to the grid's size."""
    spacings = [2**level for level in range(1, max(1, (max(shape) - 1).bit_length()) + 1)]
    return [Memberships.of(Triangular(step).links_on_pixels(shape, device), 0, dtype).weighed() for step in spacings]


@per_shape
def _stretching(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Csr:
    """The Laplacian of the pixels, with its spectrum in [0, 1]."""
    with device:
        matrix = Grid(shape).assemble()[0]
    return matrix.with_values(matrix.values.to(dtype) / (4 * len(shape)))


def _widen(x: Tensor, grid: Grid, known: Tensor) -> Tensor:
    """Doubles the spacing until every node covers a known pixel, then narrows it again, refitting the holes."""
    weights = known.to(x.dtype)
    levels = []
    for level in _pyramid(grid.shape, x.dtype, x.device):
        levels.append((level, level.direct(weights)))
        if (levels[-1][1] > 0).all():
            break
    estimate = (x.sum(-2, keepdim=True) / weights.sum(-2, keepdim=True)).expand_as(x)
    for level, coverage in reversed(levels):
        # A node takes the known pixels' mean, and falls back on the wider partition as they become scarce.
        estimate = level.inverse((level.direct(x) + 1e-2 * level.direct(estimate)) / (coverage + 1e-2))
        for _ in range(2):
            estimate = level.inverse(level.direct(torch.where(known, x, estimate)))
    return _relax(torch.where(known, x, estimate), grid, known)


def _relax(x: Tensor, grid: Grid, known: Tensor) -> Tensor:
    """The finest step: Chebyshev iteration toward a spline in tension between single pixels."""
    matrix = _stretching(grid.shape, x.dtype, x.device)
    is_free = (~known).to(x.dtype)
    steps, least = 24, 0.004
    centre = (1 + least) / 2
    radius = (1 - least) / 2
    step = torch.zeros_like(x)
    ratio = radius / centre
    for index in range(steps):
        stretched = matrix.matmul(x)
        gradient = torch.lerp(stretched, matrix.matmul(stretched), 0.9)
        previous = ratio
        ratio = 1 / (2 * centre / radius - ratio) if index else ratio
        rate = 2 * ratio / radius if index else 1 / centre
        step = torch.addcmul(ratio * previous * step, is_free, gradient, value=-rate)
        x = x + step
    return x
