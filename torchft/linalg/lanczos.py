"""Block Lanczos with full reorthogonalisation and thick restarts."""

import torch
from torch import Tensor

from torchft._checks import ConvergenceError
from torchft.linalg.basics import Operator, negligible, noise
from torchft.ops.rows import mixtures, new_rows, overlaps

_RESTARTS = 60
_NEGLIGIBLE = 1e-13  # overlaps that may stay: in float64 most are this small, and removing them is a third of the work


def lanczos(
    operator: Operator, known: Tensor, k: int, tol: float, guess: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The ``k`` eigenpairs of largest magnitude of a symmetric operator, orthogonal to the columns of ``known``.

    A block finds no more copies of an eigenvalue than it is wide, so it is widened until it exceeds every cluster.
    """
    width = 16 if k > 24 else 8
    while True:
        values, vectors = _iterate(operator, known, k, tol, width, guess)
        apart = (values[:, None] - values).abs() > 10 * tol * values.abs()
        matters = apart[:, -1] & (values.abs() > negligible(known.dtype) * values[0].abs())
        if not ((~apart).sum(1)[matters] >= width).any():
            return values, vectors
        width, guess = 2 * width, None


def verify(operator: Operator, values: Tensor, vectors: Tensor, tol: float, floor: float) -> bool:
    """Whether the true residuals are small, judged on a few random mixtures of the vectors."""
    allowed = tol * values.abs() + floor * values.abs().max() + torch.finfo(vectors.dtype).tiny
    mixture = noise(len(values), 4, values) * (allowed.min() / allowed)[:, None]
    residual = operator(vectors @ mixture.to(vectors)) - vectors @ (values[:, None] * mixture).to(vectors)
    return bool(residual.double().norm(dim=0).mean() <= 4 * len(values) ** 0.5 * allowed.min())


def _iterate(
    operator: Operator, known: Tensor, k: int, tol: float, width: int, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    size, fixed = known.shape
    room = min(4 * k + 10 * width, size - fixed - width)
    if room < k + 3 * width:
        return _whole(operator, known, k)
    store = new_rows(fixed + room + width, size, known)  # vectors are rows, so that any run of them is contiguous
    store[:fixed] = known.mT
    basis = store[fixed:]
    start = noise(width, size, known) if guess is None else noise(width, guess.shape[1], known) @ guess.mT
    if guess is not None:  # a little noise, lest the guess hide an eigenvector
        start += noise(width, size, known) * (1e-3 * start.norm() / (width * size) ** 0.5)
    basis[:width] = _orthonormal(start, store[:fixed])
    projected = known.new_zeros(room + width, room + width, dtype=torch.float64)
    used = coupled = restarts = 0
    check = k + width if guess is not None else 2 * k
    while restarts < _RESTARTS:
        block, used = slice(used, used + width), used + width
        image = operator(basis[block].mT).mT.contiguous()
        overlap = overlaps(image, basis[coupled:used])
        mixtures(-overlap, basis[coupled:used], image)
        projected[block, coupled:used] = overlap
        basis[used : used + width] = _orthonormal(image, store[: fixed + used])
        coupled, full = block.start, used + width > room
        if used < check and not full:
            continue
        values, mix = torch.linalg.eigh(projected[:used, :used])
        order = values.abs().argsort(descending=True)
        values, mix = values[order], mix[:, order]
        residuals = (overlaps(basis[used : used + width], image) @ mix[block, :k]).norm(dim=0)
        waiting = int((residuals > tol * values[:k].abs() + torch.finfo(known.dtype).eps * values[0].abs()).sum())
        if not waiting:
            return values[:k], mixtures(mix[:, :k].mT, basis[:used]).mT.contiguous()
        check = used + waiting + width
        if full:
            kept = k + (used - k) // 3
            basis[:kept] = mixtures(mix[:, :kept].mT, basis[:used])
            basis[kept : kept + width] = basis[used : used + width].clone()
            projected.zero_().diagonal()[:kept] = values[:kept]
            used, coupled, check, restarts = kept, 0, kept + waiting, restarts + 1
    raise ConvergenceError(f"Lanczos did not converge to a residual of {tol:g} in {_RESTARTS} restarts")


def _orthonormal(rows: Tensor, others: Tensor) -> Tensor:
    """Orthonormal rows that span what ``rows`` add to ``others``. Noise takes the place of any that add nothing."""
    tiny = torch.finfo(rows.dtype).tiny
    least, greatest = rows.aminmax()
    rows = rows / torch.maximum(-least, greatest).clamp(min=tiny)
    for attempt in range(8):
        energies, directions = torch.linalg.eigh(overlaps(rows, rows))
        floor = energies[-1] * 16 * torch.finfo(rows.dtype).eps + tiny
        rows = mixtures((directions * energies.clamp(min=floor).rsqrt()).mT, rows)
        if attempt and energies[0] > 0.25 and energies[-1] < 4:
            return rows
        if attempt >= 3:
            lost = (energies < 0.25).to(rows)[:, None]
            rows += lost * noise(len(rows), rows.shape[1], rows, seed=len(others) + attempt) / rows.shape[1] ** 0.5
        overlap = overlaps(rows, others)
        mixtures(torch.where(overlap.abs() < _NEGLIGIBLE, 0, -overlap), others, rows)
    raise ConvergenceError("Lanczos lost orthogonality: the operator gave values that are not finite")


def _whole(operator: Operator, known: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Where the Krylov space would fill the whole space, takes all of it in one block."""
    basis = torch.linalg.qr(known, mode="complete").Q[:, known.shape[1] :]
    values, mix = torch.linalg.eigh((basis.mT @ operator(basis)).double())
    order = values.abs().argsort(descending=True)[:k]
    return values[order], basis @ mix[:, order].to(basis)
