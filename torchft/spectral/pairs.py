"""Finds and caches the lowest eigenpairs of each shape of a domain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchft._checks import is_seen_to_fail
from torchft._runtime.define import define
from torchft._runtime.modes import constants, is_compiling, requires_grad
from torchft.domains.base import Domain, per_domain
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.reading import as_domain
from torchft.linalg.basics import Operator, reciprocal, times
from torchft.linalg.lowest import lowest
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.sensitivity import Response
from torchft.linalg.spectrum import Spectrum
from torchft.linalg.together import LARGEST, lowest_together

_FOLDED_UP_TO = 1 << 17  # numbers in a basis: up to these, a copy with the mass in it beats weighing the signals


def widened(tensor: Tensor, k: int) -> Tensor:
    return tensor if tensor.shape[-1] == k else pad(tensor, (0, k - tensor.shape[-1]))


class Pairs(NamedTuple):
    """Eigenpairs ready for filtering. A batch has a leading axis, and its shapes are padded to the longest."""

    values: Tensor  # (..., k)
    vectors: Tensor  # (..., n, k), mass-orthonormal
    mass: Tensor  # (..., n, 1)
    perturbation: Tensor | None = None

    @staticmethod
    def of(found: Spectrum, root_mass: Tensor) -> "Pairs":
        """From the pairs of the normalised Laplacian: ``φ = W^(−1/2) v``."""
        values, basis, perturbation = found
        return Pairs(values, basis * reciprocal(root_mass).to(basis), root_mass.square().to(basis), perturbation)

    def spectrum(self) -> Spectrum:
        return Spectrum(self.values, self.vectors, self.perturbation)

    def differentiable_values(self) -> Tensor:
        return self.values if self.perturbation is None else self.values + self.perturbation.diagonal(0, -2, -1)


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
    if not domain.is_stack and domain.members:  # each keeps its own
        return _stack([lowest_pairs(member, k, dtype, warn) for member in domain.members])
    return solved_pairs(domain, k, dtype, warn)


def solved_pairs(
    domain: Domain,
    k: int,
    dtype: torch.dtype,
    warn: bool,
    method: str = "auto",
    tol: float | None = None,
    guess: Tensor | None = None,
) -> Pairs:
    """Found afresh, by that method, and perhaps from a ``guess (n, columns)``."""
    normalized = domain.normalized_laplacian()
    are_alike = domain.is_stack and domain.is_batch and k <= domain.shape[-1] <= LARGEST
    if are_alike and method == "auto" and guess is None and not normalized.requires_grad:
        return _solve_together(normalized, k, dtype, tol)
    parts = []
    for shape, first in zip(normalized.shapes(), normalized.offsets, strict=False):
        root_mass = shape.root_mass[:, None]
        if not shape.size:  # a graph of a batch may have no nodes
            found = Spectrum(shape.root_mass, root_mass.to(dtype).view(0, 0))
        else:
            start = None if guess is None else guess[first : first + shape.size] * root_mass
            found = lowest(shape, k, dtype, method, tol, start, warn)
        parts.append(Pairs.of(found, root_mass))
    return _stack(parts) if domain.is_batch else parts[0]


def _solve_together(normalized: NormalizedLaplacian, k: int, dtype: torch.dtype, tol: float | None) -> Pairs:
    """For shapes of one size. Those that the joint iteration cannot finish are solved alone."""
    with constants():
        values, basis, is_done = lowest_together(normalized, k, dtype, tol)
        for place in (~is_done).nonzero()[:, 0].tolist():
            alone = lowest(normalized.shapes()[place], k, dtype, tol=tol, warn=False)
            values[place] = widened(alone.values, k)
            basis[place] = widened(alone.basis, k)
        return Pairs.of(Spectrum(values, basis), normalized.root_mass.view(len(values), -1, 1))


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
    return Pairs(values, vectors, mass, torch.stack([pad(own, (0, k - len(own)) * 2) for own in perturbations]))


def filter_of(domain: Domain, found: Pairs, response: Response, dtype: torch.dtype, precision: torch.dtype) -> Operator:
    """``x ↦ Φ φ(Λ) Φᵀ W x``, on ``(..., n, c)`` of that type. Points without mass keep their value."""
    padding = domain.padding()
    vectors = found.vectors.to(dtype)
    mass = found.mass.to(dtype)
    weigh = found.spectrum().weighing(response, dtype, precision)
    # On a device, asking would cost more than it saves.
    massless = None if mass.is_cpu and is_seen_to_fail((mass == 0).any()) else (mass == 0).to(dtype)

    is_folded = not torch.is_grad_enabled() and vectors.numel() <= _FOLDED_UP_TO and mass.is_cpu
    analysis = (mass * vectors if is_folded else vectors).mT

    def by_shape(x: Tensor) -> Tensor:
        filtered = times(vectors, weigh(times(analysis, x if is_folded else mass * x)))
        return filtered if massless is None else torch.addcmul(filtered, x, massless)

    return at_free_points(domain, by_shape if padding is None else lambda x: padding.unpad(by_shape(padding.pad(x))))


def at_free_points(domain: Domain, filter: Operator) -> Operator:
    """Zeroes the fixed points first. They have no mass, so the filter then leaves them so."""
    free = domain.free_points()
    return filter if free is None else lambda x: filter(x * free[:, None])
