"""Chebyshev series ``y = Σ_k c_k T_k(A) x`` of a symmetric sparse matrix whose eigenvalues lie in [−1, 1].

The polynomials follow ``T_(k+1) = 2 A T_k − T_(k−1)``. Clenshaw's form runs that from the top degree down,
``b_k = c_k x + 2 A b_(k+1) − b_(k+2)``, and ends with ``y = c_0 x + A b_1 − b_2``, so it keeps only three vectors.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from torchft._runtime.copies import uploaded
from torchft._runtime.define import define, shaped_like
from torchft._runtime.modes import is_plain_call
from torchft.ops.backend import device_has, host_backend, launch, like_columns, trial_of
from torchft.ops.long_rows import with_short_rows
from torchft.ops.sparse import Csr, for_pattern, sampled_product, tiny_matrix

_IN_CACHE = 4096  # nodes, up to which their order does not matter
_MOST_HELD = 1 << 24  # numbers
_SORTED_ROWS = 256  # that are sorted by their length together; more would undo the closeness of neighbours


def polynomials(times: Callable[[Tensor], Tensor], x: Tensor, terms: int) -> Iterator[Tensor]:
    """``T_0(A) x, T_1(A) x, ...``, where ``times`` applies ``A``."""
    older, newer = x, x
    for degree in range(terms):
        if degree:
            older, newer = newer, times(newer) if degree == 1 else 2 * times(newer) - older
        yield newer


def _local(matrix: Csr, is_narrow: bool = False) -> tuple[Csr, Tensor]:
    """The matrix with its nodes renumbered so that neighbours are close in memory, and their old numbers."""

    if matrix.height <= _IN_CACHE and not is_narrow:
        return matrix, torch.arange(matrix.height, dtype=torch.int32, device="cpu")

    def reorder() -> tuple[Csr, Tensor]:
        places = matrix.with_values(torch.arange(len(matrix.col), dtype=torch.int32, device="cpu")).scipy()
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(places, symmetric_mode=True).astype(np.int32)
        # In runs of rows of one length the processor foresees where each ends, and a single column takes them together.
        order = order[np.lexsort([np.diff(places.indptr)[order], np.arange(len(order)) // _SORTED_ROWS])]
        return Csr.from_scipy(places[order][:, order], matrix.col.device), torch.from_numpy(order)

    def gather() -> tuple[Csr, Tensor]:
        places, order = for_pattern("order", matrix.crow, matrix.col, reorder)
        return places.with_values(matrix.values.index_select(0, places.values)), order

    return for_pattern(("local", matrix.values.dtype), matrix.crow, matrix.col, gather, matrix.values)


def _launch_step(matrix: Csr, coefficients: Tensor, x: Tensor, newer: Tensor, factor: float, older: Tensor) -> bool:
    """``older = factor · A newer − older + coefficients · x``, if the device has a kernel for it."""
    *short, signal = with_short_rows(*matrix[:3], newer)
    return launch("chebyshev_step", *short, coefficients, x, signal, factor, older)


def _chebyshev(crow: Tensor, col: Tensor, values: Tensor, coefficients: Tensor, x: Tensor) -> Tensor:
    """``Σ_k coefficients[k] T_k(A) x``, for ``x (n, c)`` and ``coefficients (terms, c or 1)``."""
    matrix = Csr(crow, col, values, len(x))
    native = host_backend(x.device) if x.numel() else None
    coefficients = coefficients.expand(-1, x.shape[1]).contiguous()
    if native:
        (local, order) = _local(matrix, is_narrow=x.shape[1] <= 2)
        out = x.new_empty(x.shape)
        native("chebyshev", local.crow, local.col, local.values, order, coefficients, x, out)
        return out
    x, newer, older = x.contiguous(), x.new_zeros(x.shape), x.new_zeros(x.shape)
    for degree in reversed(range(len(coefficients))):
        weight = 2.0 if degree else 1.0
        if not x.numel() or not _launch_step(matrix, coefficients[degree], x, newer, weight, older):
            older = matrix.matmul(newer).mul_(weight).sub_(older).addcmul_(x, coefficients[degree])
        newer, older = older, newer
    return newer


def polynomial_of_blocks(matrix: Csr, degree: int, x: Tensor) -> Tensor:
    """``T_degree(A) x`` for a constant ``x (b, n, c)``, where ``A`` has ``b`` diagonal blocks that each fit a cache."""
    last = uploaded(np.eye(degree + 1)[:, -1:].repeat(x.shape[2], 1), x.device, x.dtype)
    if not (native := host_backend(x.device)):
        return _chebyshev(*matrix[:3], last, x.flatten(0, 1)).view(x.shape)
    out = x.new_empty(x.shape)
    native("chebyshev_by_blocks", matrix.crow, matrix.col % x.shape[1], matrix.values, last, x, out)
    return out


def _differentiate(
    needs: Sequence[bool], g: Tensor, crow: Tensor, col: Tensor, values: Tensor, coefficients: Tensor, x: Tensor
) -> dict[int, Tensor]:
    """By symmetry, the gradient in ``x`` is the same series of ``g``. In ``c_k`` it is ``⟨g, T_k(A) x⟩``.

    ``A`` enters the recurrence once in each step, as ``2 A T_(k−1) x``, or without the 2 for ``k = 1``. That step gets
    back Clenshaw's ``b_k`` for ``g``. So the gradient in ``A`` is ``Σ_k min(k, 2) b_k (T_(k−1) x)ᵀ``.
    """
    matrix = Csr(crow, col, values, x.shape[0])
    terms = coefficients.shape[0]
    grads = {}
    if needs[4]:
        grads[4] = chebyshev(crow, col, values, coefficients, g)
    if needs[3]:
        grads[3] = _mixed_moments(matrix, g, x, terms).sum_to_size(coefficients.shape)
    if needs[2]:
        lower = list(polynomials(matrix.matmul, x, terms - 1))
        total = torch.zeros_like(values)
        newer = torch.zeros_like(g)
        older = torch.zeros_like(g)
        for degree in range(terms - 1, 0, -1):
            newer, older = coefficients[degree] * g + 2 * matrix.matmul(newer) - older, newer
            total = total + min(degree, 2) * sampled_product(crow, col, newer[None], lower.pop()[None])
        grads[2] = total
    return grads


def _mixed_moments(matrix: Csr, g: Tensor, x: Tensor, terms: int) -> Tensor:
    """``⟨g, T_k(A) x⟩``, column by column. By polarisation it is a quarter of the moments of ``x + g`` less ``x − g``.

    That runs in the native loop. The two are first brought to one size, or the difference would lose the smaller.
    """
    is_final = not torch.is_grad_enabled() and is_plain_call() and x.numel() > 0
    has_kernel = is_final and device_has("chebyshev_step", x.device)
    if has_kernel and (found := _moments_by_steps(matrix, g, x, terms)) is not None:
        return found
    if not is_final or not x.is_cpu:
        return torch.stack([(term * g).sum(0) for term in polynomials(matrix.matmul, x, terms)])
    sizes = [part.square().sum(0).sqrt() for part in (x, g)]
    x, g = (part / torch.where(size > 0, size, 1) for part, size in zip((x, g), sizes, strict=True))
    sums, differences = chebyshev_moments(*matrix[:3], torch.cat([x + g, x - g], 1), terms + terms % 2).chunk(2, 1)
    return (sums - differences)[:terms] * (sizes[0] * sizes[1] / 4)


def _moments_by_steps(matrix: Csr, g: Tensor, x: Tensor, terms: int) -> Tensor | None:
    """On a device: a launch for each polynomial, and a few for the products of as many as are held at once."""
    held = x.new_zeros(max(3, min(terms, _MOST_HELD // x.numel())), *x.shape)
    held[0] = x
    none = x.new_zeros(x.shape[1])
    products, filled = [], 1
    for degree in range(1, terms):
        if filled == len(held):
            products.append(torch.linalg.vecdot(held[:-2], g, dim=1))
            held[:2] = held[-2:].clone()
            filled = 2
        if degree > 1:
            held[filled] = held[filled - 2]
        if not _launch_step(matrix, none, held[0], held[filled - 1], float(min(degree, 2)), held[filled]):
            return None
        filled += 1
    return torch.cat([*products, torch.linalg.vecdot(held[:filled], g, dim=1)])


def _chebyshev_moments(crow: Tensor, col: Tensor, values: Tensor, x: Tensor, count: int) -> Tensor:
    """``xᵀ T_k(A) x`` for ``k < count``, an even number, column by column: ``(count, c)``."""
    matrix = Csr(crow, col, values, len(x))
    out = x.new_empty(count, x.shape[1])
    if x.numel() and (native := host_backend(x.device)):
        local, order = _local(matrix)
        native("chebyshev_products", local.crow, local.col, local.values, x.index_select(0, order), out)
    else:
        for degree, (older, newer) in enumerate(itertools.pairwise(polynomials(matrix.matmul, x, count // 2 + 1))):
            out[2 * degree] = torch.linalg.vecdot(older, older, dim=0)
            out[2 * degree + 1] = torch.linalg.vecdot(older, newer, dim=0)
    return 2 * out - out[:2].repeat(count // 2, 1)  # T_2k = 2 T_k² − T_0 and T_2k+1 = 2 T_k T_k+1 − T_1


def _differentiate_moments(
    needs: Sequence[bool], g: Tensor, crow: Tensor, col: Tensor, values: Tensor, x: Tensor, count: int
) -> dict[int, Tensor]:
    """``Σ_k g_k xᵀ T_k(A) x`` is ``⟨x, p(A) x⟩`` for the series ``p`` with the coefficients ``g``."""
    grads = _differentiate((False, False, needs[2], False, needs[3]), x, crow, col, values, g, x)
    return grads | ({3: 2 * grads[4]} if needs[3] else {})


@trial_of("chebyshev_step", variant=lambda *given: (like_columns(*given[4:6], given[7]),))
def _try_series(draw: Callable[..., Tensor], columns: int = 1) -> list[Tensor]:
    return [_chebyshev(*tiny_matrix(draw)[:3], draw(3, columns), draw(40, columns))]


chebyshev = define(_chebyshev, shaped_like(4), _differentiate, linear=[3, 4])
chebyshev_moments = define(
    _chebyshev_moments,
    lambda crow, col, values, x, count: x.new_empty(count, x.shape[1]),
    _differentiate_moments,
    columns=3,
)
