"""Finds and caches the lowest eigenpairs of each shape of a domain."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchft._checks import is_seen_to_fail, require_memory
from torchft._runtime.define import define
from torchft._runtime.modes import constants, is_compiling, requires_grad
from torchft._runtime.narrow import require_float64
from torchft.domains.base import Domain, GridWeights, per_domain
from torchft.domains.batch import Batch
from torchft.domains.cloud import PointCloud
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.reading import as_domain
from torchft.linalg.basics import Operator, fix_signs, reciprocal, times
from torchft.linalg.batched import is_joint, lowest_of_each
from torchft.linalg.groups import note_full_mass
from torchft.linalg.lowest import lowest
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.sensitivity import Response
from torchft.linalg.spectrum import Spectrum, warn_of_ties
from torchft.spectral import cosine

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
        parts = [lowest_pairs(member, k, dtype, warn) for member in domain.lasting_members()]
        return _stack(parts) if parts else solved_pairs(domain, k, dtype, warn)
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
    """Of a constant domain. The members of a batch each keep their own, for the next batch that they are in."""
    members = domain.lasting_members()
    if not members:
        return solved_pairs(domain, k, dtype, warn)
    key = ("eigenpairs", k, dtype)
    device = domain.device
    new = [member for member in members if key not in member.cached_keys() and _joins_a_group(member, k, device)]
    if len(new) > 1:
        is_whole = len(new) == len(members)
        found = solved_pairs(domain if is_whole else Batch(new), k, dtype, warn)
        _hand_out(found, new, key)
        if is_whole:
            return found
    return _stack([lowest_pairs(member, k, dtype, warn) for member in members])


def _joins_a_group(member: Domain, k: int, device: torch.device) -> bool:
    return member.grid_weights() is None and is_joint(len(member), k, _is_cloud(member), device)


def _is_cloud(member: Domain) -> bool:
    """Not a series, whose factor costs next to nothing."""
    return isinstance(member, PointCloud) and member.points.shape[1] > 1


def _hand_out(found: Pairs, members: Sequence[Domain], key: Hashable) -> None:
    """Each gets a copy of its own part, so that it keeps no other's alive."""
    values, vectors, mass, _ = found
    sizes = [len(member) for member in members]
    counts = (mass != 0).sum((1, 2)).tolist()
    is_real = torch.arange(mass.shape[1], device=mass.device) < torch.tensor(sizes, device=mass.device)[:, None]
    parts = values.unbind(), vectors[is_real].split(sizes), mass[is_real].split(sizes)
    for member, count, own_values, own_vectors, own_mass in zip(members, counts, *parts, strict=True):
        if count < values.shape[1]:
            own_values, own_vectors = own_values[:count], own_vectors[:, :count]
        member.keep(key, (own_values.clone(), own_vectors.clone(), own_mass.clone()))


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
    numbers = len(domain) * min(k, domain.most_points())
    require_memory(2 * numbers * dtype.itemsize, domain.device, "k={} eigenpairs of {}", k, domain)
    if method == "auto" and (grid := domain.grid_weights()) is not None:
        return _of_grid(domain, grid, k, dtype, warn)
    normalized = domain.normalized_laplacian()
    if method == "auto" and domain.is_batch and guess is None and not normalized.requires_grad:
        return _of_batch(domain, normalized, k, dtype, tol, warn)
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


def _of_grid(grid: Domain, axes: GridWeights, k: int, dtype: torch.dtype, warn: bool) -> Pairs:
    require_float64(grid.device)
    k = min(k, len(grid))
    with constants():
        values, modes = cosine.lowest_modes(axes, k + 1, grid.device)
        if warn:
            warn_of_ties(values[k - 1], values[k:], k, dtype)
        basis = fix_signs(cosine.eigenvectors(axes, modes[:k], dtype))
        return Pairs.of(Spectrum(values[:k], basis), grid.mass.double().sqrt()[:, None])


def _of_batch(
    domain: Domain, normalized: NormalizedLaplacian, k: int, dtype: torch.dtype, tol: float | None, warn: bool
) -> Pairs:
    are_clouds = [_is_cloud(member) for member in domain.lasting_members()]
    may_iterate = are_clouds or [domain.is_stack] * (len(normalized.offsets) - 1)
    if isinstance(domain, PointCloud) and domain.given_mass is None:  # whose own mass is positive
        note_full_mass(normalized)
    padding = domain.padding()
    assert padding is not None
    root_mass = padding.pad(normalized.root_mass[:, None]) * padding.real[..., None]
    return Pairs.of(lowest_of_each(normalized, k, dtype, tol, warn, may_iterate), root_mass)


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
