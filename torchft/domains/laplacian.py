"""The Laplacian of a domain, as users see it."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_numbers, as_tensor, holds, require, require_choice
from torchft._runtime.cache import Cache
from torchft._runtime.modes import full_precision, requires_grad
from torchft._types import Array, Matrix
from torchft.domains.base import Domain, DomainLike, GridWeights, reject
from torchft.domains.graph import Graph
from torchft.domains.graph_batch import GraphBatch
from torchft.domains.grid import Grid
from torchft.domains.holder import Scalar, as_shift, value_of
from torchft.domains.matrices import entries, require_symmetric
from torchft.domains.reading import as_domain
from torchft.domains.signals import Space, takes_complex
from torchft.domains.stiffness import degree_mass, from_edges
from torchft.linalg.basics import as_columns, from_columns, reciprocal
from torchft.linalg.dense import INDEFINITE
from torchft.linalg.inverse import accuracy, solve
from torchft.ops.assembly import edge_pattern
from torchft.ops.sparse import Csr, torch_csr

SINGULAR = (
    "shift must be positive here, because a constant on a connected component has no energy; "
    "to solve with a shift of zero, hold a point of each at zero with ft.laplacian(domain, fixed=...)"
)


class Laplacian(Domain):
    """A stiffness matrix and a mass: what ``ft.laplacian`` returns, or your own.

    It serves as a domain wherever coordinates are not needed, which is how transforms use other weights than the
    default ones. Rows that do not sum to zero hold a potential, as in a Schrödinger operator. Sums within rounding
    count as zero, so that constants pass through a filter exactly. Eigenvectors are zero at points without mass.

    Args:
        stiffness: A symmetric, positive semi-definite matrix ``(n, n)``: dense, or sparse as for ``Graph``.
        mass: Weights ``(n,)``. The default is 1.

    Examples:
        >>> Laplacian([[1.0, -1.0], [-1.0, 1.0]]) @ torch.tensor([3.0, 1.0])
        tensor([ 2., -2.])
    """

    _TENSORS = ("_mass", "_values", "_crow", "_col", "_potential", "_free", "_balance")
    _balance: Tensor | None = None
    _free: Tensor | None = None
    _potential: Tensor | None = None
    _semidefinite = False
    _grid_shape: tuple[int, ...] | None = None  # of the grid that it came from
    _grid_weights: GridWeights | None = None  # at unit mass, while its stiffness is that

    def __init__(self, stiffness: Matrix, mass: Array | None = None) -> None:
        pairs, values, count = entries(stiffness, "stiffness")
        values = as_numbers(values, "stiffness")
        require_symmetric(pairs, values, count, "stiffness must be symmetric")
        matrix = from_edges(*edge_pattern(pairs, count), values * (pairs[:, 0] != pairs[:, 1]) / -2)
        self._potential = _potential(pairs[:, 0], values, count)
        if self._potential is not None:
            matrix = matrix.plus_diagonal(self._potential)
            require(matrix.diagonal() >= 0, f"{INDEFINITE}: its diagonal has a negative entry")
        self._set_up(matrix, values.new_ones(count), (0, count))
        if mass is not None:
            self.mass = mass

    @classmethod
    def _of(cls, domain: Domain, matrix: Csr, mass: Tensor) -> "Laplacian":
        result = cls.__new__(cls)
        result._set_up(matrix, mass, domain.shape_offsets())
        result._potential = domain.row_potential()
        result._semidefinite = domain.is_semidefinite()
        result._free = domain.free_points()
        result._balance = domain.balance()
        result._grid_weights = domain._grid_weights if isinstance(domain, Laplacian) else domain.grid_weights()
        result.is_batch, result.is_stack = domain.is_batch, domain.is_stack
        if domain.is_stack:
            result.shape = domain.shape
        else:
            result._grid_shape = domain.shape if len(domain.shape) > 1 else domain.other_shape()
        return result

    def _hold_at_zero(self, fixed: Tensor) -> None:
        """Empties those rows and columns. What linked a free point to them stays on its diagonal, as a potential."""
        matrix, free = self.matrix, ~fixed
        balance = torch.ones_like(self.mass) if self._balance is None else self._balance
        dtype = matrix.values.dtype
        lost = -matrix.matmul((fixed * balance).to(dtype)[:, None])[:, 0] / balance.to(dtype)
        self._potential = free * (lost if self._potential is None else lost + self._potential)
        self._values = matrix.values * (free[matrix.rows()] & free[matrix.col])
        self._mass = self.mass * free
        self._grid_weights = None
        self._free = free if self._free is None else free & self._free

    def _normalize(self, kind: str, self_loops: bool) -> None:
        """With the degrees ``D`` as its mass, ``D − A`` is the random walk's. ``D^(−1/2) (D − A) D^(−1/2)`` is "sym".

        A loop adds one to both ``D`` and ``A``, and so leaves their difference as it is.
        """
        degrees = degree_mass(self.matrix, self_loops)
        if kind == "rw":
            self._mass = degrees
        else:
            self._grid_weights = None
            self._balance = degrees.sqrt()
            self._values = self.matrix.scaled(1 / self._balance).values
            self._mass = torch.ones_like(degrees)

    def balance(self) -> Tensor | None:
        return self._balance

    def grid_weights(self) -> GridWeights | None:
        if self._grid_weights is None or requires_grad(*self.cache_inputs()):
            return None
        least, greatest = self.cached_constant("masses", lambda: (float(self.mass.min()), float(self.mass.max())))
        shape, weights, periodic = GridWeights(*self._grid_weights)  # an older pickle has a pair
        return (
            GridWeights(shape, tuple([weight / least for weight in weights]), periodic)
            if 0 < least == greatest
            else None
        )

    def with_mass(self, mass: Tensor) -> "Laplacian":
        """A copy with another mass, and with operators of its own."""
        return self.replaced({"_mass": mass}).sharing(Cache())

    def with_potential(self, potential: Tensor, free: Tensor | None) -> "Laplacian":
        """A copy of one that has no potential, with that on its diagonal, and with only those points free."""
        values = self.matrix.plus_diagonal(potential).values
        return self.replaced({"_values": values, "_potential": potential, "_free": free}).sharing(Cache())

    def other_shape(self) -> tuple[int, ...] | None:
        return self._grid_shape or super().other_shape()

    def free_points(self) -> Tensor | None:
        return self._free

    def _set_up(self, matrix: Csr, mass: Tensor, offsets: tuple[int, ...]) -> None:
        super().__init__((matrix.height,))
        self._crow, self._col, self._values, _ = matrix
        self._mass = mass
        self._starts = offsets

    def row_potential(self) -> Tensor | None:
        return self._potential

    def is_semidefinite(self) -> bool:
        return self._semidefinite

    @property
    def matrix(self) -> Csr:
        """The stiffness, as the other packages take it."""
        return Csr(self._crow, self._col, self._values, len(self))

    @property
    def stiffness(self) -> Tensor:
        """The matrix as a torch CSR tensor, made on demand. Its gradient touches only the non-zeros."""
        return _AsTorch.apply(self._crow, self._col, self._values.to(self.dtype))

    def to_torch_sparse(self) -> Any:
        """The stiffness as a ``torch_sparse.SparseTensor``, with gradients."""
        try:
            from torch_sparse import SparseTensor
        except ImportError as error:
            raise ImportError("this needs: pip install --no-build-isolation torch-scatter torch-sparse") from error
        values = self._values.to(self.dtype)
        sizes = (len(self), len(self))
        return SparseTensor(
            rowptr=self._crow.long(), col=self._col.long(), value=values, sparse_sizes=sizes, is_sorted=True
        )

    @takes_complex("signal")
    def __matmul__(self, signal: Array) -> Tensor:
        """The stiffness times a signal."""
        space = Space.of(self)
        x, form = space.read(signal, "signal", self.device)
        return space.write(self.matrix.matmul(x), form)

    @takes_complex("rhs")
    def solve(self, rhs: Array, shift: Scalar) -> Tensor:
        """``(L + shift W)⁻¹ rhs``. The factor or the multigrid is kept, and points without mass get zero.

        The ``shift`` is positive. It may be zero, for Poisson's equation, if every connected component has a fixed
        point or a potential.
        """
        space = Space.of(self)
        normalized = self.normalized_laplacian()
        x, form = space.read(rhs, "rhs", self.device)
        amount = as_shift(shift).to(self.device)
        require((amount >= 0) & amount.isfinite(), "shift must be positive and finite, or zero")
        require((amount > 0) | (normalized.nullity() == 0), SINGULAR)

        # With A = W^(−1/2) L W^(−1/2), the inverse is W^(−1/2) (A + shift I)⁻¹ W^(−1/2). Empty rows get a one.
        scale = reciprocal(normalized.root_mass)[:, None]
        shifted = normalized.matrix.plus_diagonal(amount + (normalized.root_mass == 0))
        solved = solve(shifted, as_columns(x * scale), 0.0, normalized.detached.constant(), accuracy(x.dtype))
        return space.write(from_columns(solved, x.shape) * scale, form)

    def shape_offsets(self) -> tuple[int, ...]:
        return self._starts

    def assemble(self, **options: Any) -> tuple[Csr, Tensor]:
        reject(options, self)
        return self.matrix, self.mass


def _potential(rows: Tensor, values: Tensor, count: int) -> Tensor | None:
    """The sums of a matrix's rows, less those that are rounding. None if that leaves neither a value nor a gradient."""

    def by_row(entries: Tensor) -> Tensor:
        return entries.new_zeros(count).index_add(0, rows, entries)

    differentiable = by_row(values.double())
    sums = differentiable.detach()
    exact = values.detach().double()
    sizes = by_row(exact.abs())
    lengths = by_row(torch.ones_like(exact))
    # A matrix that was made in float32 keeps that rounding when it is cast up.
    epsilon = torch.finfo(torch.float32 if holds(exact.float() == exact) else torch.float64).eps
    rounding = sums.abs() <= epsilon * lengths.sqrt().clamp(min=2) * sizes
    # Numbers cut to a few digits leave small sums of both signs. A true potential is mostly positive.
    if not holds(rounding) and holds(sums.abs() <= 1e-4 * sizes) and holds(sums.sum() <= sums.abs().sum() / 2):
        warnings.warn(
            "the rows of stiffness have small sums, many of them negative, which count as rounding and are set to zero",
            stacklevel=3,
        )
        rounding = torch.ones_like(rounding)
    if holds(rounding) and not requires_grad(values) and not values.requires_grad:
        return None
    return (differentiable - sums * rounding).to(values.dtype)


class _AsTorch(torch.autograd.Function):
    """Torch's own constructor has a dense backward."""

    @staticmethod
    def forward(ctx: Any, crow: Tensor, col: Tensor, values: Tensor) -> Tensor:
        ctx.save_for_backward(crow, col)
        return torch_csr(crow.long(), col.long(), values.detach(), (len(crow) - 1,) * 2)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, None, Tensor]:
        (crow, col) = ctx.saved_tensors
        count = len(grads[0])
        rows = torch.repeat_interleave(crow.diff()).long()
        if grads[0].layout == torch.strided:
            return None, None, grads[0][rows, col]
        pairs, values, _ = entries(grads[0], "gradient")
        keys = rows * count + col
        wanted = pairs[:, 0] * count + pairs[:, 1]
        places = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
        return None, None, values.new_zeros(len(keys)).index_add(0, places, values * (keys[places] == wanted))


def laplacian(
    domain: DomainLike,
    *,
    fixed: Array | None = None,
    normalized: bool | str = False,
    self_loops: bool = False,
    weights: str | None = None,
    t: Scalar | None = None,
    mass: str | None = None,
    dim: int | None = None,
) -> Laplacian:
    """Builds the Laplacian of a domain, differentiably in its points, its edge weights and ``t``.

    A mesh has cotangent weights and its lumped mass, and tetrahedra have the like. A graph or a grid has ``D − A``.
    A cloud has adaptive weights, which approach the Laplace–Beltrami operator of its shape under uneven sampling.

    Args:
        domain: A mesh, a cloud, a graph, a grid, a batch, PyTorch Geometric's data, an ``edge_index``, an
            adjacency, or points ``(..., n, d)``.
        fixed: A mask of the domain's shape, such as ``mesh.boundary``. Eigenvectors and filters are zero where it is
            True, which is Dirichlet's condition. Those points get no mass, and empty rows and columns.
        normalized: For a graph or a grid. ``"sym"`` gives ``I − D^(−1/2) A D^(−1/2)`` with unit mass. ``"rw"``, or
            True, takes the degrees as the mass, so that filters apply ``I − D⁻¹ A``. Both have their eigenvalues in [0,
            2], and that of a node without edges is 0.
        self_loops: Adds a loop of weight 1 to each node before normalising, as a GCN does.
        weights: For a cloud: ``"adaptive"``, the default, or ``"heat"`` for the paper's weights.
        t: The bandwidth of the heat weights.
        mass: For a cloud: ``"voronoi"``, the default for adaptive weights, or ``"unit"``, that for heat weights.
        dim: For a cloud: the dimension of its shape, in place of the cloud's own.

    Returns:
        A domain, which transforms and layers take in place of the first. That of a grid takes signals in the grid's
        shape or flat, and returns them as they came.

    Examples:
        >>> laplacian([0.0, 1.0, 3.0]).stiffness.to_dense()
        tensor([[ 1.0000, -1.0000,  0.0000],
                [-1.0000,  1.5000, -0.5000],
                [ 0.0000, -0.5000,  0.5000]])
    """
    kind = normalization(normalized, self_loops)
    domain = as_domain(domain, linked=True)
    if kind and not is_graph(domain):
        reject({"normalized": kind}, (domain.members or [domain])[0])
    given = {"weights": weights, "t": value_of(t), "mass": mass, "dim": dim}
    options = {name: value for name, value in given.items() if value is not None}
    with full_precision(domain.device):
        result = Laplacian._of(domain, *domain.assemble(**options))
        if kind:
            result._normalize(kind, bool(self_loops))
        if fixed is not None:
            result._hold_at_zero(_as_mask(fixed, domain))
    return result


def normalization(normalized: bool | str | None, self_loops: bool) -> str | None:
    """``"sym"``, ``"rw"`` or None."""
    if isinstance(normalized, str):
        require_choice(normalized, "normalized", ("sym", "rw"))
        return normalized
    if self_loops and not normalized:
        raise ValueError("self_loops would not change D − A; give normalized='sym' or 'rw' with it")
    return "rw" if normalized else None


def is_graph(domain: Domain) -> bool:
    """Whether its Laplacian is ``D − A`` of edges that were given, and so can be normalised."""
    if isinstance(domain, Graph | Grid | GraphBatch):
        return True
    return len(domain.members) > 0 and all(is_graph(member) for member in domain.members)


def _as_mask(fixed: Array, domain: Domain) -> Tensor:
    mask = as_tensor(fixed, "fixed").to(domain.device)
    if mask.dtype != torch.bool or mask.shape not in (domain.shape, domain.other_shape()):
        raise ValueError(
            f"fixed must be a mask of booleans with shape {domain.shape}, got {mask.dtype} of shape {tuple(mask.shape)}"
        )
    require(~mask.all(), "fixed holds every point at zero")
    return mask.flatten()
