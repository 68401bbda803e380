"""Finds and caches the lowest eigenpairs of each shape of a domain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchft._runtime.define import define
from torchft._runtime.modes import constants, is_compiling, is_plain_call, requires_grad
from torchft.domains.base import Domain, per_domain
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.laplacian import as_domain
from torchft.linalg.basics import reciprocal
from torchft.linalg.lowest import lowest
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.sensitivity import Response
from torchft.linalg.spectrum import Spectrum
from torchft.linalg.together import LARGEST, lowest_together


def widened(tensor: Tensor, k: int) -> Tensor:
    return tensor if tensor.shape[-1] == k else pad(tensor, (0, k - tensor.shape[-1]))


class Pairs(NamedTuple):
    """Eigenpairs ready for filtering. A batch has a leading axis, and its shapes are padded to the longest."""

    values: Tensor  # (..., k)
    vectors: Tensor  # (..., n, k), mass-orthonormal
    mass: Tensor  # (..., n, 1)
    perturbation: Tensor | None = None

    def weigh(self, response: Response, coefficients: Tensor) -> Tensor:
        return Spectrum(self.values, self.vectors, self.perturbation).weigh(response, coefficients)


def lowest_pairs(domain: Domain, k: int, dtype: torch.dtype, warn: bool = False) -> Pairs:
    """The first ``k`` of each shape, accurate enough for signals of that type. Kept unless they carry gradients."""
    dtype = torch.promote_types(dtype, domain.dtype)
    if requires_grad(*domain.cache_inputs()):
        return _of_each_shape(domain, k, dtype, warn)
    if isinstance(domain, DenseBatch) and is_compiling():
        parts = modes_of_clouds(domain.clouds.detach(), min(k, domain.shape[-1]), dtype == torch.float64)
        return Pairs(*parts) if domain.is_batch else Pairs(parts[0][0], parts[1][0], parts[2][0])
    return Pairs(*kept_pairs(domain, k, dtype, warn=warn))


@per_domain("eigenpairs", is_constant=True)
def kept_pairs(
    domain: Domain, k: int, dtype: torch.dtype, *, warn: bool = False, stored: tuple[Tensor, ...] | None = None
) -> tuple[Any, ...]:
    """The values, vectors and mass, as plain tensors that follow the domain to a device. They may be ``stored``."""
    return stored or _of_each_shape(domain, k, dtype, warn)[:3]


def _of_each_shape(domain: Domain, k: int, dtype: torch.dtype, warn: bool) -> Pairs:
    if domain.is_stack and domain.is_batch and can_solve_together(domain.normalized_laplacian(), k):
        return solve_together(domain.normalized_laplacian(), k, dtype)
    if not domain.is_stack and domain.members:
        return _stack([lowest_pairs(member, k, dtype, warn) for member in domain.members])
    parts = [_solve(shape, k, dtype, warn) for shape in domain.normalized_laplacian().shapes()]
    return _stack(parts) if domain.is_batch else parts[0]


def _solve(normalized: NormalizedLaplacian, k: int, dtype: torch.dtype, warn: bool) -> Pairs:
    if not normalized.size:  # a graph of a batch may have no nodes
        none = normalized.root_mass
        return Pairs(none, none.to(dtype).view(0, 0), none.to(dtype)[:, None])
    values, basis, perturbation = lowest(normalized, k, dtype, warn=warn)
    root_mass = normalized.root_mass[:, None]
    return Pairs(values, basis * reciprocal(root_mass).to(dtype), root_mass.square().to(dtype), perturbation)


def can_solve_together(normalized: NormalizedLaplacian, k: int) -> bool:
    return not normalized.requires_grad and k <= normalized.offsets[1] <= LARGEST


def solve_together(normalized: NormalizedLaplacian, k: int, dtype: torch.dtype, tol: float | None = None) -> Pairs:
    """For shapes of one size. Those that the joint iteration cannot finish are solved alone."""
    with constants():
        values, basis, is_done = lowest_together(normalized, k, dtype, tol)
        for place in (~is_done).nonzero()[:, 0].tolist():
            alone = lowest(normalized.shapes()[place], k, dtype, tol=tol, warn=False)
            values[place] = widened(alone.values, k)
            basis[place] = widened(alone.basis, k)
        root_mass = normalized.root_mass.view(len(values), -1, 1)
        return Pairs(values, basis * reciprocal(root_mass).to(dtype), root_mass.square().to(dtype))


def _modes_of_clouds(points: Tensor, k: int, is_wide: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The modes of ``points (clouds, n, d)`` as one op, so that a compiled graph serves any points."""
    found = lowest_pairs(as_domain(points, linked=True), k, torch.float64 if is_wide else torch.float32)
    return found.values.clone(), found.vectors.clone(memory_format=torch.contiguous_format), found.mass.clone()


def _fake_modes(points: Tensor, k: int, is_wide: bool) -> tuple[Tensor, Tensor, Tensor]:
    dtype = torch.float64 if is_wide else torch.float32
    (clouds, count, _) = points.shape
    values = points.new_empty(clouds, k, dtype=torch.float64)
    return values, points.new_empty(clouds, count, k, dtype=dtype), points.new_empty(clouds, count, 1, dtype=dtype)


modes_of_clouds = define(_modes_of_clouds, _fake_modes, items=0, waits=True)


def _stack(parts: Sequence[Pairs]) -> Pairs:
    k = max(part.values.shape[0] for part in parts)
    values = torch.stack([widened(part.values, k) for part in parts])
    vectors = pad_sequence([widened(part.vectors, k) for part in parts], batch_first=True)
    mass = pad_sequence([part.mass for part in parts], batch_first=True)
    if all(part.perturbation is None for part in parts):
        return Pairs(values, vectors, mass)
    perturbations = [values.new_zeros(0, 0) if part.perturbation is None else part.perturbation for part in parts]
    return Pairs(
        values,
        vectors,
        mass,
        torch.stack([pad(perturbation, (0, k - len(perturbation)) * 2) for perturbation in perturbations]),
    )


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    """``matrix @ x``. Signals of few channels share one product, where torch would read the matrix for each."""
    if matrix.ndim == 2 and x.ndim > 2 and x.shape[-1] < 16:
        return (x.mT.flatten(0, -2) @ matrix.mT).unflatten(0, x.mT.shape[:-1]).mT.contiguous()
    return matrix @ x


def filter_by_pairs(domain: Domain, found: Pairs, response: Response, x: Tensor) -> Tensor:
    """``Φ φ(Λ) Φᵀ W x`` for ``x (..., n, c)``. Points without mass keep their value."""
    padding = domain.padding()
    vectors = found.vectors.to(x.dtype)
    mass = found.mass.to(x.dtype)
    if padding is not None:
        x = padding.pad(x)
    coefficients = _times(vectors.mT, mass * x)
    filtered = _times(vectors, found.weigh(response, coefficients))
    all_have_mass = mass.is_cpu and is_plain_call() and bool(mass.all())  # elsewhere, asking costs more than it saves
    out = filtered if all_have_mass else torch.addcmul(filtered, x, (mass == 0).to(x.dtype))
    return out if padding is None else padding.unpad(out)
