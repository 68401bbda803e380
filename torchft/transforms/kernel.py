"""The continuous F-transform of a kernel."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, require, require_choice
from torchft.domains.base import Domain, Points, coordinates
from torchft.domains.laplacian import as_domain
from torchft.kernels import Kernel, as_kernel
from torchft.linalg.basics import reciprocal
from torchft.ops.gram import root
from torchft.transforms.action import Action
from torchft.transforms.base import Transform
from torchft.transforms.sampling import as_target


class KernelTransform(Transform):
    """``(T f)(p) = Σ_j K(p, q_j) w_j f_j``, in linear memory.

    ``domain`` may be a tensor of points ``(..., n, d)``, with unit ``mass`` unless one is given. The points ``p`` are
    the domain's own, or those of ``target``. With ``S(p) = Σ_j kernel(p, q_j) w_j``, ``normalize="row"`` divides by
    ``S(p)`` and ``"symmetric"`` by ``√(S(p) S(q))``. ``landmarks`` asks for Nyström's approximation on that many of
    the points, which takes linear time.

    >>> from torchft.kernels import Triangular
    >>> KernelTransform(Triangular(2.0), [0.0, 1.0, 2.0], normalize="row")(torch.tensor([0.0, 3.0, 0.0]))
    tensor([1.0000, 1.5000, 1.0000])
    """

    def __init__(
        self,
        kernel: Any,
        domain: Any,
        normalize: str | None = None,
        *,
        target: Any = None,
        mass: Any = None,
        landmarks: int | None = None,
    ) -> None:
        require_choice(normalize, "normalize", (None, "row", "symmetric"))
        source = as_domain(domain)
        coordinates(source, "a kernel transform")
        if mass is not None:
            if not isinstance(source, Points):
                raise ValueError("mass goes with a tensor of points; a mesh, a cloud or a graph takes its own")
            source = Points(source.points, mass)
        domains = {"domain": source} if target is None else {"domain": source, "target": as_target(target, source)}
        if (
            len({len(end._offsets()) for end in domains.values()}) > 1
            or len({end._batched for end in domains.values()}) > 1
        ):
            raise ValueError("a batch of shapes must be read at a batch of as many")
        if landmarks is not None and source._batched:
            raise ValueError("landmarks are for one shape at a time, not a batch")
        super().__init__(**domains)
        self.kernel, self.normalize = as_kernel(kernel), normalize
        self.landmarks = None if landmarks is None else as_count(landmarks, "landmarks", 1, len(source))

    def at(self, points: Any) -> Transform:
        return KernelTransform(self.kernel, self._domain(), self.normalize, target=points, landmarks=self.landmarks)

    def _ends(self) -> tuple[Domain, Domain]:
        source = self._domain()
        return source, self._domain("target") if "target" in self._domains else source

    def _inputs(self) -> list[Tensor] | None:
        numbers = self.kernel._numbers()
        source, target = self._ends()
        return (
            None if numbers is None else [*numbers, *source._inputs(), *([] if target is source else target._inputs())]
        )

    def _bind(self, dtype: torch.dtype) -> Action:
        source, target = self._ends()
        q, w = source.points, source.mass.to(dtype)[..., None]
        p, v = (q, w) if target is source else (target.points, target.mass.to(dtype)[..., None])
        kernel = self.kernel if self.landmarks is None else self._approximation(q)

        def multiply(x: Tensor, start: Domain, end: Domain, transpose: bool = False) -> Tensor:
            rows, inner, outer = p if (start if transpose else end) is target else q, start._padding(), end._padding()
            if inner is None or outer is None:
                return kernel._multiply(rows, q, x, transpose)
            rows, columns = (inner if transpose else outer).pad(rows), (outer if transpose else inner).pad(q)
            return outer.unpad(kernel._multiply(rows, columns, inner.pad(x) * inner.real[..., None], transpose))

        def scale(end: Domain, mass: Tensor) -> Tensor:
            sums = multiply(w, source, end)
            usable = sums > 0 if self.normalize == "symmetric" else sums != 0
            require(
                usable | (mass == 0),
                "normalize needs positive row sums, but the kernel does not reach some point; widen it",
            )
            return reciprocal(root(sums.relu()) if self.normalize == "symmetric" else sums)

        def scales() -> tuple[Tensor, Tensor]:
            if self.normalize == "symmetric":
                outer = scale(target, v)
                return outer, outer if target is source else scale(source, w)
            return scale(target, v) if self.normalize else torch.ones_like(v), torch.ones_like(w)

        inputs = self._inputs() if self.normalize else None
        left, right = scales() if inputs is None else self._cache.get(("scales", self.normalize, dtype), inputs, scales)

        def rows(index: Tensor) -> Tensor:
            wide = torch.promote_types(p.dtype, dtype)
            return left[..., index, :] * kernel(p[..., index, :].to(wide), q.to(wide)).to(dtype) * right.mT

        return Action(
            lambda x: left * multiply(right * w * x, source, target),
            lambda y: right * multiply(left * v * y, target, source, transpose=True),
            w,
            v,
            None if source._batched else rows,
        )

    def _approximation(self, points: Tensor) -> Kernel:
        order = self._cache.constant("landmarks", (), lambda: spread_out(points.shape[-2], self.landmarks or 1))
        landmarks = points[..., order.to(points.device), :].double()
        gram = self.kernel(landmarks, landmarks)
        return _Nystrom(
            self.kernel, landmarks, self._cache.get("core", [gram], lambda: torch.linalg.pinv(gram, rtol=1e-11))
        )


def spread_out(total: int, count: int) -> Tensor:
    """A fixed random choice of indices."""
    return torch.randperm(total, device="cpu", generator=torch.Generator().manual_seed(0))[:count]


class _Nystrom(Kernel):
    """``K(x, z) K(z, z)⁺ K(z, y)``, in float64 because the middle factor is badly conditioned."""

    def __init__(self, kernel: Kernel, landmarks: Tensor, core: Tensor) -> None:
        super().__init__()
        self.kernel, self.landmarks, self.core = kernel, landmarks, core

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self.kernel(x, self.landmarks) @ self.core @ self.kernel(self.landmarks, y)

    def _multiply(self, x: Tensor, y: Tensor, v: Tensor, transpose: bool = False) -> Tensor:
        first, second = ((x, self.landmarks), (self.landmarks, y))[:: 1 if transpose else -1]
        middle = (self.core.mT if transpose else self.core) @ self.kernel._multiply(*first, v.double(), transpose)
        return self.kernel._multiply(*second, middle, transpose).to(v.dtype)
