"""The box that a lattice fills. Within it everything is measured in its own units, in which each side is 1."""

import math
import warnings

import torch
from torch import Tensor

from torchft._checks import require
from torchft.domains.base import Domain, coordinates, per_domain
from torchft.domains.cloud import PointCloud
from torchft.domains.dense_batch import DenseBatch
from torchft.domains.grid import Grid

Box = tuple[tuple[float, ...], tuple[float, ...]]  # the least and the greatest corner
_SLACK = 0.01  # of the box, by which a point may lie outside it
_ROUNDED = 1e-4  # of a side, by which a grid's period may differ from it
_MOST_PERIODS = 1.5  # that samples may span: some may have drifted out, but twice round is a mistake of units
_SEVERAL_PERIODS = "the samples span several periods of the box; give bounds=, or reduce them modulo its sides"
_LEFT_OPEN = "the grid is periodic, but this lattice does not wrap; give the layer or the model periodic= too"


def as_box(bounds: object, dim: int) -> Box | None:
    if bounds is None:
        return None
    try:
        least, greatest = (tuple(torch.as_tensor(end, device="cpu").double().expand(dim).tolist()) for end in bounds)  # type: ignore[attr-defined]
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"bounds must be the least and the greatest corner: numbers, or {dim} each") from None
    if not all(-math.inf < low < high < math.inf for low, high in zip(least, greatest, strict=True)):
        raise ValueError(f"bounds must be finite, with the least corner first; got {bounds}")
    return least, greatest


def _corners(box: Box | None, dim: int) -> Box:
    return box or ((0.0,) * dim, (1.0,) * dim)


def _sides(box: Box | None, dim: int) -> list[float]:
    return [high - low for low, high in zip(*_corners(box, dim), strict=True)]


def _scaled(axes: list[Tensor], box: Box | None, periodic: tuple[bool, ...]) -> list[Tensor]:
    """The places of the coordinates along each axis. Along a periodic one they may lie in any copy of the box."""
    least, greatest = _corners(box, len(axes))
    outside = f"points must lie in the box from {least} to {greatest}; give bounds="
    places = []
    for axis, low, high, wraps in zip(axes, least, greatest, periodic, strict=True):
        along = (axis - low) / (high - low)
        if not wraps:
            require((along - 0.5).abs() <= 0.5 + _SLACK, outside)
        places.append(along if wraps else along.clamp(0, 1))
    return places


def _has_no_units(grid: Grid, box: Box | None) -> bool:
    return box is None and set(grid.spacing) == {1.0}


def grid_places(grid: Grid, box: Box | None, periodic: tuple[bool, ...]) -> list[Tensor]:
    """Along each axis. A grid that has been given no spacing is laid over the default box, at ``i / n``."""
    axes = grid.grid_axes()
    return [axis / len(axis) for axis in axes] if _has_no_units(grid, box) else _scaled(axes, box, periodic)


def grid_steps(grid: Grid, box: Box | None, periodic: tuple[bool, ...]) -> list[tuple[float, float]] | None:
    """The place of its first sample and its step, along each axis. None unless it just fills each periodic one."""
    if _has_no_units(grid, box):
        return [(0.0, 1 / size) for size in grid.shape]
    axes = zip(_corners(box, len(periodic))[0], grid.spacing, _sides(box, len(periodic)), strict=True)
    found = [(-low / side, step / side) for low, step, side in axes]
    spans = [size * step for size, (_, step), wraps in zip(grid.shape, found, periodic, strict=True) if wraps]
    return found if all(abs(span - 1) < _ROUNDED for span in spans) else None


@per_domain("places")
def places_of(domain: Domain, box: Box | None, periodic: tuple[bool, ...]) -> Tensor:
    """The points ``(n, dim)`` in the unit box. A flat shape may come with a last coordinate of zero."""
    dim = len(periodic)
    if isinstance(domain, Grid) and len(domain.shape) == dim:
        axes = torch.meshgrid(grid_places(domain, box, periodic), indexing="ij")
        return torch.stack(axes, -1).view(-1, dim).to(domain.dtype)
    if not domain.is_stack and domain.is_batch and any(isinstance(member, Grid) for member in domain.members):
        return torch.cat([places_of(member, box, periodic) for member in domain.members])
    points = coordinates(domain, "an F-transform onto a lattice", wraps=True)
    if points.shape[1] == dim + 1 == 3 and not isinstance(domain, Grid):
        require(points[:, 2] == 0, "the domain has 3 coordinates, but dim is 2")
    elif points.shape[1] != dim:
        raise ValueError(f"the domain has {points.shape[1]} coordinates, but dim is {dim}")
    return torch.stack(_scaled(list(points.unbind(1)[:dim]), box, periodic), 1)


def check_periods(domain: Domain, box: Box | None, periodic: tuple[bool, ...]) -> None:
    """Samples that wrap in another way than the box does would be read at the wrong places."""
    for part in parts_of(domain):
        if isinstance(part, Grid):
            _check_grid(part, box, periodic)
        if any(periodic):
            places = places_of(part, box, periodic).detach().view(len(part.shape_offsets()) - 1, -1, len(periodic))
            require(places.amax(1) - places.amin(1) <= _MOST_PERIODS, _SEVERAL_PERIODS)


def _check_grid(grid: Grid, box: Box | None, periodic: tuple[bool, ...]) -> None:
    for period, side, wraps in zip(grid.axis_periods(), _sides(box, len(periodic)), periodic, strict=True):
        if period and not wraps:
            warnings.warn(_LEFT_OPEN, stacklevel=2)
        elif period and not _has_no_units(grid, box) and abs(period / side - 1) > _ROUNDED:
            raise ValueError(f"the grid has a period of {period:g}, but the box has one of {side:g}; give bounds=")


def parts_of(domain: Domain) -> tuple[Domain, ...]:
    """The members of a batch that may be of different kinds; else the domain itself."""
    return domain.lasting_members() or (domain,)


def on_torus(places: Tensor, periodic: tuple[bool, ...]) -> Tensor:
    """Rolls each periodic axis into a circle of length 1. Short distances stay, and those across the seam are short."""
    columns = []
    for along, wraps in zip(places.unbind(-1), periodic, strict=True):
        angles = math.tau * along.remainder(1)
        columns += [angles.cos() / math.tau, angles.sin() / math.tau] if wraps else [along]
    return torch.stack(columns, -1)


def has_estimated_mass(domain: Domain) -> bool:
    return isinstance(domain, PointCloud) and domain.given_mass is None


def mass_in_box(domain: Domain, box: Box | None, periodic: tuple[bool, ...]) -> Tensor:
    """The mass, up to a factor. A cloud's comes from distances, so it is estimated as the box measures those."""
    if not any(periodic) and len(set(_sides(box, len(periodic)))) == 1:
        return domain.mass
    if members := domain.lasting_members():
        return torch.cat([mass_in_box(member, box, periodic) for member in members])
    return _cloud_mass(domain, box, periodic) if has_estimated_mass(domain) else domain.mass


@per_domain("mass in a box")
def _cloud_mass(cloud: PointCloud, box: Box | None, periodic: tuple[bool, ...]) -> Tensor:
    points = on_torus(places_of(cloud, box, periodic).double(), periodic)
    if cloud.is_stack:
        return DenseBatch(points.unflatten(0, cloud.shape)).mass.to(cloud.dtype)
    return PointCloud(points, cloud.k, cloud.dim and min(cloud.dim, len(periodic))).mass.to(cloud.dtype)
