"""Sampling a signal, and extending samples to other points."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_count, as_indices, require
from torchft._tracing import plain
from torchft.domains.base import Domain, Points, coordinates
from torchft.domains.knn import knn
from torchft.domains.laplacian import as_domain
from torchft.kernels import Multiquadric, as_kernel
from torchft.linalg.basics import Operator, reciprocal
from torchft.linalg.dominant import require_dense
from torchft.ops.gram import root, squared_distances
from torchft.ops.neighbors import nearest_among
from torchft.ops.sparse import Csr
from torchft.transforms.action import Action
from torchft.transforms.base import Transform


def as_target(points: Any, source: Domain) -> Domain:
    target = points if isinstance(points, Domain) else Points(points, name="points")
    ours, theirs = coordinates(source, "reading at other points").shape[-1], coordinates(target, "points").shape[-1]
    if ours != theirs:
        raise ValueError(f"points must have {ours} coordinates, as the domain has; got {theirs}")
    return target.to(source.device)


def _from_matrix(times: Operator, transpose: Operator, source: Domain, target: Domain, dtype: torch.dtype) -> Action:
    inner, outer = source.mass.to(dtype)[:, None], target.mass.to(dtype)[:, None]
    return Action(times, lambda y: transpose(outer * y) * reciprocal(inner), inner, outer)


class Sampling(Transform):
    """``R f``: the values at the points with those ``indices``, as a signal on them.

    >>> Sampling(torch.eye(3), [2, 0])(torch.tensor([1.0, 2.0, 3.0]))
    tensor([3., 1.])
    """

    indices: Tensor

    def __init__(self, domain: Any, indices: Any) -> None:
        domain = as_domain(domain)
        super().__init__(domain=domain)
        self.register_buffer("indices", as_indices(indices, "indices", len(domain)).flatten().to(domain.device))

    def _ends(self) -> tuple[Domain, Domain]:
        domain = self._domain()
        points = self.indices.to(domain.dtype) if domain.points is None else domain.points[..., self.indices, :]
        return domain, Points(points, name="indices")

    def _bind(self, dtype: torch.dtype) -> Action:
        source, target = self._ends()

        def scatter(y: Tensor) -> Tensor:
            return y.new_zeros(*y.shape[:-2], len(source), y.shape[-1]).index_add(-2, self.indices, y)

        return _from_matrix(lambda x: x.index_select(-2, self.indices), scatter, source, target, dtype)


class Extension(Transform):
    """``E f``: the radial-basis interpolant of a signal on ``domain``, read at ``points``.

    By default it solves one dense system, with a multiquadric ``kernel`` as wide as the gaps between the samples.
    With ``neighbors``, each point is interpolated from that many samples instead, in linear time.

    >>> Extension([0.0, 1.0, 2.0], [1.0, 1.5], neighbors=2)(torch.tensor([0.0, 2.0, 4.0]))
    tensor([2., 3.])
    """

    def __init__(self, domain: Any, points: Any, kernel: Any = None, *, neighbors: int | None = None) -> None:
        source = as_domain(domain)
        target = as_target(points, source)
        if source.points.ndim > 2 or target.points.ndim > 2 or source._batched or target._batched:
            raise ValueError("an extension takes one set of points at a time, not a batch")
        if kernel is not None and neighbors is not None:
            raise ValueError("give a kernel or neighbors, not both")
        super().__init__(domain=source, target=target)
        self.neighbors = None if neighbors is None else min(as_count(neighbors, "neighbors"), len(source))
        if kernel is None and neighbors is None:
            gap = float(knn(plain(source.points), 1)[0].median())
            kernel = Multiquadric(gap if 0 < gap < float("inf") else 1.0)
        self.kernel = None if kernel is None else as_kernel(kernel)

    def _ends(self) -> tuple[Domain, Domain]:
        return self._domain(), self._domain("target")

    def at(self, points: Any) -> Transform:
        return Extension(self._domain(), points, self.kernel, neighbors=self.neighbors)

    def _bind(self, dtype: torch.dtype) -> Action:
        (source, target), kernel = self._ends(), self.kernel
        samples, points = source.points.double(), target.points.double()
        if kernel is None:
            matrix = self._cache.get("local", [samples, points], lambda: self._local(samples, points))
            return _from_matrix(matrix.times, lambda y: matrix.times(y, transpose=True), source, target, dtype)
        require_dense(len(source), len(source))
        gram = kernel(samples, samples)
        factor, pivots, _ = self._cache.get("factor", [gram], lambda: tuple(torch.linalg.lu_factor_ex(gram)))

        def solve(x: Tensor, adjoint: bool) -> Tensor:
            weights = torch.linalg.lu_solve(factor, pivots, x, adjoint=adjoint)
            error = ((gram.mT if adjoint else gram) @ weights - x).abs().amax(-2)
            advice = "the system is singular: samples coincide, or the kernel is too wide; narrow it or give neighbors"
            require((error <= 1e-6 * x.abs().amax(-2)) | ~x.isfinite().all(-2), advice)
            return weights

        return _from_matrix(
            lambda x: kernel._multiply(points, samples, solve(x.double(), False)).to(dtype),
            lambda y: solve(kernel._multiply(points, samples, y.double(), transpose=True), True).to(dtype),
            source,
            target,
            dtype,
        )

    def _local(self, samples: Tensor, points: Tensor) -> Csr:
        count = self.neighbors or 1
        near = self._cache.constant(
            "near", [samples, points], lambda: nearest_among(plain(samples), plain(points), count)
        )
        weights = [
            _kriging(samples[rows] - part[:, None])
            for rows, part in zip(near.split(8192), points.split(8192), strict=True)
        ]
        return Csr.from_rows(near, torch.cat(weights), samples.shape[0])


def _kriging(offsets: Tensor) -> Tensor:
    """Weights ``(m, k)`` for samples at ``offsets (m, k, d)``: the basis ``−r``, a constant, and a damped linear trend.

    Damping the trend keeps the system regular where the samples lie in a plane, as on any surface.
    """
    offsets = offsets * reciprocal(root(offsets.square().sum(-1, keepdim=True).amax(1, keepdim=True)))
    identity = torch.eye(offsets.shape[1], dtype=offsets.dtype, device=offsets.device)
    system = 1e3 * offsets @ offsets.mT - root(squared_distances(offsets, offsets)) + 1e-11 * identity
    system = torch.nn.functional.pad(system, (0, 1, 0, 1), value=1.0)
    system[:, -1, -1] = 0
    wanted = torch.nn.functional.pad(-root(offsets.square().sum(-1)), (0, 1), value=1.0)
    return torch.linalg.solve(system, wanted[..., None])[:, :-1, 0]
