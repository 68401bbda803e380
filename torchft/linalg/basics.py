"""Small tools that the solvers share."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchft._runtime.cache import can_be_kept
from torchft._runtime.copies import uploaded
from torchft._runtime.modes import for_numpy, outside_transforms
from torchft.ops.eigh import small_eigh, suits_a_kernel
from torchft.ops.sparse import Csr

Operator = Callable[[Tensor], Tensor]
_RUN = 2048  # rows
PROBE_SEED = 0x9E3779B1  # one that no user would draw noise with


def seeded_randn(rows: int, columns: int, like: Tensor, seed: int = 0) -> Tensor:
    """Normal numbers that repeat from run to run and on every device, and leave the user's generator alone."""
    with outside_transforms():  # vmap refuses random numbers, even fixed ones
        generator = torch.Generator().manual_seed(seed)
        draws = torch.randn(rows, columns, dtype=torch.float32, device="cpu", generator=generator)
        return uploaded(draws, like.device).to(like.dtype)


def probes(rows: int, columns: int, like: Tensor) -> Tensor:
    """Random signs that are independent of the data."""
    return seeded_randn(rows, columns, like, PROBE_SEED).sign()


def reciprocal(x: Tensor) -> Tensor:
    """``1 / x``, and zero at zero, with finite gradients."""
    if x.is_floating_point() and can_be_kept([x]):
        return x.reciprocal().masked_fill_(x == 0, 0)
    is_nonzero = x != 0
    return is_nonzero / (x + ~is_nonzero)


def cross_by_axis(u: Tensor, v: Tensor) -> Tensor:
    """The cross products of vectors that are laid out as ``(3, m)``."""
    return torch.stack([u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def eigenvalues_of_three(matrices: Tensor) -> Tensor:
    """The ascending eigenvalues of symmetric ``(n, 3, 3)``, by the cubic's formula, to the root of the rounding.

    With the mean ``m`` taken out and ``B`` scaled to ``|B|² = 6``, they are ``2 cos θ`` where ``cos 3θ = det B / 2``.
    """
    if suits_a_kernel(matrices):  # where the formula would take fifty launches
        return small_eigh(matrices)[0]
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = matrices.permute(1, 2, 0).contiguous()
    mean = (xx + yy + zz) / 3
    xx = xx - mean
    yy = yy - mean
    zz = zz - mean
    spread = ((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6).sqrt()
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = (determinant * reciprocal(2 * spread**3)).clamp(-1, 1).acos() / 3
    turns = torch.arange(1, 4, dtype=matrices.dtype, device=matrices.device) * (2 * torch.pi / 3)
    return mean[:, None] + 2 * spread[:, None] * torch.cos(angle[:, None] + turns)


def ascending(x: Tensor, dim: int) -> Tensor:
    """The sorted values, with NaN last. NumPy's vectorised sort is over ten times as fast as torch's on a CPU."""
    if (values := for_numpy(x)) is None:
        return x.sort(dim).values
    rows = np.moveaxis(values, dim, -1).copy()
    rows.sort()
    return torch.from_numpy(rows).movedim(-1, dim)


def quantiles(x: Tensor, shares: Sequence[float], dim: int) -> list[Tensor]:
    """The lower quantiles of the numbers, without NaN. The axis is kept."""
    ordered = ascending(x, dim)
    last = (ordered == ordered).narrow(dim, 1, x.shape[dim] - 1).sum(dim, keepdim=True)  # the numbers, less one
    return [ordered.gather(dim, last * round(1000 * share) // 1000) for share in shares]


def median(x: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """The lower median of the numbers, without NaN. On a GPU, torch's own raises in deterministic mode."""
    if for_numpy(x) is None if x.is_cpu else not torch.are_deterministic_algorithms_enabled():
        return x.nanmedian(dim, keepdim).values
    found = quantiles(x, [0.5], dim)[0]
    return found if keepdim else found.squeeze(dim)


def is_small(size: int, k: int) -> bool:
    """Whether ``k`` eigenpairs come sooner from a dense solve than from Lanczos, as timed on meshes."""
    return size <= 300 + 6 * k


def negligible(dtype: torch.dtype) -> float:
    """The fraction of the largest eigenvalue under which another is rounding error."""
    return 1e-13 if dtype == torch.float64 else 1e-6


def tolerance(dtype: torch.dtype) -> float:
    """The relative residual that iterations reach by default."""
    return 1e-10 if dtype == torch.float64 else 1e-5


def sign_reference(size: int, like: Tensor) -> Tensor:
    """A row whose product with an eigenvector fixes its sign: on symmetric shapes, the largest entry is a tie."""
    return seeded_randn(1, size, like, seed=1).exp()


def fix_signs(vectors: Tensor) -> Tensor:
    return vectors.mul_(torch.where(sign_reference(vectors.shape[-2], vectors) @ vectors < 0, -1, 1))


def orthonormal(columns: Tensor) -> Tensor:
    """Gram–Schmidt in column order, through the Cholesky factor where that is safe: it is several times faster."""
    gram = columns.mT @ columns
    factor, failed = torch.linalg.cholesky_ex(gram, upper=True)
    if failed or (factor.diagonal() ** 2 < 1e-3 * gram.diagonal()).any():
        return torch.linalg.qr(columns).Q
    return torch.linalg.solve_triangular(factor, columns, upper=True, left=False)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """``leftᵀ right`` in float64, for tall blocks. A CPU sums runs of rows apart, which is faster and more exact."""
    runs = len(left) // _RUN if left.is_cpu else 0
    if runs < 2:
        return (left.mT @ right).double()
    whole = runs * _RUN
    parts = left[:whole].unflatten(0, (runs, _RUN)).mT @ right[:whole].unflatten(0, (runs, _RUN))
    return parts.sum(0, dtype=torch.float64) + left[whole:].mT @ right[whole:]


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    """The diagonal of ``inner``."""
    return torch.linalg.vecdot(left, right, dim=0).double()


def without(basis: Tensor, block: Tensor) -> Tensor:
    """Takes the span of orthonormal columns out of a block, in place."""
    return block.addmm_(basis, inner(basis, block).to(block), alpha=-1)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """``matrix @ x``. Signals of few channels share one product, where torch would read the matrix for each."""
    if x.ndim > 2 and matrix.ndim == 2 and x.shape[-1] < 16:
        return (x.mT.flatten(0, -2) @ matrix.mT).unflatten(0, x.mT.shape[:-1]).mT.contiguous()
    return matrix @ x


def deflated(null: Csr | None, x: Tensor) -> Tensor:
    """``x`` less its part along the orthonormal columns of ``null``."""
    return x if null is None else x - null.matmul(null.matmul(x, transpose=True))


def as_columns(x: Tensor) -> Tensor:
    """``(..., n, c)`` to ``(n, all)``."""
    return x.movedim(-2, 0).flatten(1)


def from_columns(columns: Tensor, shape: torch.Size) -> Tensor:
    """Undoes ``as_columns`` for a tensor of that ``shape``; the number of rows may differ."""
    return columns.reshape(columns.shape[0], *shape[:-2], shape[-1]).movedim(0, -2)


def cosine_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, with a cosine in each row. The first is constant."""
    steps = torch.arange(size, dtype=like.dtype, device=like.device)
    return torch.nn.functional.normalize(torch.cos(torch.pi / size * steps[:, None] * (steps + 0.5)), dim=1)
