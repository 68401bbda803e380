"""Projection on a kernel's leading eigenfunctions: the paper's own method."""

import torch
from torch import Tensor

from torchft._checks import as_count
from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.banks.projection import basis_of, default_projections, most_rank, projections
from torchft.denoisers.base import Candidate, Denoised, Problem
from torchft.denoisers.methods.base import on_flat_signals
from torchft.denoisers.methods.linear import LinearMethod, best_filter
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.graph import points_with_mass
from torchft.domains.base import Domain, coordinates
from torchft.kernels import Kernel, as_kernel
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

    def __init__(self, rank: int | None = None, kernel: KernelLike | None = None) -> None:
        super().__init__()
        self.rank = None if rank is None else as_count(rank, "rank")
        self.kernel = None if kernel is None else as_kernel(kernel)

    @on_flat_signals
    def forward(self, y: Tensor, sigma: Tensor, domain: Domain) -> Tensor:
        coordinates(domain, "a low-rank projection")
        return project(y, sigma, domain, self.rank, self.kernel).values

    def filter_banks(self, y: Tensor, neighbors: Neighborhood) -> list[FilterBank]:
        domain = neighbors.domain
        coordinates(domain, "a low-rank projection")
        if self.kernel is None:
            return [default_projections(domain, y)]
        return [projections(basis_of(domain, self.kernel, most_rank(len(domain)), y.dtype), y, None, len(domain))]

    def candidates(self, problem: Problem) -> list[Candidate]:
        if self.rank is None:
            return self.best_of_each_bank(problem)
        found = project(problem.copies.flatten(0, 1), None, problem.neighbors.domain, self.rank, self.kernel)
        return [Candidate(found.values.reshape(problem.copies.shape), found.rank[: problem.copies.shape[1]])]


def project(
    y: Tensor,
    sigma: Tensor | None,
    domain: Domain,
    rank: int | None,
    kernel: Kernel | None,
    transform: Transform | None = None,
) -> Denoised:
    """On the leading vectors of a kernel or of a transform. Points without mass keep their value."""
    has_mass, count = points_with_mass(domain)
    if transform is None:
        basis = basis_of(domain, kernel, rank or most_rank(count), y.dtype)
    else:
        basis = Basis(transform.leading_basis(rank or most_rank(count), warn=rank is not None).to(y.dtype))
    x = y if has_mass is None else y * has_mass[:, None]

    if rank is None:
        bank = projections(basis, x, has_mass, count, centre=transform is None, exact=False)
        found = best_filter(bank, x, sigma)
    else:
        size = y.new_full((), basis.columns.shape[1])
        found = Denoised.of(basis.synthesise(basis.analyse(x)), rank=size, dof=size)
    return found if has_mass is None else found._replace(values=torch.where(has_mass[:, None], found.values, y))
