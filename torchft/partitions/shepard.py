"""Interpolates scattered samples in a box, by the modified Shepard method (Franke and Nielson, 1980).

A sample's polynomial takes its value, and fits those of its neighbours. Its membership is 1 there, and 0 at the others.
"""

import math

import torch
from torch import Tensor

from torchft.domains.base import Domain, per_domain
from torchft.domains.periods import shortest
from torchft.ops.neighbors import nearest_in_box
from torchft.ops.sparse import Csr
from torchft.partitions.box import Box, places_of
from torchft.partitions.polynomials import monomials, times_monomial

_DEGREE = 3  # with less, the second derivative is mostly error where two polynomials meet
_REACH = 3.0  # a sample that is this many times as far as the nearest has no membership
_NEWTON_STEPS = 6
_COINCIDENT = 1e-12  # a squared distance within which samples are not told apart
_PER_TERM = 2  # neighbours to which a polynomial is fitted, for each of its coefficients
_RIDGE = 1e-6  # of the fit: it leaves out the monomials that the neighbours do not determine
_APART = 1e3  # between the shapes of a batch, while their neighbours are searched together


def blend(
    x: Tensor,
    source: Domain,
    queries: Tensor,
    owners: Tensor,
    box: Box | None,
    periodic: tuple[bool, ...],
    is_smooth: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """For ``queries (m, dim)`` in the unit box, which belong to the source's shapes ``owners (m,)``.

    Returns:
        Their samples ``(m, k)``; the memberships times the monomials, ``(m, k, terms)``; and the coefficients
        ``(..., n × terms, c)`` of ``x``. Unless it ``is_smooth``, the polynomials are constants.
    """
    count = 8 * 2 ** len(periodic)
    near, steps, is_own = _nearest(source, queries, owners, count, box, periodic)
    memberships = _memberships(steps.square().sum(2) + _APART * ~is_own, is_cut=len(source) > count)
    if not is_smooth:
        return near, memberships[..., None], x
    fit, radii = _polynomials(source, box, periodic)
    return near, _times_monomials(memberships, saturated(-steps / radii[near])), fit.matmul(x)


def _nearest(
    source: Domain, queries: Tensor, owners: Tensor, count: int, box: Box | None, periodic: tuple[bool, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """The samples ``(m, count)`` nearest to each query, the steps to them, and which are of its own shape."""
    samples, periods = places_of(source, box, periodic).double(), [float(wraps) for wraps in periodic]
    known = torch.cat([samples, _APART * source.owners()[:, None]], 1)
    asked = torch.cat([queries, _APART * owners[:, None]], 1)
    near = nearest_in_box(known.detach(), asked.detach(), min(count, len(source)), known.new_tensor([*periods, 0.0]))
    return near, shortest(samples[near] - queries[:, None], periods), source.owners()[near] == owners[:, None]


def _memberships(squared: Tensor, is_cut: bool) -> Tensor:
    """``A_j = (z_j − τ)₊⁴`` for ``z_j = −log(d_j) / log(reach)``, with the ``τ`` that makes them sum to one.

    This is the entmax of Peters, Niculae and Martins (2019). It is smooth where the nearest samples change, since the
    farther ones have exactly no part in it. Far from all samples, more may be in reach than were searched. If the list
    ``is_cut``, ``τ`` is then raised until the last has none, which keeps the result continuous.
    """
    squared = squared + _COINCIDENT
    scores = (squared[:, :1] / squared).clamp(min=_REACH**-2).log() / (2 * math.log(_REACH))
    threshold = torch.full_like(scores[:, :1], -1.0)
    for step in range(_NEWTON_STEPS):  # on ‖(z − τ)₊‖₄ = 1. From the root, two steps give two right derivatives.
        excess = ((scores if step >= _NEWTON_STEPS - 2 else scores.detach()) - threshold).relu()
        norm = excess.pow(4).sum(1, keepdim=True).pow(0.25)
        threshold = threshold + (norm - 1) * norm**3 / excess.pow(3).sum(1, keepdim=True)
    if is_cut:
        threshold = torch.maximum(threshold, scores[:, -1:] - 1e-9)
    weights = (scores - threshold).relu().pow(4)
    return weights / weights.sum(1, keepdim=True)


def saturated(steps: Tensor) -> Tensor:
    """``steps (..., d)``, about the same within the unit ball, and never longer than 1. Polynomials would run off."""
    return steps * (1 + steps.square().sum(-1, keepdim=True) ** 4) ** (-1 / 8)


def _times_monomials(factors: Tensor, steps: Tensor) -> Tensor:
    return torch.stack([times_monomial(factors, steps, powers) for powers in monomials(steps.shape[-1], _DEGREE)], -1)


@per_domain("local polynomials")
def _polynomials(source: Domain, box: Box | None, periodic: tuple[bool, ...]) -> tuple[Csr, Tensor]:
    """The matrix from a signal to the coefficients of each sample's polynomial, and their units ``(n, 1)``."""
    terms = math.comb(len(periodic) + _DEGREE, _DEGREE)
    samples = places_of(source, box, periodic).double()
    near, steps, is_own = _nearest(source, samples, source.owners(), _PER_TERM * terms, box, periodic)
    squared = steps.square().sum(2) * is_own
    radii = (squared.amax(1, keepdim=True) + _COINCIDENT).sqrt()

    # Least squares for f_i − f_j. The farthest neighbours weigh nothing, so ties among them do not matter.
    weights = (1 - squared / radii**2) ** 2 * is_own
    design = _times_monomials(torch.ones_like(squared), steps / radii[..., None])[..., 1:]
    weighted = (weights[..., None] * design).mT
    ridge = _RIDGE * torch.eye(terms - 1, dtype=design.dtype, device=design.device)
    slopes = torch.linalg.solve_ex(weighted @ design + ridge, weighted).result

    # Each row has the sample itself first, and then its neighbours.
    rows = torch.nn.functional.pad(torch.cat([-slopes.sum(2, keepdim=True), slopes], 2), (0, 0, 1, 0))
    rows[:, 0, 0] = 1
    own = torch.arange(len(source), device=source.device)[:, None]
    columns = torch.cat([own, near], 1).repeat_interleave(terms, 0)
    return Csr.from_rows(columns, rows.flatten(0, 1), len(source)), radii
