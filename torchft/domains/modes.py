"""The Laplacian eigenpairs of a domain."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchft._checks import as_count, as_numbers, as_positive, require_choice
from torchft._tracing import full_precision, tracked
from torchft.domains.base import Domain
from torchft.domains.laplacian import as_domain
from torchft.linalg.basics import reciprocal
from torchft.linalg.lowest import METHODS, capacity, lowest
from torchft.linalg.pencil import Pencil
from torchft.linalg.sensitivity import Response
from torchft.linalg.spectrum import Spectrum


def eigenpairs(
    laplacian: Any, k: int, method: str = "auto", *, tol: float | None = None, guess: Any = None
) -> tuple[Tensor, Tensor]:
    """The ``k`` lowest solutions of ``L φ = λ W φ``: ascending values ``(k,)``, mass-orthonormal vectors ``(n, k)``.

    ``laplacian`` may be a domain. ``method`` is ``"lanczos"``, ``"lobpcg"``, ``"dense"`` or ``"auto"``. ``tol`` bounds
    the relative residual in the shifted inverse: 1e-5 in float32 and 1e-10 in float64 by default. ``guess`` holds
    vectors to start from. A batch gives values ``(shapes, k)``, with zeros where a shape has too few points.

    Gradients are exact. Within a repeated eigenvalue the basis is arbitrary, and they treat it as fixed; to
    differentiate a filter there, use ``SpectralTransform``.

    >>> from torchft import Grid
    >>> eigenpairs(Grid(3), 3)[0]
    tensor([0., 1., 3.])
    """
    domain = as_domain(laplacian, linked=True)
    require_choice(method, "method", METHODS)
    k, tol = as_count(k, "k"), None if tol is None else as_positive(tol, "tol")
    with full_precision(domain.device):
        pencil, single = domain.pencil(), not domain.is_batch
        if single and k > capacity(pencil):
            raise ValueError(f"k must be at most {capacity(pencil)}, the number of points with mass; got {k}")
        shapes = pencil.shapes()
        starts: Sequence[Tensor | None] = [None] * len(shapes)
        if guess is not None:
            guess = as_numbers(guess, "guess").to(domain.device)
            if guess.ndim != 2 or len(guess) != len(domain):
                raise ValueError(f"guess must have shape ({len(domain)}, columns), got {tuple(guess.shape)}")
            starts = (guess * pencil.root_mass[:, None]).split([shape.size for shape in shapes])
        values, vectors = [], []
        for shape, start in zip(shapes, starts, strict=True):
            found = lowest(shape, k, domain.dtype, method, tol, start, warn=pencil.twin is not None).pairs()
            values.append(_widen(found[0].to(domain.dtype), k))
            vectors.append(_widen(found[1] * reciprocal(shape.root_mass).to(domain.dtype)[:, None], k))
    return (values[0], vectors[0]) if single else (torch.stack(values), torch.cat(vectors))


def _widen(tensor: Tensor, k: int) -> Tensor:
    return tensor if tensor.shape[-1] == k else pad(tensor, (0, k - tensor.shape[-1]))


class Modes(NamedTuple):
    """Eigenpairs ready for filtering. A batch has a leading axis, and its shapes are padded to the longest."""

    values: Tensor  # (..., k)
    vectors: Tensor  # (..., n, k), mass-orthonormal
    mass: Tensor  # (..., n, 1)
    mixing: Tensor | None = None

    def weigh(self, response: Response, coefficients: Tensor) -> Tensor:
        return Spectrum(self.values, self.vectors, self.mixing).weigh(response, coefficients)


def modes(domain: Domain, k: int, dtype: torch.dtype, warn: bool = False) -> Modes:
    """The first ``k`` of each shape, accurate enough for signals of that type. Kept unless they carry gradients."""
    dtype, inputs = torch.promote_types(dtype, domain.dtype), domain.cache_inputs()

    def build() -> Modes:
        if domain.members:
            return _stack([modes(member, k, dtype, warn) for member in domain.members])
        parts = [_solve(shape, k, dtype, warn) for shape in domain.pencil().shapes()]
        return _stack(parts) if domain.is_batch else parts[0]

    if tracked(*inputs):
        return build()
    return adopt_modes(domain, k, dtype, lambda: build()[:3])


def adopt_modes(domain: Domain, k: int, dtype: torch.dtype, build: Callable[[], tuple[Any, ...]]) -> Modes:
    """The domain's kept modes. If it has none, it keeps the values, vectors and mass that ``build`` gives."""
    return Modes(*domain.remember_constant(("modes", k, dtype), build))


def _solve(pencil: Pencil, k: int, dtype: torch.dtype, warn: bool) -> Modes:
    values, basis, mixing = lowest(pencil, k, dtype, warn=warn)
    root_mass = pencil.root_mass[:, None]
    return Modes(values, basis * reciprocal(root_mass).to(dtype), root_mass.square().to(dtype), mixing)


def _stack(parts: Sequence[Modes]) -> Modes:
    k = max(part.values.shape[0] for part in parts)
    values = torch.stack([_widen(part.values, k) for part in parts])
    vectors = pad_sequence([_widen(part.vectors, k) for part in parts], batch_first=True)
    mass = pad_sequence([part.mass for part in parts], batch_first=True)
    if all(part.mixing is None for part in parts):
        return Modes(values, vectors, mass)
    mixings = [values.new_zeros(0, 0) if part.mixing is None else part.mixing for part in parts]
    return Modes(values, vectors, mass, torch.stack([pad(mixing, (0, k - len(mixing)) * 2) for mixing in mixings]))


def filter_by_modes(domain: Domain, found: Modes, response: Response, x: Tensor) -> Tensor:
    """``Φ φ(Λ) Φᵀ W x`` for ``x (..., n, c)``. Points without mass keep their value."""
    padding = domain.padding()
    vectors, mass, x = found.vectors.to(x.dtype), found.mass.to(x.dtype), padding.pad(x) if padding else x
    out = torch.addcmul(vectors @ found.weigh(response, vectors.mT @ (mass * x)), x, (mass == 0).to(x.dtype))
    return padding.unpad(out) if padding else out
