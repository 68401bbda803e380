"""Layers. Those that take a domain accept a batch of shapes too."""

from torchft.denoising.denoiser import Denoiser
from torchft.nn.data import collate, precompute
from torchft.nn.distributed import ShardedKernelTransform
from torchft.nn.grid import (
    FTransform1d,
    FTransform2d,
    FTransform3d,
    InverseFTransform1d,
    InverseFTransform2d,
    InverseFTransform3d,
)
from torchft.nn.operators import EigenSolver, Laplacian, PseudoInverse
from torchft.nn.positive import Positive
from torchft.nn.shape import GradientFeatures, HeatKernelSignature, KernelLayer, ShapeBlock, pool
from torchft.nn.spectral import SpectralFilter

__all__ = [
    "Denoiser",
    "EigenSolver",
    "FTransform1d",
    "FTransform2d",
    "FTransform3d",
    "GradientFeatures",
    "HeatKernelSignature",
    "InverseFTransform1d",
    "InverseFTransform2d",
    "InverseFTransform3d",
    "KernelLayer",
    "Laplacian",
    "Positive",
    "PseudoInverse",
    "ShapeBlock",
    "ShardedKernelTransform",
    "SpectralFilter",
    "collate",
    "pool",
    "precompute",
]
