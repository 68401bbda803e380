"""``load`` and ``save``, which choose a format by the file's suffix."""

import gc
import gzip
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchft._checks import as_tensor, require_choice
from torchft._files import atomic
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.reading import as_domain
from torchft.io.contents import Fields, Options
from torchft.io.document import Document
from torchft.io.formats import FORMATS, MOST_BYTES, TABLES, PathLike, is_gzipped, require_file, suffix_of
from torchft.io.missing import equal_to_any

_BEST_PACKING = 1032  # deflate's, to one
_TOO_LARGE = f"it is larger than the limit of {MOST_BYTES >> 30} GiB"


def _unpacked(data: bytes) -> bytes:
    """Where the size might pass the limit, it is counted before any memory is taken."""
    if not data.startswith(b"\x1f\x8b"):  # a browser may unpack a download, and leave its name
        return data
    if _BEST_PACKING * len(data) > MOST_BYTES:
        with gzip.open(io.BytesIO(data)) as stream:
            while stream.read(1 << 24):
                if stream.tell() > MOST_BYTES:
                    raise ValueError(f"{_TOO_LARGE} once it is unpacked")
    return gzip.decompress(data)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """A table becomes millions of small lists, and Python's collector would go through them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def reading(path: PathLike) -> Iterator[bytes]:
    """Yields a file's bytes, and turns whatever parsing them raises into a ``ValueError`` that names the file."""
    require_file(path)
    file = Path(path)
    try:
        if not file.is_file():
            raise ValueError("it is not an ordinary file")
        if file.stat().st_size > MOST_BYTES:
            raise ValueError(_TOO_LARGE)
        data = _unpacked(file.read_bytes()) if is_gzipped(path) else file.read_bytes()
        if not data:
            raise ValueError("it is empty")
        with np.errstate(all="ignore"), _without_collecting():
            yield data
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    except NotImplementedError as error:
        raise ValueError(f"cannot read {path}: it uses a feature that is not supported ({error})") from error
    except MemoryError:
        raise ValueError(f"cannot read {path}: its contents do not fit in the memory") from None
    except Exception as error:  # the formats' libraries raise many kinds on a damaged file
        raise ValueError(f"cannot read {path}: it is damaged ({type(error).__name__}: {error})") from error


@contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of ``path`` once it is complete, gzipped if its name says so."""
    with atomic(path) as file, np.errstate(all="ignore"):
        try:
            if is_gzipped(path):
                plain = io.BytesIO()
                yield plain
                file.write(gzip.compress(plain.getbuffer(), compresslevel=6, mtime=0))
            else:
                yield file
        except (ValueError, OverflowError) as error:
            raise ValueError(f"cannot write {path}: {error}") from None


def open_document(path: PathLike, options: Options) -> Document:
    _check_options(options)
    suffix = suffix_of(path)
    read = FORMATS[suffix].function(FORMATS[suffix].read)
    with reading(path) as data:
        return read(data, options._replace(suffix=suffix))


def with_gaps(document: Document, name: str, options: Options) -> np.ndarray:
    """A field, with NaN where it holds a number that stands for a missing value."""
    values = document.fields[name]
    numbers = options.missing_numbers()
    if not numbers or not (gaps := equal_to_any(document.stored(name), numbers)).any():
        return values
    return np.where(gaps, np.nan, values)


def _listed(names: Any) -> list[str] | None:
    if names is None:
        return None
    return [str(names)] if isinstance(names, str | int | float) else [str(name) for name in names]


def load(
    path: PathLike,
    *,
    fields: str | Sequence[str] | None = None,
    coordinates: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    axes: int | None = None,
    sheet: str | None = None,
) -> tuple[Domain, dict[str, Tensor]]:
    """Reads a mesh, a cloud, a graph, a series or an image: its domain, and its fields by name.

    Points keep the file's order, and numbers from text are float64. An image is a ``Grid`` with the field ``"image"``.
    A table is a cloud over its times or its coordinates, with dates as days since 1970. Empty cells, and cells under a
    nodata tag, are NaN. A table's dialect is detected; where it is ambiguous, the error names the option to give.

    Args:
        path: Its suffix names the format, and may be followed by ``.gz``.
        fields: The only fields to return.
        coordinates: The columns of a table that place its rows.
        encoding: Of a table, such as ``"cp1251"``.
        separator: Of a table's cells.
        decimal: The decimal mark, ``"."`` or ``","``.
        dates: Their order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        missing: Numbers, and in a table also words, that become NaN.
        axes: How many axes of a NumPy array are a grid's. 0 reads it as points.
        sheet: The name of a workbook's sheet. By default it is the first that has numbers.

    Returns:
        The domain, and a dict of its fields ``(*domain_shape, ...)``.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     _ = Path(folder, "level.csv").write_text("time,level\\n0,2.5\\n1,3.5\\n")
        ...     load(Path(folder, "level.csv"))
        (PointCloud(2 points), {'level': tensor([2.5000, 3.5000], dtype=torch.float64)})
    """
    names = _listed(fields)
    columns = _listed(coordinates)
    options = Options(names, columns, encoding, separator, decimal, dates, _listed(missing) or (), axes, sheet)
    document = open_document(path, options)
    try:
        if names is None or suffix_of(path) in TABLES:  # a table has read only those that were asked for
            names = list(document.fields)
        names = [field_named(name, document.fields) for name in names]
        found = {name: as_tensor(with_gaps(document, name, options), name).contiguous() for name in names}
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return document.domain, found


def _check_options(options: Options) -> None:
    require_choice(options.decimal, "decimal", (None, ".", ","))
    require_choice(options.dates, "dates", (None, "dmy", "mdy", "ymd"))
    if options.separator is not None and (len(options.separator) != 1 or options.separator in '"\r\n'):
        raise ValueError(f"separator must be one character, got {options.separator!r}")


def field_named(name: str, fields: Mapping[str, Any]) -> str:
    """The name as the file writes it; letter case counts only where two differ by it."""
    alike = [name] if name in fields else [own for own in fields if own.casefold() == name.casefold()]
    if len(alike) != 1:
        raise ValueError(f"it has no field {name!r}; it has {', '.join(map(repr, list(fields)[:20])) or 'none'}")
    return alike[0]


def save(path: PathLike, domain: DomainLike, fields: Mapping[str, Array] | None = None) -> None:
    """Writes a domain and its fields. An interrupted write leaves the earlier file whole.

    With the domain that ``load`` gave, a table keeps its dialect and its other columns, and an image its bit depth.

    Args:
        path: Its suffix names the format, and may be followed by ``.gz``.
        domain: A mesh, a cloud, a graph or a grid; or a tensor of points ``(n, d)``.
        fields: Values ``(*domain_shape, ...)`` by name.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     save(Path(folder, "cloud.ply"), torch.eye(3), {"heat": [1.0, 2.0, 3.0]})
        ...     load(Path(folder, "cloud.ply"))[1]
        {'heat': tensor([1., 2., 3.])}
    """
    chosen = FORMATS[suffix_of(path)]
    domain = as_domain(domain, linked=True)
    if domain.is_stack:
        raise ValueError(f"a file holds one cloud (n, d), not {domain}")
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
    with writing(path) as file:
        chosen.function(chosen.write)(file, domain, arrays)
