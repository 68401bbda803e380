"""Preparing shapes for training: their operators, a disk cache for those, and batching."""

import hashlib
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_count
from torchft._files import atomic
from torchft._runtime.modes import requires_grad
from torchft.domains.base import Domain
from torchft.domains.batch import Batch, batch
from torchft.domains.tangents import gradient_operators
from torchft.spectral.pairs import Pairs, cached_pairs, lowest_pairs

D = TypeVar("D", bound=Domain)
Item: TypeAlias = Any
"""What a data set yields: a domain, or a tuple or a dict that holds one."""
CACHE_VERSION = 1
_ARRAYS = ("values", "vectors", "mass")


def precompute(domain: D, k: int = 128, cache: str | os.PathLike[str] | None = None) -> D:
    """Computes the eigenpairs and the tangent gradients that layers use, so that no worker has to.

    Args:
        domain: A domain or a batch.
        k: The number of eigenpairs, as the layers have it.
        cache: A directory for the eigenpairs, with one file for each shape, named by its contents and settings. A file
            that is damaged is computed and written again.

    Returns:
        The same domain, which keeps them.

    Examples:
        >>> from torchft import shapes
        >>> precompute(shapes.sphere(100), k=9)
        Mesh(100 points, 196 faces)
    """
    k = as_count(k, "k")
    for member in domain.members:
        precompute(member, k, cache)
    with torch.no_grad():
        if cache is not None and not domain.members:
            path = Path(cache) / f"{_digest(domain, k)}.npz"
            if (stored := _read(path, domain, k)) is not None:
                cached_pairs(domain, k, domain.dtype, lambda: stored)
            else:
                _write(path, lowest_pairs(domain, k, domain.dtype))
        lowest_pairs(domain, k, domain.dtype)
        if domain.points is not None and domain.points.shape[1] <= 3:
            gradient_operators(domain)
    return domain


def _write(path: Path, found: Pairs) -> None:
    arrays = {name: getattr(found, name).numpy(force=True) for name in _ARRAYS}
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, version=np.array(CACHE_VERSION), digest=np.array(path.stem), **arrays)


def _digest(domain: Domain, k: int) -> str:
    settings = [getattr(domain, name, None) for name in ("k", "dim", "spacing")]
    digest = hashlib.sha256(repr((type(domain).__name__, domain.shape, domain.shape_offsets(), k, settings)).encode())
    if not domain.is_built_in:  # a user's kind has its own settings
        digest.update(repr(domain.defining_settings()).encode())
    for tensor in domain.defining_tensors():
        digest.update(repr((str(tensor.dtype), tuple(tensor.shape))).encode())
        digest.update(tensor.numpy(force=True).tobytes())
    return digest.hexdigest()


def _read(path: Path, domain: Domain, k: int) -> tuple[Tensor, ...] | None:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            if stored["version"] != CACHE_VERSION or stored["digest"] != path.stem:
                return None
            values, vectors, mass = (torch.from_numpy(stored[name]).to(domain.device) for name in _ARRAYS)
    except (OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, MemoryError, zipfile.BadZipFile):
        return None
    whole = vectors.shape[:-1] == mass.shape[:-1] and vectors.shape[-1] == values.shape[-1] <= k
    return (values, vectors, mass) if whole and all(part.isfinite().all() for part in (values, vectors, mass)) else None


def collate(items: Sequence[Item]) -> Item:
    """A ``collate_fn`` for a ``DataLoader`` of shapes.

    Args:
        items: Domains, or tuples or dicts that each hold one.

    Returns:
        One such item. Domains become a batch, with the operators that they all have. Tensors with a row for each point
        are concatenated, and anything else is stacked as usual.

    Examples:
        >>> from torchft import Grid
        >>> collate([(Grid(2), torch.zeros(2, 8), 0), (Grid(3), torch.ones(3, 8), 1)])[::2]
        (Batch(2 shapes, 5 points), tensor([0, 1]))
    """
    first = items[0]
    if isinstance(first, Domain):
        return _join(items)
    keys = list(first) if isinstance(first, Mapping) else range(len(first))
    columns = [[item[key] for item in items] for key in keys]
    domains = next((column for column in columns if isinstance(column[0], Domain)), None)
    if domains is None:
        raise ValueError("each item must hold a domain")

    def merge(column: list[Any]) -> Any:
        if isinstance(column[0], Domain):
            return _join(column)
        pairs = list(zip(column, domains, strict=True))
        if all(tuple(getattr(value, "shape", ()))[: len(domain.shape)] == domain.shape for value, domain in pairs):
            return torch.cat([torch.as_tensor(value).flatten(0, len(domain.shape) - 1) for value, domain in pairs])
        return torch.utils.data.default_collate(column)

    merged = [merge(column) for column in columns]
    return dict(zip(keys, merged, strict=True)) if isinstance(first, Mapping) else tuple(merged)


def _join(domains: Sequence[Domain]) -> Batch:
    joined = batch(domains)
    if not requires_grad(*joined.cache_inputs()):
        for key in set.intersection(*(member.cached_keys() for member in joined.members)):
            if key == "gradients":
                gradient_operators(joined)
            elif isinstance(key, tuple) and key[0] == "eigenpairs":
                lowest_pairs(joined, *key[1:])
    return joined
