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
    "torchft.transforms.moments": {},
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
        module.__getattr__ = functools.partial(_find, module.__name__, None)  # type: ignore[method-assign]


def _find(module: str, gone: Sequence[str] | None, name: str) -> Any:
    if name in MOVED.get(module, {}):
        home, _, new_name = MOVED[module][name].rpartition(".")
        return getattr(import_module(home), new_name)
    if name.lstrip("_")[:1].isupper() if gone is None else name in gone:
        return _Dropped
    raise AttributeError(f"{module} is private, and has no {name}; the reference lists the public names")


def forget(module: str, *records: str) -> None:
    """For a module that stays, and has lost those classes."""
    setattr(sys.modules[module], "__getattr__", functools.partial(_find, module, records))  # noqa: B010


def install() -> None:
    sys.meta_path.insert(0, _OldModules())
