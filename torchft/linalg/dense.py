"""All eigenpairs of small normalised Laplacians, each to a small fraction of its own eigenvalue.

``eigh`` errs by ``ε λ_max`` on every eigenvalue, so one sliver, with ``λ_max`` near 1e16, wipes out the low ones. The
Cholesky factor of ``A + σ I`` is blind to such scaling. The eigenvalues ``μ = 1 / (λ + σ)`` of its inverse err by
``ε μ_max``, which is good for the lowest few decades of ``λ``. Those pairs are kept, and the same is done with a larger
``σ`` on the space that is left, until none is.
"""

import torch
from torch import Tensor

from torchft._checks import ConvergenceError, require_memory
from torchft._runtime.interrupts import decomposed
from torchft.linalg.groups import Collected, Found, Group, capacities, groups
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.ops.backend import host_backend
from torchft.ops.eigh import LARGEST_NATIVE, small_eigh

INDEFINITE = "the stiffness matrix is not positive semi-definite"
_EPSILON = torch.finfo(torch.float64).eps
_MATRICES = 4  # that eigh holds at once: its input, its vectors, and LAPACK's workspace
_SPLIT = 32 * _EPSILON  # the share of the spectrum by which eigh may part the copies of a value
_BAND = 1e-4  # pairs are kept down to this share of μ_max, where they have twelve digits
_GRADED_RESIDUAL = 1e-9  # what those digits leave room for, in a solve with an ill-conditioned factor


def _allowed(tol: float) -> float:
    """Float32 results are often cast up and used again, and a dense solve gives the further digits for nothing."""
    return min(max(tol, 1e-10), 1e-7)


def dense_pairs(laplacian: NormalizedLaplacian, count: int, tol: float) -> tuple[Tensor, Tensor]:
    """The ``count`` lowest pairs of one shape, with a relative residual that is checked."""
    cause = "a dense solve of {:,} points, for method='dense' or for a k of over a sixth of them,"
    require_memory(_MATRICES * 8 * capacities(laplacian)[0] ** 2, laplacian.root_mass.device, cause, laplacian.size)
    out = Collected(laplacian, count, torch.float64)
    collect_dense(laplacian, [0], tol, out)
    values, vectors = out.values[0], out.basis[0]
    if not out.is_done:
        present = (laplacian.root_mass > 0).nonzero()[:, 0]
        matrix = laplacian.matrix.dense()[present][:, present]
        if values.min() < -2e-7 * matrix.abs().sum(1).max():
            raise ValueError(INDEFINITE)
        known = laplacian.nullity()
        tol = max(_allowed(tol), _GRADED_RESIDUAL)
        values[known:], vectors[present, known:] = _graded(matrix, vectors[present, :known], count - known, tol)
    return values, vectors


def collect_dense(laplacian: NormalizedLaplacian, shapes: list[int], tol: float, out: Collected) -> None:
    """The lowest pairs of those shapes, and zeros past their last. A shape whose residuals fail is not done."""
    count = out.values.shape[1]
    sizes = capacities(laplacian)
    native = host_backend(out.values.device)
    if native and (small := [shape for shape in shapes if sizes[shape] <= LARGEST_NATIVE]):
        null = laplacian.null_space()
        fixed = _fixed_vectors(max(sizes[shape] for shape in small), count, out.values.device)
        given = *laplacian.matrix[:3], laplacian.root_mass, null.col, null.values, out.offsets
        settings = out.offsets.new_tensor(small), fixed, _SPLIT, _allowed(tol)
        native("small_eigenpairs", *given, *settings, out.values, out.basis, out.is_done)
        shapes = [shape for shape in shapes if sizes[shape] > LARGEST_NATIVE]
    for group in groups(laplacian, shapes):
        out.add(group, _by_eigh(group, count, tol))


def _fixed_vectors(size: int, count: int, device: torch.device) -> Tensor:
    """Rows ``r_p`` that follow no symmetry of any shape, and begin alike at every size."""
    steps = torch.arange(1, size + 1, dtype=torch.float64, device=device)
    return torch.outer(steps[:count], steps.square()).cos_()


def _by_eigh(group: Group, count: int, tol: float) -> Found:
    shapes, size = group.points.shape
    count = min(count, size)
    matrix = group.matrix
    top = 2 * matrix.with_values(matrix.values.abs()).row_sums().view(shapes, size).amax(1, keepdim=True)
    top = torch.where(top > 0, top, 1)

    # The null space moves to −top, which keeps it out of the small eigenvalues' vectors, and the spare places to top.
    moved = (-top * group.null)[:, :, None] * group.null[:, None]
    moved.mul_(group.piece[:, :, None] == group.piece[:, None])
    moved.diagonal(0, 1, 2).add_(top * ~group.is_real)
    moved.view(-1).index_add_(0, matrix.rows().long() * size + matrix.col % size, matrix.values)
    values, vectors = small_eigh(moved)

    columns = torch.arange(count, device=values.device)
    is_solved = (columns >= group.nullities()[:, None]) & group.is_real[:, :count]
    vectors = _settled(values / top, vectors, is_solved) * (is_solved[:, None] & group.is_real[:, :, None])
    values = values[:, :count] * is_solved
    residuals = group.times(vectors).addcmul_(vectors, values[:, None], value=-1).square_().sum(1).sqrt_()
    vectors.addcmul_(group.null[:, :, None], group.piece[:, :, None] == columns)
    return Found(values, vectors, (residuals <= _allowed(tol) * values).all(1))


def _settled(values: Tensor, vectors: Tensor, is_wanted: Tensor) -> Tensor:
    """The first vectors, with one basis for a repeated eigenvalue, be the shape alone, in a batch or on a device.

    ``eigh`` leaves that to rounding. Here its ``p``-th vector is the projection of a fixed ``r_p``, made orthonormal.
    """
    size, count = vectors.shape[1], is_wanted.shape[1]
    is_new = torch.nn.functional.pad(values.diff() > _SPLIT, (1, 0), value=True)
    is_repeated = ~(is_new & is_new.roll(-1, 1))[:, :count] & is_wanted
    if not is_repeated.any():
        return vectors[..., :count]
    places = torch.arange(size, device=values.device)
    first = (places * is_new).cummax(1).values  # of each value's copies
    fixed = _fixed_vectors(size, count, values.device).mT
    projections = (vectors.mT @ fixed).gather(2, (places - first)[:, None, :count].expand(-1, size, -1))
    return vectors @ decomposed(torch.linalg.qr, projections * (first[:, :, None] == first[:, None, :count])).Q


def _graded(matrix: Tensor, null: Tensor, count: int, tol: float) -> tuple[Tensor, Tensor]:
    rest = decomposed(torch.linalg.qr, null, mode="complete").Q[:, null.shape[1] :]
    known = null
    values = matrix.new_empty(0)
    diagonal = matrix.diagonal()
    shift = 1e-3 * float(diagonal[diagonal > 0].min()) if (diagonal > 0).any() else 1.0
    while len(values) < count:
        factor, shift = _factor(matrix, shift)
        inverses, mix = decomposed(torch.linalg.eigh, rest.mT @ torch.cholesky_solve(rest, factor))
        inverses = inverses.flip(0)
        rest = rest @ mix.flip(1)
        kept = int((inverses * shift >= _BAND).sum())
        image = torch.cholesky_solve(rest[:, :kept], factor)
        residuals = image - known @ (known.mT @ image) - rest[:, :kept] * inverses[:kept]
        if not (residuals.norm(dim=0) <= tol * inverses[:kept]).all() or shift > 1e300:
            raise ConvergenceError(
                f"the eigenpairs did not reach a residual of {tol:g}: the Laplacian is too badly conditioned"
            )
        values = torch.cat([values, 1 / inverses[:kept] - shift])
        known = torch.cat([known, rest[:, :kept]], 1)
        rest = rest[:, kept:]
        shift /= _BAND
    return values[:count], known[:, null.shape[1] : null.shape[1] + count]


def _factor(matrix: Tensor, shift: float) -> tuple[Tensor, float]:
    """The Cholesky factor of ``A + σ I``, for the least ``σ`` from ``shift`` on that outweighs rounding."""
    rounding = 100 * _EPSILON * float(matrix.abs().sum(1).max())
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    while True:
        factor, failed = decomposed(torch.linalg.cholesky_ex, matrix + shift * identity)
        if not failed:
            return factor, shift
        if shift > rounding:
            raise ValueError(INDEFINITE)
        shift *= 10
