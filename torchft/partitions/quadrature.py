"""Corrects the weights by which a node of a periodic lattice integrates scattered samples.

On a regular grid, the mean under a B-spline is exact for polynomials of the spline's degree. Random samples lie to one
side of each node, which puts an error of the first order into its component. So each node's weights are multiplied by a
polynomial that gives them the spline's own moments: the control variates of Monte Carlo integration.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchft.linalg.basics import reciprocal
from torchft.ops.entries import take, totals
from torchft.ops.sparse import Csr
from torchft.partitions.polynomials import monomials

_MOST_CHANGE = 3.0  # of a node's weights, in the root mean square: a node beside a hole must not extrapolate far


def with_exact_moments(weights: Csr, offsets: Sequence[Tensor | None], order: int) -> Csr:
    """The corrected ``weights``, samples by nodes. Each node keeps the sum of its own.

    ``offsets`` has, for each axis, those ``(n, order)`` of the samples from their nodes, in cells; or None for an axis
    along which nothing is to be corrected.
    """
    nodes = weights.col.long()
    entries = weights.values.double().view(-1, *[order] * len(offsets))
    axes = [_spread(along, axis, len(offsets)) for axis, along in enumerate(offsets) if along is not None]

    def monomial(powers: tuple[int, ...]) -> Tensor:
        factors = [along**power for along, power in zip(axes, powers, strict=True)]
        return math.prod(factors[1:], start=factors[0])

    def by_node(values: Tensor) -> Tensor:
        return totals(nodes, values.flatten(), weights.width)

    def at_entries(values: Tensor) -> Tensor:
        return take(values, nodes).view(entries.shape)

    shares = entries * at_entries(reciprocal(by_node(entries)))
    moments = {powers: by_node(shares * monomial(powers)) for powers in monomials(len(axes), 2 * (order - 1))}
    terms = monomials(len(axes), order - 1)[1:]
    means = torch.stack([moments[powers] for powers in terms], 1)
    pairs = [tuple([a + b for a, b in zip(first, second, strict=True)]) for first in terms for second in terms]
    products = torch.stack([moments[powers] for powers in pairs], 1).unflatten(1, (len(terms), len(terms)))
    covariance = products - means[:, :, None] * means[:, None]

    # The factor is 1 + c · (m − mean), with (C + ρ I) c = defect. Its mean square is under |defect|² / 4ρ.
    of_spline = 1.0, 0.0, order / 12, 0.0
    defects = means.new_tensor([math.prod([of_spline[power] for power in powers]) for powers in terms]) - means
    ridge = defects.square().sum(1) / (4 * _MOST_CHANGE**2) + 1e-6
    regular = covariance + ridge[:, None, None] * torch.eye(len(terms), dtype=means.dtype, device=means.device)
    coefficients = torch.linalg.solve_ex(regular, defects).result
    factors = at_entries(1 - (coefficients * means).sum(1))
    for powers, own in zip(terms, coefficients.unbind(1), strict=True):
        factors = factors + at_entries(own) * monomial(powers)
    return weights.with_values((entries * factors).flatten().to(weights.values.dtype))


def _spread(offsets: Tensor, axis: int, dim: int) -> Tensor:
    """``(n, order)`` along one axis, laid out to broadcast over each sample's block of nodes."""
    return offsets.double().view(-1, *[offsets.shape[1] if other == axis else 1 for other in range(dim)])
