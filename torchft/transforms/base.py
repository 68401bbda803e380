"""The interface that all transforms share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._cache import Cache
from torchft._checks import as_count, as_indices, require_finite, surely_finite
from torchft._tiles import by_tile
from torchft._tracing import full_precision
from torchft.domains.base import Domain
from torchft.domains.holder import DomainModule
from torchft.domains.signals import Form, Space
from torchft.linalg.basics import reciprocal
from torchft.ops.gram import root
from torchft.transforms.action import Action
from torchft.transforms.decomposition import Decomposition, decompose


class Transform(DomainModule):
    """A linear operator ``T f = K W f`` between signals on two domains, often the same one.

    Transforms add, scale and compose with ``+``, ``*`` and ``@``. Everything is exact, and differentiable in the
    signal, the geometry and the parameters. Methods with a rank ``k`` use products alone; ``rank=None`` forms the
    matrix.
    """

    def __init__(self, **domains: Domain) -> None:
        super().__init__(**domains)
        self._cache = Cache(8)

    # A kind of transform defines the next two methods, and may refine the three after them.

    def _bind(self, dtype: torch.dtype) -> Action:
        raise NotImplementedError

    def _ends(self) -> tuple[Domain, Domain]:
        """Where its signals come from, and where they go."""
        raise NotImplementedError

    def _spaces(self) -> tuple[Space, Space]:
        source, target = self._ends()
        return Space(source.shape), Space(target.shape)

    def _inputs(self) -> list[Tensor] | None:
        """Tensors that determine the operator; None if a user's function may hide some."""
        return None

    def _decompose(self, k: int | None, dtype: torch.dtype, warn: bool = True) -> Decomposition:
        return decompose(self._bind(dtype), k, self._inputs(), self._cache, warn)

    @property
    def _dtype(self) -> torch.dtype:
        source, target = self._ends()
        return torch.promote_types(source.dtype, target.dtype)

    @property
    def _device(self) -> torch.device:
        return self._ends()[0].device

    def forward(self, signal: Any) -> Tensor:
        """Applies the transform to ``(..., *domain_shape, channels)``, or to one signal without channels."""
        source, target = self._spaces()
        x, form = source.read(signal, "signal", self._device)
        with full_precision(x.device):
            return target.write(checked(self._bind(x.dtype).forward(x), x), form)

    def dense(self) -> Tensor:
        """The matrix, on points flattened in row-major order."""
        with full_precision(self._device):
            return checked(self._bind(self._dtype).dense())

    def masses(self) -> tuple[Tensor, Tensor]:
        """The weights of the inner products of its input and of its output."""
        action = self._bind(self._dtype)
        return action.source_mass[..., 0], action.target_mass[..., 0]

    def membership(self, seeds: int | Sequence[int] | Tensor) -> Tensor:
        """``K(p_i, ·)`` as a one-channel signal. Several seeds add a leading axis."""
        source, target = self._spaces()
        index = as_indices(seeds, "seeds", target.size).to(self._device)
        with full_precision(self._device):
            rows = checked(self._bind(self._dtype).rows(index.flatten())).movedim(-2, 0)
        return source.write(rows.reshape(*index.shape, *rows.shape[1:], 1), Form(rows.dtype, False))

    def adjoint(self) -> "Transform":
        """The adjoint in the mass-weighted products."""
        return algebra.Adjoint(self)

    def at(self, points: Any) -> "Transform":
        """The transform read at other points. Where it has no formula between its own, it is interpolated."""
        if self._spaces()[1] != Space(self._ends()[1].shape):
            raise ValueError("this transform gives components on nodes, which cannot be read at other points")
        return algebra.Composed(sampling.Extension(self._ends()[1], points, neighbors=16), self)

    def spectrum(self, k: int) -> tuple[Tensor, Tensor]:
        """Eigenvalues ``(k,)`` of largest magnitude first, and mass-orthonormal vectors ``(n, k)``, if self-adjoint."""
        with full_precision(self._device):
            return self._decompose(self._rank(k, "k"), self._dtype, warn=False).eigenpairs()

    def svd(self, k: int) -> tuple[Tensor, Tensor, Tensor]:
        """``U (m, k)``, descending ``S (k,)`` and ``V (n, k)``, mass-orthonormal, with ``T V = U S``."""
        with full_precision(self._device):
            return self._decompose(self._rank(k, "k"), self._dtype, warn=False).triplets()

    def nystrom(self, k: int, points: Any) -> Tensor:
        """The first ``k`` eigenfunctions at other points: ``(T φ)(p) / λ``."""
        values, vectors = self.spectrum(k)
        return self.at(points)._bind(vectors.dtype).forward(vectors) * reciprocal(values)[..., None, :]

    def mercer(self, rank: int) -> "Transform":
        """The sum of the first ``rank`` terms of the Mercer expansion, or of the singular one."""
        return lowrank.Truncated(self, self._rank(rank))

    def pinv(self, rank: int | None = None, regularization: float | Tensor | None = None) -> "Transform":
        """The pseudo-inverse over the ``rank`` largest values; with ``regularization`` α, ``(T* T + α)⁻¹ T*``.

        Values under 1e-6 of the largest, or 1e-13 in float64, count as zero.
        """
        return lowrank.Inverse(self, self._rank(rank), regularization)

    def inverse(self, components: Any, rank: int | None = None) -> Tensor:
        """The signal whose transform is ``components``."""
        return self.pinv(rank)(components)

    def power(self, exponent: float, rank: int | None = None) -> "Transform":
        """Any power of a self-adjoint transform, or a positive whole power of any. Zero eigenvalues stay zero."""
        if rank is None and exponent >= 1 and float(exponent).is_integer():
            half = self.power(int(exponent) // 2) if exponent > 1 else None
            return self if half is None else half @ half @ self if exponent % 2 else half @ half
        return lowrank.Power(self, self._rank(rank), exponent)

    def inner(self, other: "Transform", probes: int | None = None) -> Tensor:
        """The Hilbert–Schmidt product ``Σ w_i w_j H_ij K_ij``, in linear memory. ``probes`` asks for an estimate."""
        algebra.require_alike(self, other)
        dtype = torch.promote_types(self._dtype, other._dtype)
        with full_precision(self._device):
            first = self._bind(dtype)
            second = first if other is self else other._bind(dtype)
            if probes is not None:
                signs = first.random_signs(as_count(probes, "probes"))
                return checked((first.target_mass * first.forward(signs) * second.forward(signs)).sum(-2).mean(-1))

            def share(index: Tensor) -> Tensor:
                with full_precision(index.device):
                    rows = first.rows(index)
                    products = rows * (rows if second is first else second.rows(index))
                    return (first.target_mass[..., index, :] * (products @ first.source_mass)).sum((-2, -1))

            return checked(torch.stack(by_tile(share, list(first.row_blocks()))).sum(0))

    def norm(self, probes: int | None = None) -> Tensor:
        """The Hilbert–Schmidt norm, which bounds the operator norm."""
        return root(self.inner(self, probes))

    def distance(self, other: "Transform", probes: int | None = None) -> Tensor:
        """The Hilbert–Schmidt norm of the difference."""
        return (self - other).norm(probes)

    def rkhs_inner(self, f: Any, g: Any, rank: int | None = None) -> Tensor:
        """``Σ ⟨f, φ_n⟩ ⟨g, φ_n⟩ / λ_n`` for each channel, for a positive semi-definite transform."""
        space, half = self._spaces()[0], self.power(-0.5, rank)
        (x, form), (y, other) = space.read(f, "f", self._device), space.read(g, "g", self._device)
        dtype = torch.promote_types(x.dtype, y.dtype)
        with full_precision(self._device):
            action = half._bind(dtype)
            total = checked((action.source_mass * action.forward(x.to(dtype)) * action.forward(y.to(dtype))).sum(-2), x)
        return total[..., 0] if form.bare and other.bare else total

    def rkhs_norm(self, f: Any, rank: int | None = None) -> Tensor:
        """The norm of the reproducing kernel Hilbert space."""
        return root(self.rkhs_inner(f, f, rank))

    def _rank(self, rank: int | None, name: str = "rank") -> Any:
        return None if rank is None else as_count(rank, name, 1, min(space.size for space in self._spaces()))

    def __add__(self, other: "Transform") -> "Transform":
        return algebra.Sum(self, other) if isinstance(other, Transform) else NotImplemented

    def __radd__(self, other: int) -> "Transform":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # where sum() starts

    def __sub__(self, other: "Transform") -> "Transform":
        return self + -other if isinstance(other, Transform) else NotImplemented

    def __mul__(self, factor: float | Tensor) -> "Transform":
        return NotImplemented if isinstance(factor, Transform) else algebra.Scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, factor: float | Tensor) -> "Transform":
        return self * (1 / factor)

    def __neg__(self) -> "Transform":
        return self * -1

    def __matmul__(self, other: "Transform") -> "Transform":
        return algebra.Composed(self, other) if isinstance(other, Transform) else NotImplemented

    def __pow__(self, exponent: float) -> "Transform":
        return self.power(exponent)


def checked(result: Tensor, signal: Tensor | None = None) -> Tensor:
    """Passes a finite result, and otherwise says what spoilt it."""
    if not surely_finite(result):
        if signal is not None:
            require_finite(signal, "signal must be finite; give missing values to ft.inpaint or ft.denoise with a mask")
        require_finite(
            result, "the result is not finite: the kernel or filter overflows, or it or the points hold a NaN"
        )
    return result


# These define subclasses, which the methods above return.
from torchft.transforms import algebra, lowrank, sampling  # noqa: E402
