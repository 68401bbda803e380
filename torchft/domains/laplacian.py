"""The Laplacian of a domain, as users see it."""

from typing import Any

import torch
from torch import Tensor

from torchft._checks import as_coordinates, require
from torchft._tracing import full_precision
from torchft.domains.base import Domain, Points, from_edges, reject
from torchft.domains.cloud import PointCloud
from torchft.domains.matrices import entries, require_symmetric
from torchft.domains.signals import Space
from torchft.linalg.basics import as_columns, from_columns
from torchft.ops.assembly import edge_pattern
from torchft.ops.solve import solve
from torchft.ops.sparse import Csr, torch_csr


class Laplacian(Domain):
    """A ``stiffness`` matrix, symmetric and positive semi-definite with zero row sums, and a ``mass (n,)``.

    ``ft.laplacian`` makes one; your own matrix may be dense, torch sparse, SciPy or ``torch_sparse``. It serves as a
    domain wherever coordinates are not needed, which is how transforms use other weights than the default ones.
    """

    _TENSORS = ("_mass", "_values", "_crow", "_col")

    def __init__(self, stiffness: Any, mass: Any = None) -> None:
        pairs, values, count = entries(stiffness, "stiffness")
        values = as_coordinates(values, "stiffness")
        require_symmetric(pairs, values, count, "stiffness must be symmetric")
        sums, sizes = (
            values.new_zeros(count).index_add(0, pairs[:, 0], part.detach()) for part in (values, values.abs())
        )
        require(sums.abs() <= 1e-4 * sizes, "stiffness must have rows that sum to zero")
        matrix = from_edges(*edge_pattern(pairs, count), values * (pairs[:, 0] != pairs[:, 1]) / -2)
        self._set_up(matrix, values.new_ones(count), (0, count))
        if mass is not None:
            self.mass = mass

    def _set_up(self, matrix: Csr, mass: Tensor, offsets: tuple[int, ...]) -> None:
        super().__init__((matrix.height,))
        self._crow, self._col, self._values, self._mass, self._starts = (
            matrix.crow,
            matrix.col,
            matrix.values,
            mass,
            offsets,
        )

    @property
    def _matrix(self) -> Csr:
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
            raise ImportError("this needs the extra: pip install 'torch-ftransform[torch-sparse]'") from error
        values, sizes = self._values.to(self.dtype), (len(self), len(self))
        return SparseTensor(
            rowptr=self._crow.long(), col=self._col.long(), value=values, sparse_sizes=sizes, is_sorted=True
        )

    def __matmul__(self, signal: Any) -> Tensor:
        """The stiffness times a signal."""
        space = Space(self.shape)
        x, form = space.read(signal, "signal", self.device)
        return space.write(self._matrix.times(x), form)

    def solve(self, rhs: Any, shift: float | Tensor) -> Tensor:
        """``(L + shift W)⁻¹ rhs`` for a positive ``shift``. The factor is kept. Points without mass get zero."""
        space, pencil = Space(self.shape), self._pencil()
        x, form = space.read(rhs, "rhs", self.device)
        amount = torch.as_tensor(shift, dtype=torch.float64, device=self.device)
        require((amount > 0) & amount.isfinite(), "shift must be positive and finite")
        scale = torch.where(pencil.root_mass > 0, 1 / pencil.root_mass.clamp(min=1e-150), 0)[:, None]
        solved = solve(pencil.matrix.having(pencil.matrix.values / amount), as_columns(x * scale), 1.0)
        return space.write(from_columns(solved, x.shape) * scale / amount, form)

    def _offsets(self) -> tuple[int, ...]:
        return self._starts

    def _stiffness(self, **options: Any) -> tuple[Csr, Tensor]:
        reject(options, self)
        return self._matrix, self.mass


class _AsTorch(torch.autograd.Function):
    """Torch's own constructor has a dense backward."""

    @staticmethod
    def forward(ctx: Any, crow: Tensor, col: Tensor, values: Tensor) -> Tensor:
        ctx.save_for_backward(crow, col)
        return torch_csr(crow.long(), col.long(), values.detach(), (len(crow) - 1,) * 2)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, None, Tensor]:
        (crow, col), count = ctx.saved_tensors, len(grads[0])
        rows = torch.repeat_interleave(crow.diff()).long()
        if grads[0].layout == torch.strided:
            return None, None, grads[0][rows, col]
        pairs, values, _ = entries(grads[0], "gradient")
        keys, wanted = rows * count + col, pairs[:, 0] * count + pairs[:, 1]
        places = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
        return None, None, values.new_zeros(len(keys)).index_add(0, places, values * (keys[places] == wanted))


def as_domain(domain: Any, linked: bool = False) -> Domain:
    """A tensor of points becomes a domain: a cloud, if it must be ``linked`` by a Laplacian."""
    if isinstance(domain, Domain):
        return domain
    points = Points(domain)
    return PointCloud(points.points) if linked else points


def laplacian(domain: Any, **options: Any) -> Laplacian:
    """The Laplacian of a domain, differentiable in its points, its edge weights and ``t``.

    - A mesh has cotangent weights and its lumped mass.
    - A cloud has adaptive weights, which approach the Laplace–Beltrami operator of a shape of ``dim`` dimensions under
      uneven sampling. ``weights="heat"`` with a bandwidth ``t`` gives the paper's. Their ``mass`` is ``"unit"`` unless
      you ask for ``"voronoi"``.
    - A graph or a grid has ``D − A``. ``normalized=True`` takes the degrees as the mass, which gives the eigenvalues of
      the normalised Laplacian.

    >>> laplacian(PointCloud([0.0, 1.0, 3.0])).stiffness.to_dense()
    tensor([[ 1.0000, -1.0000,  0.0000],
            [-1.0000,  1.5000, -0.5000],
            [ 0.0000, -0.5000,  0.5000]])
    """
    domain, result = as_domain(domain, linked=True), Laplacian.__new__(Laplacian)
    with full_precision(domain.device):
        matrix, mass = domain._stiffness(**options)
    result._set_up(matrix, mass, domain._offsets())
    result._batched = domain._batched
    return result
