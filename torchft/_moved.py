"""Lets the pickles of earlier releases load, although the modules and classes that they name have moved.

The records inside a cache are dropped. The operators are built again on their first use.
"""

import functools
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, with the new home of what a domain or a layer may hold of it outside a cache.
MOVED: dict[str, dict[str, str]] = {
    "torchft._cache": {
        "Cache": "torchft._runtime.cache.Emptied",
    },
    **{
        f"torchft.denoisers.{module}": {name: f"torchft.denoisers.{name}"}
        for module, name in zip(
            ("bm3d", "lowrank", "nlm", "tikhonov", "tv", "wavelets"),
            ("BM3D", "LowRank", "NonLocalMeans", "Tikhonov", "TotalVariation", "Wavelets"),
            strict=True,
        )
    },
    "torchft.denoising": {},
    "torchft.denoising.denoiser": {"Choice": "torchft.Choice", "Denoiser": "torchft.nn.Denoiser"},
    "torchft.domains.stack": {"Stack": "torchft.domains.dense_batch.DenseBatch"},
    "torchft.nn.operators": {
        "EigenSolver": "torchft.nn.EigenSolver",
        "Laplacian": "torchft.nn.Laplacian",
        "PseudoInverse": "torchft.nn.PseudoInverse",
    },
    "torchft.nn.shape": {
        name: f"torchft.nn.{name}" for name in ("GradientFeatures", "HeatKernelSignature", "KernelLayer", "ShapeBlock")
    },
    "torchft.nn.spectral": {"SpectralFilter": "torchft.nn.SpectralFilter"},
    "torchft.linalg.pencil": {},
    "torchft.linalg.planning": {},
    "torchft.linalg.series": {},
    "torchft.ops.separable": {},
    "torchft.summation.terms": {},
    "torchft.transforms.action": {},
    "torchft.transforms.filtering": {},
    "torchft.transforms.moments": {},
}
# The same for each module that stays, and calls ``serve``. A class without a home is gone.
LEFT: dict[str, dict[str, str]] = {
    "torchft._runtime.cache": {"Ready": ""},
    "torchft.spectral.routes": {"Polynomial": ""},
    "torchft.transforms.base": {
        **{name: f"torchft.transforms.algebra.{name}" for name in ("Adjoint", "Scaled", "Sum", "Composed")},
        **{name: f"torchft.transforms.lowrank.{name}" for name in ("Truncated", "Power", "Inverse")},
        **{f"_{name}": f"torchft.transforms.lowrank.{name}" for name in ("Quotient", "Projection")},
        "Interpolated": "torchft.transforms.interpolation.Interpolation",
    },
}


class _Dropped:
    """Stands in for a record within a cache, whatever it held."""

    def __new__(cls, *_: object, **__: object) -> "_Dropped":
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


class _OldModules(MetaPathFinder, Loader):
    """Makes a module for each name that is gone, and for each name below one."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_gone = name.startswith("torchft.") and any(f"{name}.".startswith(f"{old}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=True) if is_gone else None

    def exec_module(self, module: ModuleType) -> None:
        serve(module.__name__)


def _find(module: str, name: str) -> Any:
    homes = MOVED.get(module) or LEFT.get(module, {})
    if homes.get(name):
        home, _, new_name = homes[name].rpartition(".")
        return getattr(import_module(home), new_name)
    if name in homes or (module not in LEFT and name.lstrip("_")[:1].isupper()):
        return _Dropped
    raise AttributeError(f"{module} is private, and has no {name}; the reference lists the public names")


def serve(module: str) -> None:
    """Lets a module answer for the classes that have left it."""
    vars(sys.modules[module])["__getattr__"] = functools.partial(_find, module)


def install() -> None:
    sys.meta_path.insert(0, _OldModules())
