"""The nodes of a partition as a domain.

With memberships ``A``, the nodes have the mass ``Aᵀ w``, and Galerkin's stiffness is ``Aᵀ L A``. Beside a diagonal
mass, that has false low modes, at a tenth to a third of the true eigenvalues. Its positive links alone are an ordinary
graph, whose low eigenvalues are near the true ones.
"""

import torch
from torch import Tensor

from torchft._runtime.cache import Cache
from torchft._runtime.modes import full_precision
from torchft.domains.base import Domain, Points
from torchft.domains.batch import Batch
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.graph_batch import GraphBatch, GraphStack
from torchft.domains.laplacian import laplacian
from torchft.linalg.cells import LUCKS, in_steps, luck_of, pieces_of, scrambled, sizes_of
from torchft.linalg.normalized import with_zero_row_sums
from torchft.ops.entries import from_entries, greatest, product, ranks, selected, take, totals
from torchft.ops.sparse import Csr
from torchft.partitions.covering import Covering, Sampled
from torchft.partitions.polynomials import as_one_matrix

_MANY_LINKS = 24  # of a node. Between two nodes with more, the weak ones are sampled.
_SCALINGS = 3
# A point is in a small world if it and its neighbours have this many nodes, and so many times its own.
_MANY_NEAR, _SPREAD = 64, 4
_FEW_NODES = 3


def coarse_domain(partition: Covering, domain: Domain, cache: Cache) -> Domain:
    """The domain keeps it if the partition has a key, so that it travels along. Else the ``cache`` does."""
    key = "coarse", partition.key()

    def build() -> Domain:
        if domain.members_keep(key):
            return Batch([coarse_domain(partition, member, cache) for member in domain.members])
        with full_precision(domain.device):
            return _built(partition, domain)

    if partition.key() is None:
        return cache.get("coarse", [*domain.cache_inputs(), *partition.cache_inputs()], build)
    return domain.cached(key, build)


def _matrix_and_points(partition: Covering, domain: Domain) -> tuple[Csr | Tensor, Tensor | None]:
    if not isinstance(partition, Sampled):
        return as_one_matrix(partition, domain, 0), partition.nodes_on(domain).flatten(0, -2)
    matrix = partition.matrix_on(domain)
    return matrix, None if domain.points is None else partition.centres_on(domain, matrix).to(domain.dtype)


def _built(partition: Covering, domain: Domain) -> Domain:
    matrix, points = _matrix_and_points(partition, domain)
    shape, offsets = partition.node_shape_on(domain), partition.node_offsets_on(domain)
    if isinstance(domain, Points):
        domain = PointCloud(domain.points, mass=domain.mass)
    stiffness, mass = domain.assemble()
    stiffness = with_zero_row_sums(stiffness.with_values(stiffness.values.double()))

    def summed(values: Tensor) -> Tensor:
        column = values.double()[:, None]
        sums = matrix.mT @ column if isinstance(matrix, Tensor) else matrix.matmul(column, transpose=True)
        return sums[:, 0].to(domain.dtype)

    sizes = torch.tensor(offsets, device=domain.device).diff()
    owner = torch.repeat_interleave(sizes, output_size=offsets[-1])
    edges, weights = _thinned(*_positive_links(stiffness, matrix), owner)
    kind = GraphStack if domain.is_stack else Graph
    graph = kind.from_edges(edges, weights.to(domain.dtype), offsets[-1], mass=summed(mass), points=points)
    graph.shape = shape
    graph = graph.with_periods(domain.axis_periods())
    coarse = GraphBatch(graph, offsets) if domain.is_batch and not domain.is_stack else graph

    potential, free = domain.row_potential(), domain.free_points()
    if potential is None:
        return coarse
    return laplacian(coarse).with_potential(summed(potential), None if free is None else summed(free) > 0)


def _positive_links(stiffness: Csr, matrix: Csr | Tensor) -> tuple[Tensor, Tensor]:
    """Those of ``Aᵀ L A``, each once and in order: ``edges (2, e)`` and their weights."""
    if isinstance(matrix, Tensor):
        weights = -(matrix.mT @ stiffness.matmul(matrix)).triu(1)
        return (weights > 0).nonzero().mT, weights[weights > 0]
    matrix = matrix.with_values(matrix.values.double())
    image = product(stiffness, matrix)
    is_crowded = image.crow.diff() > (_SPREAD * matrix.crow.diff()).clamp(min=_MANY_NEAR)
    if is_crowded.any():
        matrix = _strongest(matrix, is_crowded)
        image = product(stiffness, matrix)
    galerkin = product(matrix.transposed(), image)
    upper = selected(galerkin, (galerkin.values < 0) & (galerkin.rows() > galerkin.col)).transposed()
    return torch.stack([upper.rows(), upper.col]).long(), -upper.values


def _strongest(matrix: Csr, is_crowded: Tensor) -> Csr:
    """Those rows keep their few greatest entries, for each link would else become over a hundred.

    Each node keeps its greatest too, so that none comes loose.
    """
    rows, values = matrix.rows(), matrix.values.detach().float()
    is_peak = values == take(greatest(matrix.col, values, matrix.width), matrix.col)
    kept = selected(matrix, (ranks(rows, values) < _FEW_NODES) | is_peak | ~take(is_crowded, rows))
    return kept.with_values(kept.values / take(kept.row_sums(), kept.rows()))


def _thinned(edges: Tensor, weights: Tensor, owner: Tensor) -> tuple[Tensor, Tensor]:
    """A small world would become a complete graph. So the links between crowded nodes are sampled.

    One stays with a chance ``p`` in proportion to its shares of its ends' degrees, and then has ``w / p``: the expected
    Laplacian is the same (Spielman and Srivastava, 2011). Links without which the graph would fall apart stay too.
    Sinkhorn's scaling then gives each node its degree back.
    """
    count, ends = len(owner), edges.flatten()
    is_crowded = sizes_of(ends, count) > _MANY_LINKS
    is_doubtful = is_crowded[edges].all(0)
    if not is_doubtful.any():
        return edges, weights
    degrees = totals(ends, weights.repeat(2), count)
    shares = (weights / degrees[edges]).detach().mean(0)
    chances = torch.where(is_doubtful, in_steps(_MANY_LINKS * shares).clamp(max=1), 1)
    luck = luck_of(owner).long()[edges]
    is_drawn = scrambled(LUCKS * luck[0] + luck[1]) < LUCKS * chances

    lower, higher = edges[:, is_drawn]
    piece = pieces_of(from_entries(higher, lower, shares[is_drawn], count, count))
    is_kept = is_drawn | (take(piece, edges[0]) != take(piece, edges[1]))
    edges, weights = edges[:, is_kept], torch.where(is_drawn, weights / chances, weights)[is_kept]
    for _ in range(_SCALINGS):
        ratios = degrees[edges] / totals(edges.flatten(), weights.repeat(2), count)[edges]
        weights = weights * (ratios[0] * ratios[1]).sqrt()
    return edges, weights
