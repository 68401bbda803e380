"""Components of a higher degree: weighted moments of the monomials around each node, then a small solve."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchft._checks import require_memory
from torchft.domains.base import Domain
from torchft.domains.grid import as_scattered
from torchft.linalg.basics import reciprocal
from torchft.ops.entries import one_hot
from torchft.ops.sparse import Csr
from torchft.partitions.covering import Cover, Covering, Link
from torchft.partitions.matrices import Sparse, product_of

Exponents = list[tuple[int, ...]]


def monomials(axes: int, degree: int) -> Exponents:
    """Exponents in graded order: 1, x, y, x², xy, y², …"""
    return [powers for total in range(degree + 1) for powers in _of_degree(axes, total)]


def _of_degree(axes: int, total: int) -> Exponents:
    if axes == 1:
        return [(total,)]
    return [(first, *rest) for first in range(total, -1, -1) for rest in _of_degree(axes - 1, total - first)]


def link_matrix(link: Link, degree: int, dtype: torch.dtype) -> Sparse:
    """Samples by (node, monomial): the membership times the monomial of the offset from the node."""
    cover, samples, nodes, periods = link
    if isinstance(cover, Tensor):
        cover = Cover(torch.arange(cover.shape[1], device=cover.device).expand(cover.shape[0], -1), cover)
    if isinstance(cover, Cover):
        return Sparse(_with_monomials(cover, link, degree, dtype))
    if not degree:
        return Sparse(cover.with_values(cover.values.to(dtype)), is_ragged=True)
    # Each entry is taken as a row, and those are then joined.
    entries = Cover(cover.col[:, None], cover.values[:, None])
    _, col, values, width = _with_monomials(
        entries, Link(entries, samples[cover.rows()], nodes, periods), degree, dtype
    )
    return Sparse(Csr(cover.crow * len(monomials(samples.shape[1], degree)), col, values, width), is_ragged=True)


def require_room_for_degree(links: Sequence[Link], degree: int) -> None:
    """For the monomials of twice the degree at each entry, and for a few normal matrices at each node."""
    if not degree:
        return
    size = 0
    for cover, samples, *_ in links:
        entries = cover.weights if isinstance(cover, Cover) else cover.values if isinstance(cover, Csr) else cover
        size += 3 * 8 * entries.numel() * math.comb(samples.shape[1] + 2 * degree, 2 * degree)
    nodes = math.prod([link.nodes.shape[0] for link in links])
    terms = math.comb(sum([link.samples.shape[1] for link in links]) + degree, degree)
    size += 4 * 8 * nodes * terms**2
    cause = "degree={}, with {:,} terms at each of {:,} nodes,"
    require_memory(size, links[0].samples.device, cause, degree, terms, nodes)


def as_one_matrix(partition: Covering, domain: Domain, degree: int) -> Csr:
    """The inverse transform in float64, which on a grid is else a product of several matrices."""
    link = partition.links_on(domain, as_scattered(domain), degree)[0]
    return link_matrix(link, degree, torch.float64).matrix


def _with_monomials(cover: Cover, link: Link, degree: int, dtype: torch.dtype) -> Csr:
    index, weights = cover
    exponents = monomials(link.samples.shape[1], degree)
    columns = [weights.to(dtype)]
    if degree:
        offsets = link.offsets(index)
        columns += [times_monomial(weights, offsets, powers).to(dtype) for powers in exponents[1:]]
    return in_blocks(index, torch.stack(columns, -1), link.nodes.shape[0])


def times_monomial(factors: Tensor, offsets: Tensor, powers: tuple[int, ...]) -> Tensor:
    """``factors (...)`` times that monomial of the ``offsets (..., d)``."""
    return math.prod([offsets[..., axis] ** power for axis, power in enumerate(powers) if power], start=factors)


def in_blocks(index: Tensor, values: Tensor, nodes: int) -> Csr:
    """The matrix with the ``values (n, s, terms)`` in the columns of the nodes ``index (n, s)``."""
    terms = values.shape[2]
    places = index.int()[..., None] * terms + torch.arange(terms, dtype=torch.int32, device=index.device)
    return Csr.from_rows(places.flatten(1), values.flatten(1), nodes * terms)


def _places(links: Sequence[Link], degree: int, wanted: Exponents) -> Tensor:
    """Where some monomials stand among the columns of the links' product at that degree: ``(nodes, len(wanted))``."""
    device, axis = links[0].samples.device, 0
    places = torch.zeros(1, len(wanted), dtype=torch.long, device=device)
    for link in links:
        own = monomials(link.samples.shape[1], degree)
        width = link.nodes.shape[0] * len(own)
        within = torch.tensor([own.index(powers[axis : axis + len(own[0])]) for powers in wanted], device=device)
        starts = torch.arange(0, width, len(own), device=device)
        places = (places[:, None] * width + starts[:, None] + within).flatten(0, 1)
        axis = axis + len(own[0])
    return places


def _exponents(links: Sequence[Link], degree: int) -> Exponents:
    return monomials(sum([link.samples.shape[1] for link in links]), degree)


class Normals:
    """Each node's normal matrix under given weights."""

    def __init__(self, links: Sequence[Link], degree: int) -> None:
        self.matrix = product_of([link_matrix(link, 2 * degree, torch.float64) for link in links])
        exponents = _exponents(links, degree)
        self.terms = len(exponents)
        sums = [
            tuple([a + b for a, b in zip(first, second, strict=True)]) for first in exponents for second in exponents
        ]
        self.places = _places(links, 2 * degree, sums).mT.flatten()

    def __call__(self, weights: Tensor) -> Tensor:
        """``(..., n, c)`` to ``(terms, terms, ..., nodes, c)``."""
        moments = self.matrix.matmul(weights.double(), transpose=True).index_select(-2, self.places)
        return moments.unflatten(-2, (self.terms, self.terms, -1)).movedim((-4, -3), (0, 1))


class Polynomials:
    """A product of several links also has monomials of a higher degree. ``selection`` takes the others from it."""

    def __init__(self, links: Sequence[Link], degree: int, dtype: torch.dtype) -> None:
        self.links = links
        self.degree = degree
        self.places = _places(links, degree, _exponents(links, degree))
        self.columns = math.prod([link.nodes.shape[0] * len(_exponents([link], degree)) for link in links])
        self.selection = None
        if len(links) > 1:
            self.selection = Sparse(one_hot(self.places.flatten(), self.columns, dtype)).both_ways()

    def solver(self, mass: Tensor | None, dtype: torch.dtype) -> tuple[Tensor, Sparse]:
        """The mass ``(nodes × terms, 1)`` of each coefficient, and the matrix that takes moments to coefficients."""
        samples = math.prod([link.samples.shape[0] for link in self.links])
        weights = self.links[0].samples.new_ones(samples) if mass is None else mass
        normal = Normals(self.links, self.degree)(weights[:, None])[..., 0]
        blocks = graded_inverse(normal).permute(2, 0, 1).to(dtype)
        columns = self.places[:, None].expand_as(blocks).flatten(0, 1)
        return normal.diagonal().reshape(-1, 1), Sparse(Csr.from_rows(columns, blocks.flatten(0, 1), self.columns))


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
