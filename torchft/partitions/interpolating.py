"""A smooth function through the samples in a box, as an inverse F-transform whose nodes are the samples:

    f(q) = Σ_j A_j(q) P_j(q − p_j).

``P_j`` is a polynomial that takes the value of each sample at which ``A_j`` is not zero. On a grid, ``A_j`` is a
B-spline along each axis. Scattered samples take the memberships and the polynomials of ``shepard``.
"""

import torch
from torch import Tensor

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.ops.nearby import horner
from torchft.ops.splines import spline_pieces
from torchft.partitions import shepard
from torchft.partitions.box import Box, grid_steps, places_of
from torchft.partitions.covering import Cover
from torchft.partitions.polynomials import in_blocks

_CUBIC = spline_pieces(4)
_TRUSTED = 1.5  # steps beyond its last sample, up to which a grid is extrapolated


def interpolate(
    x: Tensor, source: Domain, target: Domain, box: Box | None, periodic: tuple[bool, ...], is_smooth: bool
) -> Tensor:
    """``x (..., n, c)`` at the points of the ``target``: continuous, and twice differentiable if ``is_smooth``.

    The shapes of two batches go in pairs. If just one is a batch, the other stands for each of its shapes.
    """
    shapes, wanted = (len(domain.shape_offsets()) - 1 for domain in (source, target))
    if source.is_batch and target.is_batch and shapes != wanted:
        raise ValueError(f"the target has {wanted} shapes, but the domain has {shapes}")
    queries = places_of(target, box, periodic)
    owners = target.owners() if source.is_batch else torch.zeros_like(target.owners())
    if source.is_batch and not target.is_batch:
        queries = queries.repeat(shapes, 1)
        owners = torch.arange(shapes, device=x.device).repeat_interleave(len(target))

    if isinstance(source, Grid) and (origins_and_steps := grid_steps(source, box, periodic)) is not None:
        near, weights = _on_grid(queries, source.shape, origins_and_steps, periodic, is_smooth)
        values = weights[..., None]
    else:
        near, values, x = shepard.blend(x, source, queries.double(), owners, box, periodic, is_smooth)

    if target.is_batch and not source.is_batch:  # each signal has a target of its own
        if x.ndim > 2 and x.shape[-3] != wanted:
            raise ValueError(f"the target has {wanted} shapes, but there are {x.shape[-3]} signals")
        x = x.expand(*x.shape[:-3], wanted, -1, -1).flatten(-3, -2)
        near = near + len(source) * target.owners()[:, None]
    out = in_blocks(near, values, x.shape[-2] // values.shape[2]).matmul(x)
    return out.unflatten(-2, (shapes, -1)) if source.is_batch and not target.is_batch else out


def _on_grid(
    queries: Tensor,
    shape: tuple[int, ...],
    axes: list[tuple[float, float]],
    periodic: tuple[bool, ...],
    is_smooth: bool,
) -> Cover:
    """The samples of each query and their weights, as a product over the axes."""
    ones = torch.ones_like(queries[:, :1])
    cover = Cover(torch.zeros_like(ones, dtype=torch.long), ones)
    for places, size, (origin, step), wraps in zip(queries.unbind(1), shape, axes, periodic, strict=True):
        steps = ((places.remainder(1) if wraps else places) - origin) / step
        index, weights = _cubic(steps[:, None], size, wraps) if is_smooth and size > 2 else _linear(steps[:, None])
        cover = cover.times(Cover(index % size if wraps else index.clamp(0, size - 1), weights), size)
    return cover


def _linear(steps: Tensor) -> Cover:
    """Triangles, whose polynomials are constants."""
    left = steps.detach().floor().long()
    return Cover(torch.cat([left, left + 1], 1), torch.cat([left + 1 - steps, steps - left], 1))


def _cubic(steps: Tensor, size: int, wraps: bool) -> Cover:
    """Cubic B-splines blend the parabolas through three samples. That is exact for cubics, but at an end."""
    if not wraps:
        inside = steps.clamp(0, size - 1)
        steps = inside + _TRUSTED * shepard.saturated((steps - inside) / _TRUSTED)
    left = steps.detach().floor().long()
    memberships = horner(steps.new_tensor(_CUBIC), steps - left)
    around = torch.arange(-1, 5, device=steps.device)
    centres = left + around[:4] if wraps else (left + around[:4]).clamp(1, size - 2)
    t = steps - centres
    lagrange = torch.stack([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2], 2)

    # The four parabolas share six samples, from the one before the first centre.
    slots = (centres - centres[:, :1])[..., None] + around[1:4]
    weights = steps.new_zeros(len(steps), 6).scatter_add(
        1, slots.flatten(1), (memberships[..., None] * lagrange).flatten(1)
    )
    return Cover(centres[:, :1] + around, weights)
