"""A transform's pseudo-inverse as a layer."""

from torch import Tensor, nn

from torchft._types import Array
from torchft.domains.holder import Scalar
from torchft.transforms.base import Transform


class PseudoInverse(nn.Module):
    """A transform's pseudo-inverse as a layer, which follows the transform as it learns.

    Args:
        transform: What to invert.
        rank: The number of its largest values to keep. The default is all.
        regularization: ``α`` in ``(T* T + α)⁻¹ T*``.

    Examples:
        >>> from torchft import KernelTransform, kernels
        >>> PseudoInverse(2 * KernelTransform(kernels.Triangular(1.0), [0.0, 5.0]))([2.0, 4.0])
        tensor([1., 2.])
    """

    def __init__(self, transform: Transform, rank: int | None = None, regularization: Scalar | None = None) -> None:
        super().__init__()
        if not isinstance(transform, Transform):
            raise ValueError(f"transform must be a Transform, got {type(transform).__name__}")
        self.inverse = transform.pinv(rank, regularization)

    def forward(self, components: Array) -> Tensor:
        return self.inverse(components)
