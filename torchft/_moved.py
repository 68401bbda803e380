"""Lets the pickles of earlier releases load, although the modules and classes that they name have moved.

Caches are dropped, and so are the records inside them. The operators are built again on their first use.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, with the new home of what a domain or a layer may hold of it outside a cache.
MOVED: dict[str, dict[str, str]] = {
    "torchft._cache": {"Cache": "torchft._runtime.cache.Emptied", "Ready": "torchft._runtime.cache.Ready"},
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
    "torchft.summation.terms": {},
    "torchft.transforms.action": {},
    "torchft.transforms.filtering": {},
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
        homes = MOVED.get(module.__name__, {})

        def find(name: str) -> Any:
            if name in homes:
                home, _, new_name = homes[name].rpartition(".")
                return getattr(import_module(home), new_name)
            if name.lstrip("_")[:1].isupper():
                return _Dropped
            raise AttributeError(f"{module.__name__} was private, and is gone; the reference lists the public names")

        module.__getattr__ = find  # type: ignore[method-assign]


def install() -> None:
    sys.meta_path.insert(0, _OldModules())
