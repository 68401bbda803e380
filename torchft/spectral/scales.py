"""The size of each shape's eigenvalues, for filters that take their scale from the domain."""

import torch

from torchft.domains.base import Domain
from torchft.domains.laplacian import Laplacian, laplacian
from torchft.linalg.basics import reciprocal


def rescaled(domain: Domain, share: float, to_bound: bool) -> Laplacian:
    """The Laplacian with each shape's eigenvalues divided by a ``share`` of the top of its spectrum.

    With ``to_bound`` that top is Gershgorin's ``max Σ_j |L_ij| / w_i``, which no eigenvalue exceeds. Without, it is
    the mean of those by mass, which a sliver or a hub cannot move. Both are 2 on a normalised graph.
    """

    def build() -> Laplacian:
        own = laplacian(domain)
        mass = own.mass.double()[:, None]
        sums = own.matrix.with_values(own.matrix.values.abs().double()).row_sums()[:, None] * (mass > 0)
        padding = own.padding()
        if padding is not None:
            sums, mass = (padding.pad(part) * padding.real[..., None] for part in (sums, mass))

        if to_bound:
            top = (sums * reciprocal(mass)).amax(-2, keepdim=True)
        else:
            top = sums.sum(-2, keepdim=True) * reciprocal(mass.sum(-2, keepdim=True))
        heavier = mass * share * torch.where(top > 0, top, 1)
        return own.with_mass((heavier if padding is None else padding.unpad(heavier))[:, 0])

    return domain.cached(("rescaled", share, to_bound), build)
