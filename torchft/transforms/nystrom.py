"""Nyström's approximation of a kernel from a few of its points, under ``landmarks=`` and the low-rank denoiser."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import require_memory
from torchft._runtime.cache import Cache
from torchft._runtime.interrupts import decomposed
from torchft._runtime.modes import constants, detach, requires_grad
from torchft.kernels import Kernel
from torchft.linalg.basics import orthonormal
from torchft.linalg.dominant import Matrix, dominant, leading
from torchft.summation.sums import Sums

_ROUNDING = 1e-11  # the share of the landmarks' largest eigenvalue under which another counts as zero
_LAST_RESORT = 1e-13  # functions down to this share keep three digits


class Nystrom:
    """``K(x, z) K(z, z)⁺ K(z, y)``, for ``count`` landmarks ``z``: a fixed random choice among the ``points``.

    All is in float64, because the middle factor is badly conditioned. If it is ``centred``, the constant is taken out
    of that factor, and stands apart as the first eigenfunction.
    """

    def __init__(self, kernel: Kernel, points: Tensor, count: int, cache: Cache, centred: bool = False) -> None:
        total = int(points.shape[-2])
        size = 8 * 8 * min(count, total) ** 2  # eight matrices, in the decomposition of theirs
        require_memory(size, points.device, "{:,} landmarks, as landmarks or rank asks,", count)
        order = cache.constant("landmarks", [total, count], lambda: _shuffled(total)[:count])
        self.kernel = kernel
        self.centred = centred
        self.landmarks = points[..., order.to(points.device), :].double()
        kernel.require_pointwise(points.double(), self.landmarks)
        self.gram = kernel(self.landmarks, self.landmarks)
        if centred:
            gram = (self.gram + self.gram.mT) / 2
            gram = gram - gram.mean(0)
            self.gram = gram - gram.mean(1, keepdim=True)

    def extend(self, points: Tensor, weights: Tensor) -> Tensor:
        """``K(points, z) weights``."""
        return self.kernel.gram_product(points, self.landmarks, weights)

    def eigenweights(self, rank: int, wanted: int = 0) -> Tensor:
        """What extends to the leading eigenfunctions of a symmetric kernel: ``(count, at most rank)``.

        If fewer than ``wanted`` lie clear of rounding, less accurate ones follow them.
        """
        gram, fixed, size = self.gram, detach(self.gram), len(self.gram)
        with constants():
            matrix = Matrix(lambda x: gram @ x, None, lambda: fixed, size, size, fixed)
            values, vectors = dominant(matrix, size)
            shares = values.new_tensor([_ROUNDING, _LAST_RESORT])[:, None]
            clear, usable = (values.abs() > shares * values[0].abs()).sum(1).tolist()
            count = min(rank - self.centred, max(clear, min(usable, wanted)))
        if not count:
            return gram[:, :0]
        values, vectors = leading(matrix, values, vectors, size, requires_grad(gram), False).pairs()
        return (vectors[:, :count] - self.centred * vectors[:, :count].mean(0)) / values[:count]

    def basis(self, points: Tensor, rank: int) -> Tensor:
        """Those eigenfunctions at the points, made orthonormal in their order."""
        weights = self.eigenweights(rank)
        functions = self.extend(points, weights) if weights.shape[1] else points[:, :0]
        if self.centred:
            functions = torch.cat([points.new_ones(len(points), 1), functions - functions.mean(0)], 1)
        return orthonormal(functions)


def _shuffled(total: int) -> Tensor:
    return torch.randperm(total, device="cpu", generator=torch.Generator().manual_seed(0))


class NystromKernel(Kernel):
    """The approximation as a kernel, whose products take linear time."""

    def __init__(self, nystrom: Nystrom, cache: Cache) -> None:
        super().__init__()
        self.nystrom, self.kernel, self.landmarks = nystrom, nystrom.kernel, nystrom.landmarks
        inputs = [self.landmarks, *(self.kernel.cache_inputs() or [nystrom.gram])]  # its bits vary by processor
        self.core = cache.get("core", inputs, lambda: decomposed(torch.linalg.pinv, nystrom.gram, rtol=_ROUNDING))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.kernel(x, self.landmarks) @ self.core @ self.kernel(self.landmarks, y)

    def require_pointwise(self, *arguments: Any, **keywords: Any) -> None:
        """The kernel within has been checked."""

    def gram_product(
        self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False, sums: Sums | None = None
    ) -> Tensor:
        if transpose:
            at_landmarks = self.kernel.gram_product(x, self.landmarks, v.double(), transpose=True)
            out = self.kernel.gram_product(self.landmarks, y, self.core.mT @ at_landmarks, transpose=True)
        else:
            at_landmarks = self.kernel.gram_product(self.landmarks, y, v.double())
            out = self.nystrom.extend(x, self.core @ at_landmarks)
        return out.to(v.dtype)
