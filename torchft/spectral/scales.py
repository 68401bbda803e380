"""The size of each shape's eigenvalues, for filters that take their scale from the domain."""

import torch

from torchft.domains.base import Domain, per_domain
from torchft.domains.laplacian import Laplacian, laplacian
from torchft.linalg.basics import reciprocal


@per_domain("rescaled")
def rescaled(domain: Domain, share: float, to_bound: bool) -> Laplacian:
    """The Laplacian with each shape's eigenvalues divided by a ``share`` of the top of its spectrum.

    With ``to_bound`` that top is Gershgorin's ``max Σ_j |L_ij| / w_i``, which no eigenvalue exceeds. Without, it is
    the mean of those by mass, which a sliver or a hub cannot move. Both are 2 on a normalised graph.
    """
    own = laplacian(domain)
    mass = own.mass.double()
    balance = torch.ones_like(mass) if (given := own.balance()) is None else given.double()
    magnitudes = own.matrix.with_values(own.matrix.values.abs().double())
    sums = magnitudes.matmul(balance[:, None])[:, 0] / balance * (mass > 0)

    owners = own.owners()
    zeros = mass.new_zeros(len(own.shape_offsets()) - 1)
    if to_bound:
        top = zeros.scatter_reduce(0, owners, sums * reciprocal(mass), "amax")
    else:
        top = zeros.index_add(0, owners, sums) * reciprocal(zeros.index_add(0, owners, mass))
    return own.with_mass(mass * share * torch.where(top > 0, top, 1).index_select(0, owners))


@per_domain("lies under")
def lies_under(domain: Domain, top: float) -> bool:
    """Whether the spectrum is known to end by ``top``, within rounding."""
    laplacian = domain.normalized_laplacian()
    reach = laplacian.cached("gershgorin", lambda: float(laplacian.detached.gershgorin().max()))
    return laplacian.trusted and reach <= top * (1 + 1e-6)
