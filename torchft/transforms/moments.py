"""The discrete F-transform as a chain of sparse products: weighted moments around each node, then a small solve.

On a grid there is one link in the chain for each axis. Scattered samples have a single link.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchft._runtime.modes import exporting_to_onnx, is_compiling, requires_grad
from torchft.linalg.basics import reciprocal
from torchft.ops.separable import Separable
from torchft.ops.sparse import Csr
from torchft.partitions.covering import Link

Exponents = list[tuple[int, ...]]


def monomials(axes: int, degree: int) -> Exponents:
    """Exponents in graded order: 1, x, y, x², xy, y², …"""
    return [powers for total in range(degree + 1) for powers in _of_degree(axes, total)]


def _of_degree(axes: int, total: int) -> Exponents:
    if axes == 1:
        return [(total,)]
    return [(first, *rest) for first in range(total, -1, -1) for rest in _of_degree(axes - 1, total - first)]


def _link_matrix(link: Link, degree: int, dtype: torch.dtype) -> Csr:
    """Samples by (node, monomial): the membership times the monomial of the offset from the node."""
    index, weights = link.cover
    exponents = monomials(link.samples.shape[1], degree)
    columns = [weights.to(dtype)]
    if degree:
        offsets = link.samples[:, None] - link.nodes[index]
        for powers in exponents[1:]:
            factors = [offsets[..., axis] ** power for axis, power in enumerate(powers) if power]
            columns.append(math.prod(factors, start=weights).to(dtype))
    within = torch.arange(len(exponents), dtype=torch.int32, device=index.device)
    places = index.int()[..., None] * len(exponents) + within
    return Csr.from_rows(places.flatten(1), torch.stack(columns, -1).flatten(1), link.nodes.shape[0] * len(exponents))


def times_by_rows(matrix: Csr, x: Tensor, transpose: bool = False) -> Tensor:
    """``matrix.times`` for a matrix whose rows are all of one length. For ONNX it is spelt in ops that ONNX has."""
    if not exporting_to_onnx():
        return matrix.matmul(x, transpose)
    col = matrix.col.long()
    values = matrix.values.to(x.dtype).view(matrix.height, -1, 1)
    if not transpose:
        return (x.index_select(-2, col).unflatten(-2, values.shape[:2]) * values).sum(-2)
    terms = (x.unsqueeze(-2) * values).flatten(-3, -2)
    zeros = x.new_zeros(*x.shape[:-2], matrix.width, x.shape[-1])
    return zeros.scatter_add(-2, col[:, None].expand(terms.shape), terms)


class TwoWay(NamedTuple):
    """A matrix with rows of one length, and with its transpose laid out as well if it is a constant."""

    matrix: Csr
    flipped: Csr | None

    @staticmethod
    def of(matrix: Csr) -> "TwoWay":
        is_constant = not is_compiling() and not requires_grad(matrix.values)
        return TwoWay(matrix, matrix.transposed() if is_constant else None)

    def matmul(self, x: Tensor, transpose: bool = False) -> Tensor:
        if transpose and self.flipped is not None and not exporting_to_onnx():
            return self.flipped.matmul(x)
        return times_by_rows(self.matrix, x, transpose)


def _fused(ways: Sequence[TwoWay]) -> Separable | None:
    """From the nodes of an image to its pixels, where the matrices of both axes are constants."""
    if len(ways) != 2 or ways[0].flipped is None or ways[1].flipped is None:
        return None
    return Separable(ways[0].matrix, ways[1].matrix, (ways[0].flipped, ways[1].flipped))


class Chain:
    """Between samples and the moments of each link's monomials up to ``degree``, laid out link by link."""

    def __init__(self, links: Sequence[Link], degree: int, dtype: torch.dtype) -> None:
        self.matrices = [TwoWay.of(_link_matrix(link, degree, dtype)) for link in links]
        self.exponents = [monomials(link.samples.shape[1], degree) for link in links]
        self.size = math.prod([way.matrix.width for way in self.matrices])
        self.fused = _fused(self.matrices)

    def places(self, exponents: Exponents) -> Tensor:
        """Where those moments stand in the layout: ``(nodes, len(exponents))``."""
        device, axis = self.matrices[0].matrix.col.device, 0
        places = torch.zeros(1, len(exponents), dtype=torch.long, device=device)
        for way, own in zip(self.matrices, self.exponents, strict=True):
            within = torch.tensor([own.index(powers[axis : axis + len(own[0])]) for powers in exponents], device=device)
            starts = torch.arange(0, way.matrix.width, len(own), device=device)
            places = (places[:, None] * way.matrix.width + starts[:, None] + within).flatten(0, 1)
            axis = axis + len(own[0])
        return places

    def gather(self, x: Tensor) -> Tensor:
        """Samples ``(..., n, c)`` to moments."""
        if self.fused is not None and self.fused.serves(x):
            return self.fused.transposed().matmul(x)
        lead = x.shape[:-2]
        channels = x.shape[-1]
        before = 1
        after = x.shape[-2] * x.shape[-1]
        for way in self.matrices:
            height = len(way.matrix.crow) - 1  # torch 2.10's compiler cannot follow the property here
            after //= height
            x = way.matmul(x.reshape(*lead, before, height, after), transpose=True)
            before *= way.matrix.width
        return x.reshape(*lead, before, channels)

    def spread(self, y: Tensor) -> Tensor:
        """The transpose of ``gather``. The last axis goes first, while the data is still small."""
        if self.fused is not None and self.fused.serves(y):
            return self.fused.matmul(y)
        lead = y.shape[:-2]
        channels = y.shape[-1]
        before = y.shape[-2]
        after = 1
        for way in self.matrices[::-1]:
            before //= way.matrix.width
            y = way.matmul(y.reshape(*lead, before, way.matrix.width, after * channels))
            after *= len(way.matrix.crow) - 1
        return y.reshape(*lead, after, channels)


class Synthesis:
    """The classical inverse: each node's polynomial, blended by the memberships."""

    def __init__(self, links: Sequence[Link], degree: int, dtype: torch.dtype) -> None:
        self.chain = Chain(links, degree, dtype)
        self.exponents = monomials(sum([link.samples.shape[1] for link in links]), degree)
        self.places = self.chain.places(self.exponents)
        self.selection = None
        if len(links) > 1 and degree:
            column = self.places.view(-1, 1)
            self.selection = TwoWay.of(Csr.from_rows(column, torch.ones_like(column, dtype=dtype), self.chain.size))
        self.dtype = dtype

    def inverse(self, components: Tensor) -> Tensor:
        y = components.to(self.dtype)
        return self.chain.spread(y if self.selection is None else self.selection.matmul(y, transpose=True)).to(
            components.dtype
        )

    def moments(self, x: Tensor) -> Tensor:
        """The transpose of ``inverse``."""
        y = self.chain.gather(x.to(self.dtype))
        return (y if self.selection is None else self.selection.matmul(y)).to(x.dtype)


class Normals:
    """Each node's normal matrix under given weights."""

    def __init__(self, links: Sequence[Link], exponents: Exponents) -> None:
        self.chain = Chain(links, 2 * sum(exponents[-1]), torch.float64)
        self.terms = len(exponents)
        sums = [
            tuple([a + b for a, b in zip(first, second, strict=True)]) for first in exponents for second in exponents
        ]
        self.places = self.chain.places(sums).mT.flatten()

    def __call__(self, weights: Tensor) -> Tensor:
        """``(..., n, c)`` to ``(terms, terms, ..., nodes, c)``."""
        moments = self.chain.gather(weights.double()).index_select(-2, self.places)
        return moments.unflatten(-2, (self.terms, self.terms, -1)).movedim((-4, -3), (0, 1))


def graded_inverse(normal: Tensor) -> Tensor:
    """Inverts ``(terms, terms, ...)``, leaving out each monomial that the samples cannot tell from earlier ones."""
    swept = normal
    terms = normal.shape[0]
    sizes = normal.detach().diagonal().movedim(-1, 0).sqrt()
    for term in range(terms):
        column = swept[term]
        # Rounding in a pivot grows with the combination of earlier monomials that was taken from it.
        size = sizes[term] + (column[:term].detach().abs() * sizes[:term]).sum(0)
        pivot = reciprocal(torch.where(column[term] > 1e-11 * size**2, column[term], 0))
        own = (torch.arange(terms, device=normal.device) == term).view(-1, *(1,) * pivot.ndim)
        # One step of the sweep operator, written as a single rank-one update.
        column = torch.where(own, -1, column)
        swept = torch.where(own[:, None] | own, 0, swept) - column[:, None] * column * pivot
    return -swept


class Analysis(Synthesis):
    """The direct transform without a mask, and its adjoint. ``mass`` is ``(n, 1)``, or None for ones."""

    def __init__(self, links: Sequence[Link], degree: int, dtype: torch.dtype, mass: Tensor | None) -> None:
        super().__init__(links, degree, dtype)
        self.mass = None if mass is None else mass.to(dtype)
        samples = math.prod([link.samples.shape[0] for link in links])
        normal = Normals(links, self.exponents)(links[0].samples.new_ones(samples, 1) if mass is None else mass)[..., 0]
        self.node_mass = normal.diagonal().reshape(-1, 1)
        blocks = graded_inverse(normal).permute(2, 0, 1).to(dtype)
        self.solve = Csr.from_rows(
            self.places[:, None].expand_as(blocks).flatten(0, 1), blocks.flatten(0, 1), self.chain.size
        )
        # On an image at degree 0, a component is a weighted mean along one axis and then along the other.
        self.means = None
        if self.chain.fused is not None and degree == 0 and mass is None:
            self.means = _normalised(self.chain.fused).transposed()

    def direct(self, x: Tensor) -> Tensor:
        wide = x.to(self.dtype)
        if self.means is not None and self.means.serves(wide):
            return self.means.matmul(wide).to(x.dtype)
        moments = self.chain.gather(wide if self.mass is None else self.mass * wide)
        return times_by_rows(self.solve, moments).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.chain.spread(self.solve.matmul((self.node_mass * y).to(self.dtype), transpose=True)).to(y.dtype)


def _normalised(memberships: Separable) -> Separable:
    """Each node's memberships along each axis, over their sum."""
    matrices = []
    for matrix, flipped in zip(memberships[:2], memberships.flipped, strict=True):
        sums = flipped.with_values(flipped.values.double()).row_sums()
        matrices.append(matrix.with_values((matrix.values * reciprocal(sums)[matrix.col]).to(matrix.values.dtype)))
    down, across = matrices
    return Separable(down, across, (down.transposed(), across.transposed()))


def masked(synthesis: Synthesis, normals: Normals, x: Tensor, weights: Tensor) -> Tensor:
    """The direct transform with a weight for each sample. Values of zero weight may be anything, NaN too."""
    weights = weights.reshape((1,) * (x.ndim - weights.ndim) + tuple(weights.shape))
    moments = synthesis.moments(torch.where(weights > 0, x, 0).to(synthesis.dtype) * weights.to(synthesis.dtype))
    by_term = moments.unflatten(-2, (-1, normals.terms)).movedim(-2, 0)
    return (graded_inverse(normals(weights)) * by_term).sum(1).movedim(0, -2).flatten(-3, -2).to(x.dtype)
