"""The interface that all transforms share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft import transforms
from torchft._checks import as_count, as_indices, require_memory
from torchft._moved import serve
from torchft._runtime.calls import checked, checked_call
from torchft._runtime.deferred import with_one_wait
from torchft._runtime.modes import full_precision, in_one_piece
from torchft._runtime.tiles import by_tile
from torchft._types import Array
from torchft.domains.base import DomainLike
from torchft.domains.holder import Scalar
from torchft.domains.signals import Form, Space, takes_complex
from torchft.linalg.basics import reciprocal
from torchft.ops.gram import safe_sqrt
from torchft.transforms import shifted
from torchft.transforms.operator import Operator


class Transform(Operator):
    """The base class: a linear operator ``T f = K W f`` between signals on two domains, often the same one.

    Transforms add, scale and compose with ``+``, ``*`` and ``@``. Everything is exact, and differentiable in the
    signal, the geometry and the parameters. Methods with a rank use products alone; without one they form the matrix.
    To make your own, use ``LinearTransform``.

    Examples:
        >>> from torchft import Sampling
        >>> swap = Sampling(torch.eye(2), [1, 0])
        >>> (2 * swap + swap @ swap)(torch.tensor([1.0, 10.0]))
        tensor([21., 12.])
    """

    @takes_complex("signal")
    def forward(self, signal: Array) -> Tensor:
        """Applies the transform to ``(..., *domain_shape, channels)``, or to one signal without channels."""
        device = self._device

        def apply() -> Tensor:
            keep = self.kept_between_calls()
            source, target = keep("spaces", self.signal_spaces)
            x, form = source.read(signal, "signal", device)
            target.require_room_for(x)
            return target.write(checked_call(lambda: self._apply_plan(keep, x), x, device), form)

        return with_one_wait(device, apply)

    @property
    def route(self) -> str:
        """A word for how it is applied, such as ``"cosine"``, ``"chebyshev"`` or ``"direct"``. ``repr`` shows it."""
        return "direct"

    def extra_repr(self) -> str:
        try:
            return f"route={self.route!r}"
        except (ValueError, RuntimeError) as error:  # a transform that cannot be applied can still be printed
            return f"no route: {error}"

    def dense(self) -> Tensor:
        """Forms the matrix, unless it has more than 2³⁰ entries.

        Returns:
            ``(..., m, n)``, on points flattened in row-major order.
        """
        with full_precision(self._device):
            return checked(self.bind_action(self._dtype).dense())

    def masses(self) -> tuple[Tensor, Tensor]:
        """The weights of the inner products of its input and of its output."""
        action = self.bind_action(self._dtype)
        return action.source_mass[..., 0], action.target_mass[..., 0]

    def membership(self, seeds: int | Sequence[int] | Tensor) -> Tensor:
        """Gives the membership functions ``K(p_i, ·)`` of some points.

        Args:
            seeds: One index, or several, which add a leading axis.

        Returns:
            A signal of one channel.
        """
        source, target = self.signal_spaces()
        index = as_indices(seeds, "seeds", target.size).to(self._device)
        size = index.numel() * source.size * self._dtype.itemsize
        require_memory(size, self._device, "the memberships of {:,} seeds on {:,} points", index.numel(), source.size)
        with full_precision(self._device):
            rows = checked(self.bind_action(self._dtype).rows(index.flatten())).movedim(-2, 0)
        return source.write(rows.reshape(*index.shape, *rows.shape[1:], 1), Form(rows.dtype, False))

    def adjoint(self) -> "Transform":
        """The adjoint in the mass-weighted products."""
        return transforms.algebra.Adjoint(self)

    def at(self, points: DomainLike) -> "Transform":
        """Reads the transform at other points. Where it has no formula between its own, it is interpolated.

        Args:
            points: A domain, or a tensor ``(m, d)``.

        Returns:
            A transform whose results lie on those.
        """
        if self.signal_spaces()[1] != Space(self.end_domains()[1].shape):
            raise ValueError("this transform gives components on nodes, which cannot be read at other points")
        return transforms.interpolation.Interpolation(self.end_domains()[1], points) @ self

    def spectrum(self, k: int) -> tuple[Tensor, Tensor]:
        """Finds the eigenpairs of largest magnitude of a self-adjoint transform, or of a row-normalised one.

        The latter's vectors are the coordinates of a diffusion map. They are orthonormal in the mass times the kernel's
        row sums, and the first is constant.

        Args:
            k: Their number.

        Returns:
            Values ``(k,)``, the largest first, and mass-orthonormal vectors ``(n, k)``.
        """
        with full_precision(self._device):
            if (similar := self.symmetrised()) is not None:
                values, vectors = similar[0].spectrum(k)
                return values, (vectors / similar[1]()).to(vectors.dtype)
            return self.decompose(self._rank(k, "k"), self._dtype, warn=False).eigenpairs()

    def svd(self, k: int) -> tuple[Tensor, Tensor, Tensor]:
        """Finds the largest singular triplets, with ``T V = U S``.

        Args:
            k: Their number.

        Returns:
            ``U (m, k)``, descending ``S (k,)`` and ``V (n, k)``. The vectors are mass-orthonormal.
        """
        with full_precision(self._device):
            return self.decompose(self._rank(k, "k"), self._dtype, warn=False).triplets()

    def nystrom(self, k: int, points: DomainLike) -> Tensor:
        """Extends the eigenfunctions to other points, as ``(T φ)(p) / λ``.

        Args:
            k: The number of functions.
            points: A domain, or a tensor ``(m, d)``.

        Returns:
            ``(m, k)``.
        """
        values, vectors = self.spectrum(k)
        return self.at(points).bind_action(vectors.dtype).forward(vectors) * reciprocal(values)[..., None, :]

    def mercer(self, rank: int) -> "Transform":
        """Cuts the Mercer expansion short, or the singular one.

        Args:
            rank: The number of terms to keep.

        Returns:
            The transform of that rank which is nearest to this one.
        """
        return transforms.lowrank.Truncated(self, self._rank(rank))

    def pinv(self, rank: int | None = None, regularization: Scalar | None = None) -> "Transform":
        """Makes the pseudo-inverse. Values under 1e-6 of the largest, or 1e-13 in float64, count as zero.

        Args:
            rank: The number of its largest values to keep. The default is all.
            regularization: ``α`` in ``(T* T + α)⁻¹ T*``.

        Returns:
            A transform in the other direction.
        """
        return transforms.lowrank.Inverse(self, self._rank(rank), regularization)

    def inverse(self, components: Array, rank: int | None = None) -> Tensor:
        """Applies the pseudo-inverse.

        Args:
            components: A result of this transform.
            rank: The number of its largest values to keep. The default is all.

        Returns:
            The signal whose transform is nearest to them.
        """
        return self.pinv(rank)(components)

    @takes_complex("signal")
    def solve(self, signal: Array, shift: Scalar = 0.0) -> Tensor:
        """``(T + shift · I)⁻¹ signal``. The sum may be indefinite, and need not be self-adjoint.

        This is the regularised inverse transform. At unit mass it gives the weights of kernel ridge regression. A small
        system is factored, and a large one iterated on by products, until a factor would be cheaper: by MINRES if it is
        self-adjoint or row-normalised, and else by GMRES. A gradient costs one more solve.

        Args:
            signal: ``(..., *domain_shape, channels)``, or one signal without channels.
            shift: One number, or one for each point, or for each item of a batch; or an ``ft.nn.Positive``. It may
                require a gradient.

        Raises:
            ConvergenceError: If the sum is singular, or too nearly so.

        Examples:
            >>> from torchft import KernelTransform, kernels
            >>> KernelTransform(kernels.Triangular(1.0), [0.0, 5.0]).solve(torch.tensor([2.0, 4.0]), 1.0)
            tensor([1., 2.])
        """
        space = self.signal_spaces()[0]
        x, form = space.read(signal, "signal", self._device)
        with full_precision(x.device):
            return space.write(checked(in_one_piece(lambda: shifted.solve(self, x, shift)), x), form)

    def logdet(self, shift: Scalar, probes: int | None = None) -> Tensor:
        """``log det(T + shift · I)``, for a self-adjoint or row-normalised transform. It serves a Gaussian likelihood.

        Args:
            shift: As for ``solve``. The sum must be positive definite.
            probes: Asks for an estimate from that many random signals, by products alone. Without it the value is
                exact up to 8,192 points, and beyond that an estimate from 32, with a warning.

        Examples:
            >>> from torchft import KernelTransform, kernels
            >>> KernelTransform(kernels.Triangular(1.0), [0.0, 5.0]).logdet(1.0).exp()
            tensor(4.)
        """
        with full_precision(self._device):
            value = shifted.logdet(self, shift, None if probes is None else as_count(probes, "probes"))
        return checked(value).to(self._dtype)

    def power(self, exponent: float, rank: int | None = None) -> "Transform":
        """Raises the transform to a power. Zero eigenvalues stay zero.

        Args:
            exponent: Any number if the transform is self-adjoint or row-normalised, and else a positive whole one.
            rank: The number of its largest values to keep. The default is all.

        Returns:
            A transform.
        """
        is_whole = exponent >= 1 and float(exponent).is_integer()
        if (rank is not None or not is_whole) and self.symmetrised() is not None:
            return transforms.algebra.Similar(self, transforms.lowrank.as_exponent(exponent), self._rank(rank))
        if rank is not None or not is_whole:
            return transforms.lowrank.Power(self, self._rank(rank), exponent)
        if exponent == 1:
            return self
        half = self.power(int(exponent) // 2)
        return half @ half @ self if exponent % 2 else half @ half

    def inner(self, other: "Transform", probes: int | None = None) -> Tensor:
        """Takes the Hilbert–Schmidt product ``Σ w_i w_j H_ij K_ij``, in linear memory.

        Args:
            other: A transform between the same domains.
            probes: Asks for an estimate from that many random signals.

        Returns:
            One number.
        """
        transforms.algebra.require_alike(self, other)
        dtype = torch.promote_types(self._dtype, other._dtype)
        with full_precision(self._device):
            first = self.bind_action(dtype)
            second = first if other is self else other.bind_action(dtype)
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
        return safe_sqrt(self.inner(self, probes))

    def distance(self, other: "Transform", probes: int | None = None) -> Tensor:
        """The Hilbert–Schmidt norm of the difference."""
        return (self - other).norm(probes)

    def rkhs_inner(self, f: Array, g: Array, rank: int | None = None) -> Tensor:
        """Takes the product ``Σ ⟨f, φ_n⟩ ⟨g, φ_n⟩ / λ_n`` of a positive semi-definite transform's own space.

        Args:
            f: A signal.
            g: Another.
            rank: The number of terms. The default is all.

        Returns:
            One number for each channel.
        """
        space = self.signal_spaces()[0]
        half = self.power(-0.5, rank)
        (x, form) = space.read(f, "f", self._device)
        (y, other) = space.read(g, "g", self._device)
        dtype = torch.promote_types(x.dtype, y.dtype)
        with full_precision(self._device):
            action = half.bind_action(dtype)
            total = checked((action.source_mass * action.forward(x.to(dtype)) * action.forward(y.to(dtype))).sum(-2), x)
        return total[..., 0] if form.bare and other.bare else total

    def rkhs_norm(self, f: Array, rank: int | None = None) -> Tensor:
        """The norm of the reproducing kernel Hilbert space."""
        return safe_sqrt(self.rkhs_inner(f, f, rank))

    def _rank(self, rank: int | None, name: str = "rank") -> Any:
        return None if rank is None else as_count(rank, name, 1, min(space.size for space in self.signal_spaces()))

    def __add__(self, other: "Transform") -> "Transform":
        return transforms.algebra.Sum(self, other) if isinstance(other, Transform) else NotImplemented

    def __radd__(self, other: int) -> "Transform":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # where sum() starts

    def __sub__(self, other: "Transform") -> "Transform":
        return self + -other if isinstance(other, Transform) else NotImplemented

    def __mul__(self, factor: float | Tensor) -> "Transform":
        return NotImplemented if isinstance(factor, Transform) else transforms.algebra.Scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, factor: float | Tensor) -> "Transform":
        return self * (1 / factor)

    def __neg__(self) -> "Transform":
        return self * -1

    def __matmul__(self, other: "Transform") -> "Transform":
        return transforms.algebra.Composed(self, other) if isinstance(other, Transform) else NotImplemented

    def __pow__(self, exponent: float) -> "Transform":
        return self.power(exponent)


serve(__name__)
