"""The fuzzy transform as a fast, differentiable PyTorch operator.

Names load on first use, so that the command line can answer without importing torch. Where torch is imported
already, the ops are registered at once.
"""

import gc as _gc
import sys as _sys
from importlib import import_module as _import
from typing import TYPE_CHECKING

from torchft import _moved

__version__ = "0.4.0"

_HOMES = {
    "Batch": "domains.batch",
    "Choice": "denoisers.layer",
    "ConvergenceError": "_checks",
    "DiscreteTransform": "transforms.discrete",
    "Domain": "domains.base",
    "EigenBasis": "spectral.eigenbasis",
    "Extension": "transforms.sampling",
    "Graph": "domains.graph",
    "Grid": "domains.grid",
    "KernelTransform": "transforms.kernel",
    "Laplacian": "domains.laplacian",
    "LinearTransform": "transforms.linear",
    "Mesh": "domains.mesh",
    "Noise": "denoisers.noise.value",
    "PointCloud": "domains.cloud",
    "Sampling": "transforms.sampling",
    "SpectralTransform": "transforms.spectral",
    "TetMesh": "domains.tetrahedra",
    "Transform": "transforms.base",
    "batch": "domains.reading",
    "deferred_checks": "_runtime.deferred",
    "denoise": "denoisers.api",
    "denoise_image": "denoisers.images",
    "denoise_shape": "denoisers.api",
    "eigenbasis": "spectral.eigenbasis",
    "eigenpairs": "spectral.eigenpairs",
    "estimate_noise": "denoisers.risk",
    "from_pyg": "domains.pyg",
    "hierarchy": "transforms.hierarchy",
    "identity": "transforms.linear",
    "inpaint": "denoisers.inpaint",
    "knn": "domains.knn",
    "laplacian": "domains.laplacian",
    "load": "io.files",
    "native_available": "ops.backend",
    "resample": "transforms.resampling",
    "save": "io.files",
}
_MODULES = ("denoisers", "filters", "kernels", "models", "nn", "partitions", "plot", "shapes", "testing")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from torchft import denoisers as denoisers
    from torchft import filters as filters
    from torchft import kernels as kernels
    from torchft import models as models
    from torchft import nn as nn
    from torchft import partitions as partitions
    from torchft import plot as plot
    from torchft import shapes as shapes
    from torchft import testing as testing
    from torchft._checks import ConvergenceError as ConvergenceError
    from torchft._runtime.deferred import deferred_checks as deferred_checks
    from torchft.denoisers.api import denoise as denoise
    from torchft.denoisers.api import denoise_shape as denoise_shape
    from torchft.denoisers.images import denoise_image as denoise_image
    from torchft.denoisers.inpaint import inpaint as inpaint
    from torchft.denoisers.layer import Choice as Choice
    from torchft.denoisers.noise.value import Noise as Noise
    from torchft.denoisers.risk import estimate_noise as estimate_noise
    from torchft.domains.base import Domain as Domain
    from torchft.domains.batch import Batch as Batch
    from torchft.domains.cloud import PointCloud as PointCloud
    from torchft.domains.graph import Graph as Graph
    from torchft.domains.grid import Grid as Grid
    from torchft.domains.knn import knn as knn
    from torchft.domains.laplacian import Laplacian as Laplacian
    from torchft.domains.laplacian import laplacian as laplacian
    from torchft.domains.mesh import Mesh as Mesh
    from torchft.domains.pyg import from_pyg as from_pyg
    from torchft.domains.reading import batch as batch
    from torchft.domains.tetrahedra import TetMesh as TetMesh
    from torchft.io.files import load as load
    from torchft.io.files import save as save
    from torchft.ops.backend import native_available as native_available
    from torchft.spectral.eigenbasis import EigenBasis as EigenBasis
    from torchft.spectral.eigenbasis import eigenbasis as eigenbasis
    from torchft.spectral.eigenpairs import eigenpairs as eigenpairs
    from torchft.transforms.base import Transform as Transform
    from torchft.transforms.discrete import DiscreteTransform as DiscreteTransform
    from torchft.transforms.hierarchy import hierarchy as hierarchy
    from torchft.transforms.kernel import KernelTransform as KernelTransform
    from torchft.transforms.linear import LinearTransform as LinearTransform
    from torchft.transforms.linear import identity as identity
    from torchft.transforms.resampling import resample as resample
    from torchft.transforms.sampling import Extension as Extension
    from torchft.transforms.sampling import Sampling as Sampling
    from torchft.transforms.spectral import SpectralTransform as SpectralTransform


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import(f"torchft.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchft' has no attribute {name!r}")
    value = globals()[name] = getattr(_import(f"torchft.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)


def _register_ops() -> None:
    """The new objects would set off a collection that walks all of torch's, and takes as long as the imports."""
    was_collecting = _gc.isenabled()
    _gc.disable()
    try:
        for module in ("denoisers.exported", "nn", "summation.sums"):
            _import(f"torchft.{module}")
    finally:
        if was_collecting:
            _gc.enable()


_moved.install()
if "torch" in _sys.modules:  # so that torch.export.load finds the ops
    _register_ops()
