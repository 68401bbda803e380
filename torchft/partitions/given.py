"""Memberships that come from elsewhere."""

import itertools

import torch
from torch import Tensor, nn

from torchft._checks import as_numbers, holds, require
from torchft._runtime.cache import Cache, Inputs
from torchft._runtime.modes import constants, detach
from torchft._types import Matrix
from torchft.domains.base import Domain, DomainLike
from torchft.domains.cloud import PointCloud
from torchft.domains.matrices import is_sparse, listed, stored_values
from torchft.domains.reading import as_domain
from torchft.ops.entries import greatest, take, totals
from torchft.ops.sparse import Csr
from torchft.partitions.covering import Sampled, side_by_side

_NO_NODE = "memberships must give each point a node, but a row has no positive entry"


class Given(Sampled):
    """Your own memberships, such as those of fuzzy c-means or a network's softmax. Each row is divided by its sum.

    A tensor of points has unit mass. On a batch, each shape has the ``m`` nodes for itself, unless the matrix is
    block-diagonal, and so gives the shapes their nodes already.

    Args:
        memberships: ``(n, m)``, not negative: dense, or sparse as for ``Graph``; or ``(..., n, m)`` for clouds
            ``(..., n, d)``. Gradients reach it. Where learning makes an entry negative, that counts as zero.

    Examples:
        >>> from torchft import DiscreteTransform, Grid
        >>> halves = Given([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
        >>> DiscreteTransform(halves, Grid(3))(torch.tensor([0.0, 3.0, 6.0]))
        tensor([1., 5.])
    """

    memberships: Tensor  # the matrix; or its values, if it is sparse and not itself learned
    pairs: Tensor | None  # (e, 2): the row and the column of each of those, by rows

    def __init__(self, memberships: Matrix) -> None:
        super().__init__()
        pairs = None
        if is_sparse(memberships):
            pairs, values, self.shape = listed(memberships, "memberships")
            values = as_numbers(values, "memberships")
        else:
            values = as_numbers(memberships, "memberships")
            self.shape = tuple(values.shape)
        if len(self.shape) < 2 or 0 in self.shape:
            raise ValueError(f"memberships must have shape (points, nodes), got {self.shape}")
        require(values >= 0, "memberships must not be negative; give logits to a softmax first")

        if isinstance(memberships, Tensor) and memberships.requires_grad and memberships.is_leaf:
            values = memberships
        elif pairs is not None:
            order = pairs[:, 0].argsort(stable=True)
            pairs, values = pairs[order], values[order]
        register = self.register_parameter if isinstance(values, nn.Parameter) else self.register_buffer
        register("memberships", values)  # type: ignore[arg-type]
        self.register_buffer("pairs", pairs)
        self._cache = Cache(4)

    def extra_repr(self) -> str:
        return " × ".join(map(str, self.shape))

    def cache_inputs(self) -> Inputs:
        return [type(self).__qualname__, self._values(), self.pairs]

    def read_domain(self, domain: DomainLike) -> Domain:
        rows = torch.empty(self.shape[-2], 0, device="meta")  # tells an edge_index its number of nodes
        found = as_domain(domain, linked=True, signal=rows)
        if found is not domain and isinstance(found, PointCloud):
            found.sharing(Cache()).mass = found.points.new_ones(len(found))
        if self.shape[:-1] not in ((len(found),), found.shape, found.other_shape()):
            raise ValueError(f"memberships must have a row for each of the {len(found)} points, got shape {self.shape}")
        return found

    def _values(self) -> Tensor:
        return stored_values(self.memberships) if is_sparse(self.memberships) else self.memberships

    def node_offsets_on(self, domain: Domain) -> tuple[int, ...]:
        count = self.shape[-1]
        copies = tuple([count * shape for shape in range(len(domain.shape_offsets()))])
        if len(copies) == 2 or len(self.shape) > 2:
            return copies
        inputs = [*self.cache_inputs(), domain.shape_offsets()]
        return self._cache.decision("blocks", lambda: inputs, lambda _: self._blocks(domain)) or copies

    def _blocks(self, domain: Domain) -> tuple[int, ...] | None:
        """Where each shape's columns begin, if the matrix is block-diagonal."""
        values = detach(self._values())
        with constants():
            rows, columns = (values.nonzero() if self.pairs is None else self.pairs[values != 0]).to(domain.device).mT
            owner = take(domain.owners(), rows)
            ends = greatest(owner, columns + 1, len(domain.shape_offsets()) - 1).cummax(0).values
            starts = torch.nn.functional.pad(ends[:-1], (1, 0))
            if not holds(columns >= take(starts, owner)):
                return None
            offsets = (*starts.tolist(), self.shape[-1])
        sizes = {end - start for start, end in itertools.pairwise(offsets)}
        return None if domain.is_stack and len(sizes) > 1 else offsets

    def matrix_on(self, domain: Domain) -> Csr | Tensor:
        count, width = self.shape[-1], self.node_offsets_on(domain)[-1]
        values = self._values().to(domain.device, torch.float64).clamp(min=0)
        if self.pairs is None:
            values = values.reshape(-1, count)
            sums = values.sum(1, keepdim=True)
            require(sums > 0, _NO_NODE)
            return values / sums if width == count else side_by_side(values / sums, domain.owners(), width // count)

        rows, columns = self.pairs.to(domain.device).mT.contiguous()
        sums = totals(rows, values, len(domain))
        require(sums > 0, _NO_NODE)
        if width > count:
            columns = columns + count * take(domain.owners(), rows)
        lengths = totals(rows, torch.ones_like(rows), len(domain))
        crow = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        return Csr(crow.int(), columns.int(), values / take(sums, rows), width)
