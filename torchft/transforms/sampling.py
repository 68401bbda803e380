"""Sampling a signal, and extending samples to other points."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_indices, require
from torchft._runtime.interrupts import decomposed
from torchft._runtime.modes import constants, detach
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, Points, require_open
from torchft.domains.knn import knn
from torchft.domains.reading import as_domain
from torchft.kernels import Kernel, Multiquadric, as_kernel
from torchft.kernels.base import KernelLike
from torchft.linalg.basics import median
from torchft.linalg.dominant import require_dense
from torchft.transforms.base import Transform
from torchft.transforms.interpolation import Interpolation
from torchft.transforms.linear_operator import LinearOperator


class Sampling(Transform):
    """``R f``: a signal's values at some of its points, as a signal on those.

    Args:
        domain: A domain, or points ``(..., n, d)``.
        indices: Which points ``(m,)``.

    Examples:
        >>> Sampling(torch.eye(3), [2, 0])(torch.tensor([1.0, 2.0, 3.0]))
        tensor([3., 1.])
    """

    indices: Tensor

    def __init__(self, domain: DomainLike, indices: Array) -> None:
        domain = as_domain(domain)
        super().__init__(domain=domain)
        self.register_buffer("indices", as_indices(indices, "indices", len(domain)).flatten().to(domain.device))

    def end_domains(self) -> tuple[Domain, Domain]:
        domain = self.held_domain()
        points = self.indices.to(domain.dtype) if domain.points is None else domain.points[..., self.indices, :]
        return domain, Points(points, name="indices")

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        source, target = self.end_domains()

        def scatter(y: Tensor) -> Tensor:
            return y.new_zeros(*y.shape[:-2], len(source), y.shape[-1]).index_add(-2, self.indices, y)

        return LinearOperator.of_matrix(lambda x: x.index_select(-2, self.indices), scatter, source, target, dtype)


class Extension(Interpolation):
    """``E f``: the radial-basis interpolant of a signal, read at other points.

    Args:
        domain: Where the signal is known: a domain, or points ``(..., n, d)``.
        points: Where it is wanted: a domain, or points ``(..., m, d)``.
        kernel: The basis of one dense system. The default is a multiquadric as wide as the gaps between the samples.
        neighbors: Interpolates each point from that many samples instead, in linear time.

    Examples:
        >>> Extension([0.0, 1.0, 2.0], [1.0, 1.5], neighbors=2)(torch.tensor([0.0, 2.0, 4.0]))
        tensor([2., 3.])
    """

    def __init__(
        self, domain: DomainLike, points: DomainLike, kernel: KernelLike | None = None, *, neighbors: int | None = None
    ) -> None:
        if kernel is not None and neighbors is not None:
            raise ValueError("give a kernel or neighbors, not both")
        super().__init__(as_domain(domain), points, neighbors)
        if neighbors is None:
            require_open(self.held_domain(), "an extension without neighbors=")
        self.kernel = None if kernel is None else as_kernel(kernel)
        # The default kernel follows the samples: its stored width stands for this gap between them.
        self._gap: float | None = None
        if kernel is None and neighbors is None:
            self._gap = self._present_gap()
            self.kernel = Multiquadric(self._gap)

    def at(self, points: DomainLike) -> Transform:
        other = Extension(self.held_domain(), points, self.kernel, neighbors=self.neighbors)
        other._gap = self._gap
        return other

    def _present_gap(self) -> float:
        samples = detach(self.held_domain().points)
        with constants():
            return float(_typical_gap(samples).mean())

    def _save_to_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        if self._gap is not None and self.kernel is not None and (gap := self._present_gap()) != self._gap:
            self.kernel = Multiquadric(self.kernel.get_buffer("c") * (gap / self._gap))
            self._gap = gap
        super()._save_to_state_dict(*arguments, **keywords)

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        if self._gap is not None:  # the width that is about to be loaded goes with the samples that just were
            self._gap = self._present_gap()

    def bind_action(self, dtype: torch.dtype) -> LinearOperator:
        if self.kernel is None:
            return super().bind_action(dtype)
        source, target = self.end_domains()
        samples = source.points.double()
        points = target.points.double()
        if self._gap is not None:
            # Widening a multiquadric only scales it, if the points shrink instead; and the interpolant ignores scale.
            shrink = self._gap / self._cache.get("gap", [samples], lambda: _typical_gap(samples))
            origin = samples.detach()[..., :1, :]
            samples = (samples - origin) * shrink
            points = (points - origin) * shrink
        return self._by_dense_system(self.kernel, samples, points, dtype)

    def _by_dense_system(self, kernel: Kernel, samples: Tensor, points: Tensor, dtype: torch.dtype) -> LinearOperator:
        source, target = self.end_domains()
        kernel.require_pointwise(points, samples)
        require_dense(len(source), len(source), 2 * 8, samples.device)
        gram = kernel(samples, samples)
        inputs = [samples, *(kernel.cache_inputs() or [gram])]
        factor, pivots, _ = self._cache.get("lu", inputs, lambda: tuple(decomposed(torch.linalg.lu_factor_ex, gram)))

        def solve(x: Tensor, adjoint: bool) -> Tensor:
            weights = torch.linalg.lu_solve(factor, pivots, x, adjoint=adjoint)
            error = ((gram.mT if adjoint else gram) @ weights - x).abs().amax(-2)
            advice = "the system is singular: samples coincide, or the kernel is too wide; narrow it or give neighbors"
            require((error <= 1e-6 * x.abs().amax(-2)) | ~x.isfinite().all(-2), advice)
            return weights

        return LinearOperator.of_matrix(
            lambda x: kernel.gram_product(points, samples, solve(x.double(), False)).to(dtype),
            lambda y: solve(kernel.gram_product(points, samples, y.double(), transpose=True), True).to(dtype),
            source,
            target,
            dtype,
        )


def _typical_gap(samples: Tensor) -> Tensor:
    """The median distance ``(..., 1, 1)`` to the nearest other sample, or 1 if that says nothing."""
    gap = median(knn(samples.double(), 1)[0], -2, keepdim=True)
    return torch.where((gap > 0) & gap.isfinite(), gap, 1)
