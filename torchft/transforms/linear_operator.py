"""A transform bound to its present parameters, in one floating type."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._checks import holds, require_memory
from torchft.domains.base import Domain
from torchft.linalg.basics import Operator, reciprocal, seeded_randn
from torchft.linalg.dominant import Matrix, require_dense
from torchft.ops.gram import TILE, safe_sqrt

MANY_PROBES = "probes={} on {:,} points"


class LinearOperator(NamedTuple):
    """``forward`` is ``K W``, on flat signals ``(..., n, c)``. Masses are ``(..., n, 1)``.

    ``kernel_rows`` gives rows of ``K`` by their indices, where that is cheaper than applying the adjoint.
    """

    forward: Operator
    adjoint: Operator
    source_mass: Tensor
    target_mass: Tensor
    kernel_rows: Callable[[Tensor], Tensor] | None = None

    @staticmethod
    def of_matrix(
        times: Operator, transpose: Operator, source: Domain, target: Domain, dtype: torch.dtype
    ) -> "LinearOperator":
        """From products with a matrix ``M`` and its transpose. The adjoint is ``W_source⁻¹ Mᵀ W_target``."""
        inner = source.mass.to(dtype)[..., None]
        outer = target.mass.to(dtype)[..., None]
        return LinearOperator(times, lambda y: transpose(outer * y) * reciprocal(inner), inner, outer)

    @property
    def height(self) -> int:
        return self.target_mass.shape[-2]

    @property
    def width(self) -> int:
        return self.source_mass.shape[-2]

    def flipped(self) -> "LinearOperator":
        return LinearOperator(self.adjoint, self.forward, self.target_mass, self.source_mass)

    def then(self, other: "LinearOperator") -> "LinearOperator":
        """The two may weigh the points between them differently."""
        ratio = torch.where(self.target_mass > 0, other.source_mass * reciprocal(self.target_mass), 1)
        return LinearOperator(
            lambda x: other.forward(self.forward(x)),
            lambda y: self.adjoint(ratio * other.adjoint(y)),
            self.source_mass,
            other.target_mass,
        )

    def transposed(self, y: Tensor) -> Tensor:
        """``Mᵀ y = W_source M* W_target⁻¹ y``. The adjoint knows nothing of points without mass, but autograd does."""
        if holds(self.source_mass > 0) and holds(self.target_mass > 0):
            return self.source_mass * self.adjoint(y / self.target_mass)
        with torch.enable_grad():
            x = (self.source_mass * y[..., :1, :]).detach().requires_grad_()
            image = self.forward(x)
            return torch.autograd.grad(image, x, y.expand(image.shape))[0]

    def rows(self, index: Tensor) -> Tensor:
        if self.kernel_rows is not None:
            return self.kernel_rows(index)
        impulses = torch.arange(self.height, device=index.device)[:, None] == index
        return self.adjoint(impulses * reciprocal(self.target_mass)).mT

    def row_blocks(self) -> Iterator[Tensor]:
        yield from torch.arange(self.height, device=self.target_mass.device).split(
            max(1, 4 * TILE // max(self.width, self.height))
        )

    def dense(self) -> Tensor:
        require_dense(self.height, self.width, 2 * self.source_mass.dtype.itemsize, self.source_mass.device)
        if self.kernel_rows is not None or self.height < self.width:
            return torch.cat([self.rows(index) for index in self.row_blocks()], -2) * self.source_mass.mT
        return self.forward(torch.eye(self.width, dtype=self.source_mass.dtype, device=self.source_mass.device))

    def probe(self) -> Tensor:
        """A fixed signal, whose image tells this operator from any other."""
        steps = torch.arange(1, self.width + 1, dtype=torch.float64, device=self.source_mass.device)
        return steps.square().sin()[:, None].to(self.source_mass.dtype)

    def is_self_adjoint(self) -> bool:
        if self.height != self.width or not torch.allclose(self.source_mass, self.target_mass, atol=0):
            return False
        weights = safe_sqrt(self.source_mass)
        image = self.forward(self.probe())
        allowed = 1e-11 if image.dtype == torch.float64 else 1e-5
        return bool((weights * (image - self.adjoint(self.probe()))).norm() <= allowed * (weights * image).norm())

    def matrices(self, lead: tuple[int, ...], symmetric: bool) -> list[Matrix]:
        """The operator in orthonormal coordinates, ``W^½ T W^−½``, for each item of a batch of shape ``lead``."""
        source = safe_sqrt(self.source_mass)
        target = safe_sqrt(self.target_mass)
        from_source = reciprocal(source)
        from_target = reciprocal(target)

        def item(index: int) -> Matrix:
            def pick(result: Tensor) -> Tensor:
                return result.expand(*lead, -1, -1).flatten(0, -3)[index] if lead else result

            def transpose(y: Tensor) -> Tensor:
                return pick(source * self.adjoint(from_target * y))

            return Matrix(
                lambda x: pick(target * self.forward(from_source * x)),
                None if symmetric else transpose,
                lambda: pick(target * self.dense() * from_source.mT),
                self.height,
                self.width,
                source.new_empty(0),
            )

        return [item(index) for index in range(torch.Size(lead).numel())]

    def random_signs(self, count: int) -> Tensor:
        """Signals whose covariance is the identity in the mass-weighted product."""
        require_memory(4 * 4 * self.width * count, self.source_mass.device, MANY_PROBES, count, self.width)
        return seeded_randn(self.width, count, self.source_mass).sign() * reciprocal(safe_sqrt(self.source_mass))
