"""Preparing shapes for training: their operators, a disk cache for those, and batching."""

import hashlib
import os
import warnings
import zipfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_count, as_tensor
from torchft._files import atomic
from torchft._runtime.modes import requires_grad
from torchft.domains.base import Domain
from torchft.domains.batch import Batch
from torchft.domains.cloud import PointCloud
from torchft.domains.reading import batch
from torchft.domains.tangents import gradient_operators
from torchft.spectral.pairs import Pairs, kept_pairs, lowest_pairs
from torchft.transforms.hierarchy import hierarchy, kept_ratios

D = TypeVar("D", bound=Domain)
Item: TypeAlias = Any
"""What a data set yields: a domain, or a tuple or a dict that holds one."""
Key: TypeAlias = int | str
CACHE_VERSION = 1
_MOST_TARGETS, _MOST_ROWS = 1024, 32  # of a vector, and of a matrix, that belongs to a whole shape
_EITHER = (
    "the values at {key!r} could be for each point or for the whole shape, and are joined as the first; "
    "say which with collate(items, per_point=[{key!r}]) or per_shape=[{key!r}]"
)
_SAME = 1e-3  # far above the rounding of another processor
_ARRAYS = ("values", "vectors", "mass")


def precompute(
    domain: D, k: int = 128, cache: str | os.PathLike[str] | None = None, *, ratio: float | None = None
) -> D:
    """Computes the eigenpairs and the tangent gradients that layers use, so that no worker has to.

    If the domain has a hierarchy, its coarse levels get them too.

    Args:
        domain: A domain or a batch.
        k: The number of eigenpairs, as the layers have it.
        cache: A directory for the eigenpairs, with one file for each shape, named by its contents and settings. A file
            that is damaged, or has a cloud as an earlier release misread it, is computed and written again.
        ratio: Builds ``ft.hierarchy(domain, ratio)`` first.

    Returns:
        The same domain, which keeps them.

    Examples:
        >>> from torchft import shapes
        >>> precompute(shapes.sphere(100), k=9)
        Mesh(100 points, 196 faces)
    """
    if not isinstance(domain, Domain):
        raise ValueError(f"domain must be a Domain, which can keep its operators; got {type(domain).__name__}")
    k = as_count(k, "k")
    for member in domain.members:
        precompute(member, k, cache, ratio=ratio)
    with torch.no_grad():
        ratios = {*kept_ratios(domain.cached_keys()), *([] if ratio is None else [ratio])}
        for level in _with_levels(domain, ratios):
            _prepare(level, k, cache)
    return domain


def _with_levels(domain: Domain, ratios: Collection[float]) -> list[Domain]:
    """It and the coarse domains of its hierarchies."""
    return [domain, *[T.coarse for ratio in ratios for T in hierarchy(domain, ratio)]]


def _prepare(domain: Domain, k: int, cache: str | os.PathLike[str] | None) -> None:
    if cache is not None and not domain.members:
        path = Path(cache) / f"{_digest(domain, k)}.npz"
        if (stored := _read(path, domain, k)) is not None:
            kept_pairs(domain, k, domain.dtype, stored=stored)
        else:
            _write(path, lowest_pairs(domain, k, domain.dtype))
    lowest_pairs(domain, k, domain.dtype)
    if domain.points is not None and domain.points.shape[1] <= 3:
        gradient_operators(domain)


def _write(path: Path, found: Pairs) -> None:
    arrays = {name: getattr(found, name).numpy(force=True) for name in _ARRAYS}
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as file:
        np.savez(file, allow_pickle=False, version=np.array(CACHE_VERSION), digest=np.array(path.stem), **arrays)


def _digest(domain: Domain, k: int) -> str:
    settings = [getattr(domain, name, None) for name in ("k", "dim", "spacing")]
    digest = hashlib.sha256(repr((type(domain).__name__, domain.shape, domain.shape_offsets(), k, settings)).encode())
    if not domain.is_built_in or any(domain.axis_periods()):  # settings that the line above does not know of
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
    if not whole or not all(part.isfinite().all() for part in (values, vectors, mass)):
        return None
    return (
        None
        if isinstance(domain, PointCloud) and not _belong(values, vectors, mass, domain)
        else (values, vectors, mass)
    )


def _belong(values: Tensor, vectors: Tensor, mass: Tensor, cloud: PointCloud) -> bool:
    """Whether they are the pairs of the cloud as it is linked now. An earlier release may have read it otherwise."""
    stiffness, own = cloud.assemble()
    if mass.numel() != len(own) or not torch.allclose(mass.flatten().to(own), own, rtol=_SAME, atol=0):
        return False
    energies = (vectors.double() * stiffness.matmul(vectors.double())).sum(0)  # φᵀ L φ = λ, which a given mass needs
    return torch.allclose(energies, values.double(), rtol=_SAME, atol=_SAME * float(values.mean()))


def collate(items: Sequence[Item], *, per_point: Collection[Key] = (), per_shape: Collection[Key] = ()) -> Item:
    """A ``collate_fn`` for a ``DataLoader`` of shapes.

    Args:
        items: Domains, or tuples or dicts that each hold one or more.
        per_point: The places or keys of values that have a row for each point. Give it through ``functools.partial``.
        per_shape: Those of values that belong to a whole shape or graph. A value that could be either, such as 12
            targets of graphs that all have 12 nodes, is taken to be for the points, with a warning.

    Returns:
        One such item. Domains become a batch, with the operators and hierarchies that they all have. Tensors with a
        row for each point are concatenated, and anything else is stacked as usual.

    Examples:
        >>> from torchft import Grid
        >>> collate([(Grid(2), torch.zeros(2, 8), 0), (Grid(3), torch.ones(3, 8), 1)])[::2]
        (Batch(2 shapes, 5 points), tensor([0, 1]))
    """
    first = items[0]
    if isinstance(first, Domain):
        return _join(items)
    keys = list(first) if isinstance(first, Mapping) else list(range(len(first)))
    columns = {key: [item[key] for item in items] for key in keys}
    homes = [key for key in keys if isinstance(first[key], Domain)]
    if not homes:
        raise ValueError("each item must hold a domain")
    if unknown := {*per_point, *per_shape} - set(keys):
        raise ValueError(f"the items have no place or key {', '.join(map(repr, unknown))}")

    def merge(key: Key) -> Any:
        column = columns[key]
        if key in homes:
            return _join(column)
        # The domain that stands last before a value is tried first.
        ordered = sorted(homes, key=lambda home: (keys.index(key) - keys.index(home)) % len(keys))
        domains = next((columns[home] for home in ordered if all(map(_lies_on, column, columns[home]))), None)
        if domains is None and key in per_point:
            raise ValueError(f"the values at {key!r} do not have a row for each point of a domain")
        if domains is None or key in per_shape:
            return torch.utils.data.default_collate(column)
        if key not in per_point and _could_be_targets(column, domains):
            warnings.warn(_EITHER.format(key=key), stacklevel=3)
        pairs = zip(column, domains, strict=True)
        return torch.cat([as_tensor(value, "a value").flatten(0, len(domain.shape) - 1) for value, domain in pairs])

    merged = [merge(key) for key in keys]
    return dict(zip(keys, merged, strict=True)) if isinstance(first, Mapping) else tuple(merged)


def _lies_on(value: Any, domain: Domain) -> bool:
    return tuple(getattr(value, "shape", ()))[: len(domain.shape)] == domain.shape


def _could_be_targets(column: list[Any], domains: list[Domain]) -> bool:
    """Whether the values could be stacked, and are no longer than a shape's targets may be."""
    most = _MOST_TARGETS if column[0].ndim == 1 else _MOST_ROWS
    return len({value.shape for value in column}) == 1 and len(domains[0].shape) == 1 and len(domains[0]) <= most


def _join(domains: Sequence[Domain]) -> Batch:
    joined = batch(domains)
    if not requires_grad(*joined.cache_inputs()):
        keys = set.intersection(*(member.cached_keys() for member in joined.members))
        for level in _with_levels(joined, kept_ratios(keys)):
            _join_operators(level)
    return joined


def _join_operators(joined: Domain) -> None:
    """Those that all of its members have."""
    for key in set.intersection(*(member.cached_keys() for member in joined.members or [joined])):
        if key == "gradients":
            gradient_operators(joined)
        elif isinstance(key, tuple) and key[0] == "eigenpairs":
            lowest_pairs(joined, *key[1:])
