"""Layers. Those that take a domain accept a batch of shapes too."""

from torchft.denoisers.layer import Denoiser
from torchft.domains.tangents import tangent_gradient
from torchft.nn.base import DomainLayer
from torchft.nn.data import collate, precompute
from torchft.nn.distributed import ShardedKernelTransform
from torchft.nn.eigen_solver import EigenSolver
from torchft.nn.fuzzy_conv import FuzzyConv
from torchft.nn.gradient_features import GradientFeatures
from torchft.nn.grid import (
    FTransform1d,
    FTransform2d,
    FTransform3d,
    InverseFTransform1d,
    InverseFTransform2d,
    InverseFTransform3d,
)
from torchft.nn.heat_kernel_signature import HeatKernelSignature
from torchft.nn.kernel_layer import KernelLayer
from torchft.nn.laplacian import Laplacian
from torchft.nn.pooling import from_dense_batch, pool, to_dense_batch
from torchft.nn.positive import Positive
from torchft.nn.pseudo_inverse import PseudoInverse
from torchft.nn.shape_block import ShapeBlock
from torchft.nn.spectral_conv import SpectralConv
from torchft.nn.spectral_filter import SpectralFilter

__all__ = [
    "Denoiser",
    "DomainLayer",
    "EigenSolver",
    "FTransform1d",
    "FTransform2d",
    "FTransform3d",
    "FuzzyConv",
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
    "SpectralConv",
    "SpectralFilter",
    "collate",
    "from_dense_batch",
    "pool",
    "precompute",
    "tangent_gradient",
    "to_dense_batch",
]
