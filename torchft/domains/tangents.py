"""Gradients of signals in the tangent planes of a surface."""

import torch
from torch import Tensor

from torchft._runtime.cache import can_be_kept
from torchft._runtime.define import define
from torchft._runtime.modes import detach, full_precision, is_compiling, requires_grad
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike, coordinates, per_domain
from torchft.domains.batch import Batch, block_diagonal
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.padding import EvenPadding
from torchft.domains.periods import shortest
from torchft.domains.reading import as_domain
from torchft.domains.signals import Space, takes_complex
from torchft.linalg.basics import Operator, eigenvalues_of_three, reciprocal
from torchft.ops.eigh import small_eigh, suits_a_kernel
from torchft.ops.gram import safe_sqrt
from torchft.ops.sparse import Csr

_SHORT = 0.1  # of the mean squared length of a point's edges
_CLEAR_GAP = 1e-3  # between the two least eigenvalues, over the greatest, for their formula to be exact enough
_SHEET = 0.1  # of the mean edge: in a thinner cloud, every point has neighbours on both faces
_OFF_CENTRE = 1e-3  # of a cloud's size: far above the rounding of a normal in float32
_SAME_PLANE = 0.9  # a cosine. A normal is replaced only by one that is much further off.
_RIDGE = 1e-6  # keeps the fit regular where all edges lie along one line


@takes_complex("x")
def tangent_gradient(x: Array, domain: DomainLike) -> tuple[Tensor, Tensor]:
    """The derivatives of a signal along two perpendicular axes of each point's tangent plane.

    They are fitted over the neighbours by least squares. The axes are arbitrary within the plane, and the second is the
    normal times the first. A mesh's normals follow its faces, and a cloud's are given, or point out of it. Where
    a cloud's sheets crowd so that no plane fits, the normal is estimated from those around it, and passes no gradient.

    Args:
        x: ``(..., n, channels)``.
        domain: A mesh, a cloud or a batch, or a tensor of points, with at most three coordinates.

    Returns:
        Two tensors shaped like ``x``.

    Examples:
        >>> from torchft import shapes
        >>> square = shapes.square(5)
        >>> along, across = tangent_gradient(square.points @ torch.tensor([3.0, 4.0]), square)
        >>> torch.hypot(along, across).mean().round()
        tensor(5.)
    """
    domain = as_domain(domain, linked=True, in_layer=True)
    space = Space.of(domain)
    flat, form = space.read(x, "x", domain.device)
    with full_precision(flat.device):
        first, second = gradient_operators(domain)
        return space.write(first.matmul(flat), form), space.write(second.matmul(flat), form)


def gradient_operators(domain: Domain) -> tuple[Csr, Csr]:
    """Derivatives along two axes of each tangent plane, fitted over the neighbours by least squares."""
    if isinstance(domain, DenseBatch) and is_compiling() and not requires_grad(domain.points):
        crow, col, along, across = gradients_of_clouds(domain.clouds.detach(), domain.k)
    else:
        crow, col, along, across = _gradients(domain)
    return Csr(crow, col, along, crow.shape[0] - 1), Csr(crow, col, across, crow.shape[0] - 1)


@per_domain("gradients")
def _gradients(domain: Domain) -> tuple[Tensor, ...]:
    are_new_clouds = isinstance(domain, Batch) and domain.are_like_clouds() and not domain.members_keep("gradients")
    if domain.is_stack or not domain.members or are_new_clouds:
        first, second = _fit(domain)
    else:
        first, second = map(block_diagonal, zip(*map(gradient_operators, domain.members), strict=True))
    if are_new_clouds and can_be_kept(domain.cache_inputs()):
        offsets = domain.shape_offsets()
        for member, along, across in zip(domain.members, first.blocks(offsets), second.blocks(offsets), strict=True):
            member.keep("gradients", (along.crow, along.col, along.values.clone(), across.values.clone()))
    return first.crow, first.col, first.values, second.values


def _gradients_of_clouds(points: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As one op, so that a compiled graph serves any points. Zeros fill the pattern up to the most that it can hold."""
    first, second = gradient_operators(as_domain(points, linked=True))
    crow, col, along, across = (part.zero_() for part in _fake_gradients(points, k))
    used = len(first.col)
    crow[:-1] = first.crow[:-1]
    crow[-1] = len(col)
    col[:used], along[:used], across[:used] = first.col, first.values, second.values
    return crow, col, along, across


def _fake_gradients(points: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    count = points.shape[0] * points.shape[1]
    room = count * (2 * k + 1)
    crow, col = (points.new_empty(size, dtype=torch.int32) for size in (count + 1, room))
    return crow, col, points.new_empty(room), points.new_empty(room)


gradients_of_clouds = define(_gradients_of_clouds, _fake_gradients, waits=True)


def _unit(vectors: Tensor) -> Tensor:
    return vectors * reciprocal(safe_sqrt(vectors.square().sum(-1, keepdim=True)))


def _fit(domain: Domain) -> tuple[Csr, Csr]:
    """At each point, the gradient ``g`` minimises ``Σ w (f_j − f_i − g · e_j)²`` over its edges ``e_j``."""
    points = coordinates(domain, "a tangent gradient", wraps=True).double()
    if points.shape[1] > 3:
        raise ValueError(f"tangent gradients need points with at most 3 coordinates, got {points.shape[1]}")
    pattern = domain.normalized_laplacian().detached.matrix
    rows = pattern.rows()

    ones = points.new_ones(len(points), 1)

    def summed(values: Tensor) -> Tensor:
        return pattern.with_values(values).matmul(ones)[:, 0]

    def at_edges(values: Tensor) -> Tensor:
        return values.index_select(0, rows)

    edges = [axis.index_select(0, pattern.col) - at_edges(axis) for axis in points.mT.contiguous()]
    if any(domain.axis_periods()):
        edges = list(shortest(torch.stack(edges, 1), domain.axis_periods()).unbind(1))
    if len(edges) == 3:
        frames = _tangent_axes(domain, points, pattern.crow.diff(), edges, summed)
        edges = [_dot(edges, [at_edges(part) for part in axis.mT.contiguous()]) for axis in frames]
    x, y = edges if len(edges) == 2 else (edges[0], torch.zeros_like(edges[0]))

    # Each edge counts alike, but for those far shorter than the rest, whose slopes are mostly noise.
    squared = torch.addcmul(x * x, y, y)
    weights = reciprocal(squared + at_edges(_SHORT * summed(squared) / pattern.crow.diff()))
    wx = weights * x
    wy = weights * y
    xx = summed(wx * x) + _RIDGE
    xy = summed(wx * y)
    yy = summed(wy * y) + _RIDGE
    determinant = xx * yy - xy**2
    xx, xy, yy = (at_edges(entry / determinant) for entry in (xx, xy, yy))
    first = torch.addcmul(yy * wx, xy, wy, value=-1)
    second = torch.addcmul(xx * wy, xy, wx, value=-1)

    is_diagonal = rows == pattern.col  # where the edge, and so the entry, is zero until now
    first, second = (torch.where(is_diagonal, at_edges(-summed(part)), part) for part in (first, second))
    return pattern.with_values(first.to(domain.dtype)), pattern.with_values(second.to(domain.dtype))


def _dot(first: list[Tensor], second: list[Tensor]) -> Tensor:
    """Of vectors that are given coordinate by coordinate."""
    return torch.addcmul(torch.addcmul(first[0] * second[0], first[1], second[1]), first[2], second[2])


def _tangent_axes(
    domain: Domain, points: Tensor, degrees: Tensor, edges: list[Tensor], summed: Operator
) -> tuple[Tensor, Tensor]:
    """Two orthonormal vectors ``(n, 3)`` across each normal. ``summed`` adds up a value over each point's edges."""
    if (own := domain.vertex_normals()) is not None:
        normals = _unit(own.double())
    else:
        squared = _dot(edges, edges)
        scales = reciprocal(squared)
        sums: dict[tuple[int, int], Tensor] = {}
        for i, edge in enumerate(edges):
            scaled = scales * edge
            sums |= {(i, j): summed(scaled * edges[j]) for j in range(i + 1)}
        covariance = torch.stack([sums[max(i, j), min(i, j)] for i in range(3) for j in range(3)], 1)
        spacings = summed(safe_sqrt(squared)) / degrees
        padding = domain.padding() or EvenPadding(1, len(points), points.device)
        clouds, spacings = (padding.pad(own.detach()) for own in (points, spacings[:, None]))
        outward = padding.unpad(_outward(clouds, spacings, padding.real))
        normals = _turned_outward(domain, _flattest(covariance.view(-1, 3, 3), outward), outward)
    helper = torch.nn.functional.one_hot(normals.abs().argmin(1), 3).double()
    along = _unit(torch.linalg.cross(normals, helper))
    return along, torch.linalg.cross(normals, along)


def _turned_outward(domain: Domain, normals: Tensor, outward: Tensor) -> Tensor:
    """A normal that only changes its sign keeps its gradient."""

    def find() -> Tensor | None:
        return domain.outer_normals(detach(normals) * detach(outward).norm(dim=1, keepdim=True))

    outer = domain.cached_constant("outer normals", find)
    if outer is None:
        return normals
    cosines = (normals * _unit(outer)).sum(1, keepdim=True)
    return torch.where(cosines.abs() > _SAME_PLANE, cosines.sign() * normals, _unit(outer))


def _outward(clouds: Tensor, spacings: Tensor, is_real: Tensor) -> Tensor:
    """For padded ``clouds (b, n, 3)``, a guess of the side that the normals take: away from each cloud's centre.

    In a plane through the centre, rounding would choose the side. So the centre is moved off along the thinnest axis:
    a little, or far if the whole cloud is a sheet that is thinner than the ``spacings (b, n, 1)`` of its points.
    """
    shares = (is_real.double() / is_real.sum(1, keepdim=True))[..., None]
    spacing = (shares * spacings).sum((1, 2))
    offsets = clouds - (shares * clouds).sum(1, keepdim=True)
    covariance = offsets.mT @ (shares * offsets)
    variances, axes = small_eigh(covariance)
    thinnest = axes[..., 0]

    # The third moment and its image under the covariance turn with the cloud, so their cross product does too.
    skew = (shares * offsets.square().sum(2, keepdim=True) * offsets).sum(1)
    side = (torch.linalg.cross(skew, (covariance @ skew[..., None])[..., 0]) * thinnest).sum(1)
    is_sheet = variances[:, 0] < (_SHEET * spacing) ** 2
    distance = safe_sqrt(variances[:, 2].relu()) * torch.where(is_sheet, 1 / _OFF_CENTRE, _OFF_CENTRE)
    return offsets + (torch.where(side < 0, -distance, distance)[:, None] * thinnest)[:, None]


def _flattest(covariance: Tensor, outward: Tensor) -> Tensor:
    """Unit normals on the side of ``outward``: the directions of least ``covariance (n, 3, 3)``."""
    if requires_grad(covariance) or is_compiling():
        # A step of perturbation gives them a gradient that stays finite when the tangents tie.
        values, vectors = small_eigh(detach(covariance))
        normal, tangents = vectors[..., :1], vectors[..., 1:]
        gaps = (values[:, 1:, None] - values[:, :1, None]).clamp(min=1e-6)
        normals = (normal - tangents @ (tangents.mT @ covariance @ normal / gaps))[..., 0]
    else:
        normals = _least_direction(covariance)
    return torch.where((normals * outward).sum(1, keepdim=True) < 0, -normals, normals)


def _least_direction(covariance: Tensor) -> Tensor:
    """The rows of ``C − λ₀ I`` span the tangent plane, so their largest cross product is the normal."""
    if suits_a_kernel(covariance):
        return small_eigh(covariance)[1][..., 0]
    values = eigenvalues_of_three(covariance)
    rows = covariance - torch.diag_embed(values[:, :1].expand(-1, 3))
    products = torch.linalg.cross(rows, rows.roll(1, 1))
    largest = products.square().sum(2).argmax(1)
    normals = _unit(products[torch.arange(len(rows), device=rows.device), largest])
    is_unclear = values[:, 1] - values[:, 0] <= _CLEAR_GAP * values[:, 2]
    if is_unclear.any():
        normals[is_unclear] = small_eigh(covariance[is_unclear])[1][..., 0]
    return normals
