"""``load`` and ``save``, which choose a format by the file's suffix."""

import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_tensor, require_choice
from torchft._files import atomic
from torchft.domains.base import Domain
from torchft.domains.laplacian import as_domain
from torchft.io import arrays, dates, images, las, obj, off, ply, stl, tables, xyz
from torchft.io.contents import MOST_BYTES, Contents, Fields, Options

_FORMATS: dict[str, tuple[Callable[[bytes, Options], Contents], Callable[..., None]]] = {
    ".obj": (obj.read, obj.write),
    ".off": (off.read, off.write),
    ".ply": (ply.read, ply.write),
    ".stl": (stl.read, stl.write),
    ".xyz": (xyz.read, xyz.write),
    ".las": (las.read, las.write),
    ".csv": (tables.read, tables.write),
    ".tsv": (tables.read, functools.partial(tables.write, tabs=True)),
    ".npy": (arrays.read_npy, arrays.write_npy),
    ".npz": (arrays.read_npz, arrays.write_npz),
    ".png": (images.read, images.write_png),
    ".jpg": (images.read, images.write_jpeg),
    ".jpeg": (images.read, images.write_jpeg),
    ".tif": (images.read, images.write_tiff),
    ".tiff": (images.read, images.write_tiff),
}
PathLike = str | os.PathLike[str]


def suffix_of(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"{path}: the suffix {suffix!r} names no known format; use one of {' '.join(_FORMATS)}")
    return suffix


class _MissingFile(FileNotFoundError, ValueError):
    """Caught as either."""


@contextmanager
def reading(path: PathLike) -> Iterator[bytes]:
    """Yields a file's bytes, and turns whatever parsing them raises into a ``ValueError`` that names the file."""
    file = Path(path)
    if not file.exists():
        raise _MissingFile(f"cannot read {path}: there is no such file")
    try:
        if not file.is_file():
            raise ValueError("it is not an ordinary file")
        if not 0 < (size := file.stat().st_size) <= MOST_BYTES:
            raise ValueError(f"it is larger than the limit of {MOST_BYTES >> 30} GiB" if size else "it is empty")
        with np.errstate(all="ignore"):
            yield file.read_bytes()
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    except Exception as error:  # image, archive and LAS libraries raise many kinds on a damaged file
        raise ValueError(f"cannot read {path}: it is damaged ({type(error).__name__}: {error})") from error


def _listed(names: str | Sequence[str] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(names)


def load(
    path: PathLike,
    *,
    fields: str | Sequence[str] | None = None,
    coordinates: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    missing: str | Sequence[str] = (),
    axes: int | None = None,
) -> tuple[Domain, dict[str, Tensor]]:
    """Reads a mesh, a cloud, a series or an image: its domain, and its fields by name, or only those in ``fields``.

    Points keep the file's order, and numbers from text are float64. An image is a ``Grid`` with the field ``"image"``.
    A table is a cloud over its first column, with dates as days since 1970 and NaN for empty cells.

    A table's dialect is detected. Where it is ambiguous, the error asks for ``encoding``, ``separator``, ``decimal``
    (``"."`` or ``","``), ``dates`` (``"dmy"``, ``"mdy"`` or ``"ymd"``), more words for a ``missing`` value, or the
    columns that are ``coordinates``. ``axes`` says how many axes of a NumPy array are a grid's; 0 reads it as points.
    """
    options = Options(
        _listed(fields), _listed(coordinates), encoding, separator, decimal, dates, _listed(missing) or (), axes
    )
    check_options(options)
    read = _FORMATS[suffix_of(path)][0]
    with reading(path) as data:
        domain, found = read(data, options)
        if options.fields is not None and read is not tables.read:
            found = {name: found[name] for name in (field_named(wanted, found) for wanted in options.fields)}
        return domain, {name: as_tensor(field, name).contiguous() for name, field in found.items()}


def check_options(options: Options) -> None:
    require_choice(options.decimal, "decimal", (None, ".", ","))
    require_choice(options.dates, "dates", (None, *dates.ORDERS))
    if options.separator is not None and (len(options.separator) != 1 or options.separator in '"\r\n'):
        raise ValueError(f"separator must be one character, got {options.separator!r}")


def field_named(name: str, fields: Mapping[str, Any]) -> str:
    """The name as the file writes it; letter case counts only where two differ by it."""
    alike = [name] if name in fields else [own for own in fields if own.casefold() == name.casefold()]
    if len(alike) != 1:
        raise ValueError(f"it has no field {name!r}; it has {', '.join(map(repr, list(fields)[:20])) or 'none'}")
    return alike[0]


def save(path: PathLike, domain: Any, fields: Mapping[str, Any] | None = None) -> None:
    """Writes a domain and its fields ``(*domain_shape, ...)``. An interrupted write leaves the earlier file whole.

    With the domain that ``load`` gave, a table keeps its dialect and its other columns, and an image its bit depth.
    """
    write, domain = _FORMATS[suffix_of(path)][1], as_domain(domain, linked=True)
    arrays: Fields = {}
    for name, value in (fields or {}).items():
        field = as_tensor(value, f"field {name!r}")
        if (
            not isinstance(name, str)
            or field.is_complex()
            or field.shape[: len(domain.shape)] != domain.shape
            or not field.numel()
        ):
            raise ValueError(
                f"field {name!r} must have a text name, be real, and have a shape that begins with {domain.shape}; "
                f"got {field.dtype} of shape {tuple(field.shape)}"
            )
        arrays[name] = (field.float() if field.dtype == torch.bfloat16 else field).numpy(force=True)
    with atomic(path) as file, np.errstate(all="ignore"):
        try:
            write(file, domain, arrays)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"cannot write {path}: {error}") from None
