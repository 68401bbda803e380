"""Projection on a kernel's leading eigenfunctions: the paper's own method."""

import torch
from torch import Tensor

from torchft._checks import as_count
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.banks.projection import basis_of, default_projections, most_rank, projections
from torchft.denoisers.base import Candidate, Problem
from torchft.denoisers.methods.linear import LinearMethod
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.graph import points_with_mass
from torchft.domains.base import Domain
from torchft.kernels import as_kernel
from torchft.kernels.base import KernelLike
from torchft.transforms.base import Transform
from torchft.transforms.decomposition import Basis


class LowRank(LinearMethod):
    """The projection ``T† T y`` on a kernel's leading eigenfunctions (Patanè). It suits very smooth signals.

    It needs coordinates. On a ready domain it costs two matrix products.

    Args:
        rank: The number of functions. By default each signal and channel gets the rank with the least SURE, with a cut
            that fades over a few functions.
        kernel: In place of a wide multiquadric.

    Examples:
        >>> import torch
        >>> from torchft import Grid
        >>> LowRank(1)(torch.tensor([1.0, 2.0, 6.0]), 1.0, Grid(3)).round()
        tensor([3., 3., 3.])
    """

    _has_constant = True  # as its first function

    def __init__(self, rank: int | None = None, kernel: KernelLike | None = None) -> None:
        super().__init__()
        self.rank = None if rank is None else as_count(rank, "rank")
        self.kernel = None if kernel is None else as_kernel(kernel)

    def _basis(self, domain: Domain, rank: int, dtype: torch.dtype) -> Basis:
        return basis_of(domain, self.kernel, rank, dtype)

    def filter_banks(self, y: Tensor, neighbors: Neighborhood) -> list[FilterBank]:
        if self.kernel is None and neighbors.is_modelled:
            return [default_projections(neighbors.domain, y)]
        has_mass, count = points_with_mass(neighbors.domain)
        basis = self._basis(neighbors.domain, most_rank(count), y.dtype)
        return [projections(basis, y, has_mass, count, self._has_constant, exact=False)]

    def _filtered(self, problem: Problem) -> list[Candidate]:
        if self.rank is None:
            return self.best_of_each_bank(problem)
        basis = self._basis(problem.neighbors.domain, self.rank, problem.copies.dtype)
        size = problem.copies.new_full((), basis.columns.shape[1])
        return [Candidate(basis.synthesise(basis.analyse(problem.copies)), size, size)]  # T† T y


class Projection(LowRank):
    """The same on the leading vectors of the user's own transform."""

    _has_constant = False

    def __init__(self, rank: int | None, transform: Transform) -> None:
        super().__init__(rank)
        self.transform = transform

    def _basis(self, domain: Domain, rank: int, dtype: torch.dtype) -> Basis:
        return Basis(self.transform.leading_basis(rank, warn=self.rank is not None).to(dtype))
