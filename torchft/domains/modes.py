"""The Laplacian eigenpairs of a domain."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchft._checks import as_count, as_numbers, as_positive, require_choice
from torchft._runtime.define import define
from torchft._runtime.modes import constants, full_precision, is_compiling, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.laplacian import as_domain
from torchft.linalg.basics import reciprocal
from torchft.linalg.lowest import METHODS, capacity, lowest
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.linalg.sensitivity import Response
from torchft.linalg.spectrum import Spectrum
from torchft.linalg.together import LARGEST, lowest_together


def eigenpairs(
    laplacian: DomainLike, k: int, method: str = "auto", *, tol: float | None = None, guess: Array | None = None
) -> tuple[Tensor, Tensor]:
    """Finds the ``k`` lowest solutions of ``L φ = λ W φ``, where ``L`` is the stiffness and ``W`` the mass.

    Gradients are exact. Within a repeated eigenvalue the basis is arbitrary, and they treat it as fixed; to
    differentiate a filter there, use ``SpectralTransform``.

    Args:
        laplacian: What ``ft.laplacian`` returns, any other domain, or a tensor of points ``(..., n, d)``.
        k: The number of pairs.
        method: ``"lanczos"``, ``"lobpcg"``, ``"dense"`` or ``"auto"``.
        tol: A bound on the relative residual in the shifted inverse: by default 1e-5 in float32, and 1e-10 in float64.
        guess: Vectors ``(n, columns)`` to start from.

    Returns:
        Ascending values ``(k,)``, and mass-orthonormal vectors ``(n, k)``. A batch gives values ``(shapes, k)``, with
        zeros where a shape has too few points. Points ``(B, n, d)`` give ``(B, k)`` and ``(B, n, k)``.

    Examples:
        >>> from torchft import Grid
        >>> eigenpairs(Grid(3), 3)[0]
        tensor([0., 1., 3.])
    """
    domain = as_domain(laplacian, linked=True)
    require_choice(method, "method", METHODS)
    k = as_count(k, "k")
    tol = None if tol is None else as_positive(tol, "tol")

    with full_precision(domain.device):
        normalized = domain.normalized_laplacian()
        if not domain.is_batch and k > capacity(normalized):
            raise ValueError(f"k must be at most {capacity(normalized)}, the number of points with mass; got {k}")
        if domain.is_stack and method == "auto" and guess is None and _can_solve_together(normalized, k):
            values, vectors, _, _ = _solve_together(normalized, k, domain.dtype, tol)
        else:
            values, vectors = _shape_by_shape(domain, normalized, k, method, tol, guess)

    if domain.is_stack:
        return values.to(domain.dtype).view(*domain.shape[:-1], k), vectors.reshape(*domain.shape, k)
    return (values if domain.is_batch else values[0]), vectors


def _shape_by_shape(
    domain: Domain, normalized: NormalizedLaplacian, k: int, method: str, tol: float | None, guess: Array | None
) -> tuple[Tensor, Tensor]:
    """Values ``(shapes, k)`` and vectors ``(n, k)``."""
    shapes = normalized.shapes()
    starts: Sequence[Tensor | None] = [None] * len(shapes)
    if guess is not None:
        given = as_numbers(guess, "guess").to(domain.device)
        if given.ndim < 2 or given.shape[:-1] not in (domain.shape, (len(domain),)):
            raise ValueError(f"guess must have shape ({len(domain)}, columns), got {tuple(given.shape)}")
        starts = (given.flatten(0, -2) * normalized.root_mass[:, None]).split([shape.size for shape in shapes])

    values, vectors = [], []
    for shape, start in zip(shapes, starts, strict=True):
        own_values, orthonormal = lowest(
            shape, k, domain.dtype, method, tol, start, warn=normalized.requires_grad
        ).pairs()
        values.append(_widen(own_values.to(domain.dtype), k))
        vectors.append(_widen(orthonormal * reciprocal(shape.root_mass).to(domain.dtype)[:, None], k))  # φ = W^(−1/2) v
    return torch.stack(values), torch.cat(vectors) if domain.is_batch else vectors[0]


def _widen(tensor: Tensor, k: int) -> Tensor:
    return tensor if tensor.shape[-1] == k else pad(tensor, (0, k - tensor.shape[-1]))


class Modes(NamedTuple):
    """Eigenpairs ready for filtering. A batch has a leading axis, and its shapes are padded to the longest."""

    values: Tensor  # (..., k)
    vectors: Tensor  # (..., n, k), mass-orthonormal
    mass: Tensor  # (..., n, 1)
    perturbation: Tensor | None = None

    def weigh(self, response: Response, coefficients: Tensor) -> Tensor:
        return Spectrum(self.values, self.vectors, self.perturbation).weigh(response, coefficients)


def modes(domain: Domain, k: int, dtype: torch.dtype, warn: bool = False) -> Modes:
    """The first ``k`` of each shape, accurate enough for signals of that type. Kept unless they carry gradients."""
    dtype = torch.promote_types(dtype, domain.dtype)
    inputs = domain.cache_inputs()

    def build() -> Modes:
        if domain.is_stack and _can_solve_together(domain.normalized_laplacian(), k):
            return _solve_together(domain.normalized_laplacian(), k, dtype)
        if not domain.is_stack and domain.members:
            return _stack([modes(member, k, dtype, warn) for member in domain.members])
        parts = [_solve(shape, k, dtype, warn) for shape in domain.normalized_laplacian().shapes()]
        return _stack(parts) if domain.is_batch else parts[0]

    if requires_grad(*inputs):
        return build()
    if isinstance(domain, DenseBatch) and is_compiling():
        return Modes(*modes_of_clouds(domain.clouds.detach(), min(k, domain.shape[-1]), dtype == torch.float64))
    return adopt_modes(domain, k, dtype, lambda: build()[:3])


def adopt_modes(domain: Domain, k: int, dtype: torch.dtype, build: Callable[[], tuple[Any, ...]]) -> Modes:
    """The domain's kept modes. If it has none, it keeps the values, vectors and mass that ``build`` gives."""
    return Modes(*domain.cached_constant(("modes", k, dtype), build))


def _solve(normalized: NormalizedLaplacian, k: int, dtype: torch.dtype, warn: bool) -> Modes:
    values, basis, perturbation = lowest(normalized, k, dtype, warn=warn)
    root_mass = normalized.root_mass[:, None]
    return Modes(values, basis * reciprocal(root_mass).to(dtype), root_mass.square().to(dtype), perturbation)


def _can_solve_together(normalized: NormalizedLaplacian, k: int) -> bool:
    return not normalized.requires_grad and k <= normalized.offsets[1] <= LARGEST


def _solve_together(normalized: NormalizedLaplacian, k: int, dtype: torch.dtype, tol: float | None = None) -> Modes:
    """For shapes of one size. Those that the joint iteration cannot finish are solved alone."""
    with constants():
        values, basis, is_done = lowest_together(normalized, k, dtype, tol)
        for place in (~is_done).nonzero()[:, 0].tolist():
            alone = lowest(normalized.shapes()[place], k, dtype, tol=tol, warn=False)
            values[place] = _widen(alone.values, k)
            basis[place] = _widen(alone.basis, k)
        root_mass = normalized.root_mass.view(len(values), -1, 1)
        return Modes(values, basis * reciprocal(root_mass).to(dtype), root_mass.square().to(dtype))


def _modes_of_clouds(points: Tensor, k: int, is_wide: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The modes of ``points (clouds, n, d)`` as one op, so that a compiled graph serves any points."""
    found = modes(as_domain(points, linked=True), k, torch.float64 if is_wide else torch.float32)
    return found.values.clone(), found.vectors.clone(memory_format=torch.contiguous_format), found.mass.clone()


def _fake_modes(points: Tensor, k: int, is_wide: bool) -> tuple[Tensor, Tensor, Tensor]:
    dtype = torch.float64 if is_wide else torch.float32
    (clouds, count, _) = points.shape
    values = points.new_empty(clouds, k, dtype=torch.float64)
    return values, points.new_empty(clouds, count, k, dtype=dtype), points.new_empty(clouds, count, 1, dtype=dtype)


modes_of_clouds = define(_modes_of_clouds, _fake_modes, items=0)


def _stack(parts: Sequence[Modes]) -> Modes:
    k = max(part.values.shape[0] for part in parts)
    values = torch.stack([_widen(part.values, k) for part in parts])
    vectors = pad_sequence([_widen(part.vectors, k) for part in parts], batch_first=True)
    mass = pad_sequence([part.mass for part in parts], batch_first=True)
    if all(part.perturbation is None for part in parts):
        return Modes(values, vectors, mass)
    perturbations = [values.new_zeros(0, 0) if part.perturbation is None else part.perturbation for part in parts]
    return Modes(
        values,
        vectors,
        mass,
        torch.stack([pad(perturbation, (0, k - len(perturbation)) * 2) for perturbation in perturbations]),
    )


def filter_by_modes(domain: Domain, found: Modes, response: Response, x: Tensor) -> Tensor:
    """``Φ φ(Λ) Φᵀ W x`` for ``x (..., n, c)``. Points without mass keep their value."""
    padding = domain.padding()
    vectors = found.vectors.to(x.dtype)
    mass = found.mass.to(x.dtype)
    if padding is not None:
        x = padding.pad(x)
    coefficients = vectors.mT @ (mass * x)
    filtered = vectors @ found.weigh(response, coefficients)
    out = torch.addcmul(filtered, x, (mass == 0).to(x.dtype))
    return out if padding is None else padding.unpad(out)
