"""Smoothing by a filter of the Laplacian."""

from torch import Tensor

from torchft.denoisers.banks.base import FilterBank
from torchft.denoisers.banks.cosine import cosine_filters
from torchft.denoisers.banks.laplacian import laplacian_filters
from torchft.denoisers.methods.linear import LinearMethod
from torchft.denoisers.neighbors.base import Neighborhood
from torchft.denoisers.neighbors.grid import GridNeighborhood
from torchft.denoisers.neighbors.series import SeriesNeighborhood
from torchft.domains.grid import Grid


class Tikhonov(LinearMethod):
    """Tikhonov regularisation ``(I + (α L)ᵖ)⁻¹ y``, on any domain. It suits rough signals without jumps.

    Each signal and channel gets the strength ``α`` and the order ``p`` with the least SURE. Off a grid, heat filters
    compete too. A ``sigma`` that varies from sample to sample counts by its root mean square.

    Examples:
        >>> import torch
        >>> y = torch.randn(500, 1, generator=torch.Generator().manual_seed(0))
        >>> bool(Tikhonov()(y, 1.0, Grid(500)).std() < 0.2)
        True
    """

    def filter_banks(self, y: Tensor, neighbors: Neighborhood) -> list[FilterBank]:
        if isinstance(neighbors, GridNeighborhood):
            # Unequal voxels suit filters in true distances, unless the picture is blurred along the coarse axis.
            is_uneven = len(set(neighbors.spacing)) > 1
            in_distances = [cosine_filters(neighbors.shape, y, neighbors.spacing)] if is_uneven else []
            return [*in_distances, cosine_filters(neighbors.shape, y)]
        if isinstance(neighbors, SeriesNeighborhood):
            in_order = cosine_filters((neighbors.size,), y)
            return [in_order] if neighbors.is_regular else [in_order, laplacian_filters(neighbors.domain, y)]
        if isinstance(neighbors.domain, Grid):
            return [cosine_filters(neighbors.domain.shape, y, neighbors.domain.spacing)]
        return [laplacian_filters(neighbors.domain, y)]


class LaplacianFilters(Tikhonov):
    """``method="laplacian"``, which takes a grid as any other graph."""

    def filter_banks(self, y: Tensor, neighbors: Neighborhood) -> list[FilterBank]:
        return [laplacian_filters(neighbors.domain, y)]
