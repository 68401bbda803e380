"""``ft.eigenpairs``: the eigenvalues and eigenvectors as two tensors, by a solver of the user's choice."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchft._checks import as_count, as_numbers, as_positive, require_choice
from torchft._runtime.modes import full_precision, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_domain
from torchft.linalg.basics import reciprocal
from torchft.linalg.lowest import METHODS, capacity, lowest
from torchft.linalg.normalized import NormalizedLaplacian
from torchft.spectral.eigenbasis import EigenBasis
from torchft.spectral.pairs import can_solve_together, lowest_pairs, solve_together, widened


def eigenpairs(
    laplacian: DomainLike, k: int, method: str = "auto", *, tol: float | None = None, guess: Array | None = None
) -> tuple[Tensor, Tensor]:
    """Finds the ``k`` lowest solutions of ``L φ = λ W φ``, where ``L`` is the stiffness and ``W`` the mass.

    Gradients are exact. Within a repeated eigenvalue the basis is arbitrary, and they treat it as fixed; to
    differentiate a filter there, use ``ft.eigenbasis``. With the default settings the two share the domain's cache.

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
        if method == "auto" and tol is None and guess is None:
            return _from_the_cache(domain, k)
        normalized = domain.normalized_laplacian()
        _require_enough_points(domain, k, capacity(normalized))
        if domain.is_stack and method == "auto" and guess is None and can_solve_together(normalized, k):
            values, vectors, _, _ = solve_together(normalized, k, domain.dtype, tol)
        else:
            values, vectors = _shape_by_shape(domain, normalized, k, method, tol, guess)

    if domain.is_stack:
        return values.to(domain.dtype).view(*domain.shape[:-1], k), vectors.reshape(*domain.shape, k)
    return (values if domain.is_batch else values[0]), vectors


def _require_enough_points(domain: Domain, k: int, count: int) -> None:
    if not domain.is_batch and k > count:
        raise ValueError(f"k must be at most {count}, the number of points with mass; got {k}")


def _from_the_cache(domain: Domain, k: int) -> tuple[Tensor, Tensor]:
    _require_enough_points(domain, k, len(domain))
    basis = EigenBasis(domain, lowest_pairs(domain, k, domain.dtype, warn=requires_grad(*domain.cache_inputs())))
    values, vectors = basis.values, basis.vectors
    _require_enough_points(domain, k, values.shape[-1])
    return widened(values, k), widened(vectors, k)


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
        spectrum = lowest(shape, k, domain.dtype, method, tol, start, warn=normalized.requires_grad)
        own_values, orthonormal = spectrum.pairs()
        values.append(widened(own_values.to(domain.dtype), k))
        own_vectors = orthonormal * reciprocal(shape.root_mass).to(domain.dtype)[:, None]  # φ = W^(−1/2) v
        vectors.append(widened(own_vectors, k))
    return torch.stack(values), torch.cat(vectors) if domain.is_batch else vectors[0]
