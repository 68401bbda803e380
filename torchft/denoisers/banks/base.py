"""A bank of linear filters, of which each signal takes the one with the least SURE.

A linear filter ``H`` has the divergence ``σ² tr H``, so its risk is ``|y − H y|² + 2 σ² tr H`` up to a constant. The
products within a bank take each channel of each signal as a column of one matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchft.linalg.basics import as_columns, from_columns


class FilterBank(NamedTuple):
    """Filters, measured on signals ``(batch, n, channels)``."""

    errors: Tensor  # (filters, columns): |y − H y|²
    dof: Tensor  # (filters,): tr H, the degrees of freedom
    variance: Tensor  # (columns,): of the noise, as this bank sees it. Detail can only raise it.
    apply_to_columns: Callable[[Tensor, Tensor | None], Tensor]  # a filter for each column; None for those measured
    ranks: Tensor | None = None  # (filters,), of projections

    def choose(self, variance: Tensor) -> Tensor:
        """The index ``(batch, 1, channels)`` of the best filter under white noise of that variance."""
        risks = self.errors.detach() + 2 * self.dof[:, None] * variance.detach().double().flatten()
        return risks.argmin(0).view(variance.shape)

    def apply(self, choice: Tensor, y: Tensor, is_measured: bool = False) -> Tensor:
        """Filters ``y (..., batch, n, channels)``. That it ``is_measured`` already may save a product."""
        by_column = choice.expand(*y.shape[:-2], 1, -1).flatten()
        return from_columns(self.apply_to_columns(by_column, None if is_measured else as_columns(y)), y.shape)
