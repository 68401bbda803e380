"""Membership functions of two points. ``kernel(x, y)`` takes ``(..., n, d)`` and ``(..., m, d)`` to ``(..., n, m)``.

Kernels add, multiply and scale with ``+`` and ``*``. Any callable with that signature serves as a kernel too. It is
evaluated in tiles, so each value must be real, and depend on its own two points alone.
"""

from torchft.kernels.base import Kernel, KernelLike, _Function, _Product, _Scaled, _Sum, as_kernel  # noqa: F401  (two are for the other packages)  # noqa: F401  (where older pickles look for them)
from torchft.kernels.formulas import Modulated, Normalized, Polynomial, Separable, Sigmoid
from torchft.kernels.radial import (
    Exponential,
    Gaussian,
    InverseMultiquadric,
    Multiquadric,
    Radial,
    RaisedCosine,
    Triangular,
)

__all__ = [
    "Exponential",
    "Gaussian",
    "InverseMultiquadric",
    "Kernel",
    "Modulated",
    "Multiquadric",
    "Normalized",
    "Polynomial",
    "Radial",
    "RaisedCosine",
    "Separable",
    "Sigmoid",
    "Triangular",
]
