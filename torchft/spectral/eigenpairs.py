"""``ft.eigenpairs``: the eigenvalues and eigenvectors as two tensors, by a solver of the user's choice."""

from torch import Tensor

from torchft._checks import as_count, as_numbers, as_positive, require_choice
from torchft._runtime.modes import full_precision, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_domain
from torchft.linalg.lowest import METHODS
from torchft.spectral.eigenbasis import EigenBasis
from torchft.spectral.pairs import lowest_pairs, solved_pairs, widened


def eigenpairs(
    laplacian: DomainLike, k: int, method: str = "auto", *, tol: float | None = None, guess: Array | None = None
) -> tuple[Tensor, Tensor]:
    """Finds the ``k`` lowest solutions of ``L φ = λ W φ``, where ``L`` is the stiffness and ``W`` the mass.

    Gradients are exact. Within a repeated eigenvalue the basis is arbitrary, and they treat it as fixed; to
    differentiate a filter there, use ``ft.eigenbasis``. With the default settings the two share the domain's cache.

    Args:
        laplacian: What ``ft.laplacian`` returns, any other domain, or a tensor of points ``(..., n, d)``.
        k: The number of pairs.
        method: How they are found.

            - ``"auto"`` takes a grid's formula, solves small shapes and clouds together, and else chooses between the
              next two: Lanczos where a CPU can factor cheaply, as on a surface.
            - ``"lanczos"`` iterates with the shifted inverse, or with a polynomial on a small world.
            - ``"multigrid"`` is LOBPCG under a V-cycle of F-transforms. It makes no factor.
            - ``"lobpcg"`` is ``torch.lobpcg`` under the same V-cycle.
            - ``"dense"`` takes an ``n × n`` matrix.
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

    _require_enough_points(domain, k, len(domain))
    warn = requires_grad(*domain.cache_inputs())
    with full_precision(domain.device):
        if method == "auto" and tol is None and guess is None:
            pairs = lowest_pairs(domain, k, domain.dtype, warn)
        else:
            pairs = solved_pairs(domain, k, domain.dtype, warn, method, tol, _read_guess(guess, domain))
        _require_enough_points(domain, k, pairs.values.shape[-1])
        basis = EigenBasis(domain, pairs)
        return widened(basis.values, k), widened(basis.vectors, k)


def _require_enough_points(domain: Domain, k: int, count: int) -> None:
    if not domain.is_batch and k > count:
        raise ValueError(f"k must be at most {count}, the number of points with mass; got {k}")


def _read_guess(guess: Array | None, domain: Domain) -> Tensor | None:
    if guess is None:
        return None
    given = as_numbers(guess, "guess").to(domain.device)
    if given.ndim < 2 or given.shape[:-1] not in (domain.shape, (len(domain),)):
        raise ValueError(f"guess must have shape ({len(domain)}, columns), got {tuple(given.shape)}")
    return given.flatten(0, -2)
