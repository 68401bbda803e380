"""A file that has been read, and that can be written again with some of its values replaced."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.io.contents import Fields


class Changes(NamedTuple):
    """New values of some ``fields``, in the units in which they were read, and perhaps new ``points``.

    A name that the file lacks adds a field. Unless they must be ``exact``, values in text get about as many decimals
    as those that they replace.
    """

    fields: Fields
    points: np.ndarray | None = None
    exact: bool = False


class Document:
    """What a reader returns. The rule of ``rewrite`` is that the output is the input with the chosen values replaced.

    Attributes:
        domain: As ``ft.load`` gives it.
        fields: Likewise. Cells under a nodata tag are NaN.
        physical: The domain with the true distances of its samples, if ``domain`` counts in voxels or rows.
        coordinates: What places the samples, in plain words.
        nodata: For some fields, the cells that the file declares to hold no value.
        no_signals: For some fields, the reason that the file gives why they are no measurements.
        kept: Which of the file's points are in the domain, if not all are.
        node_names: Of a graph's nodes, if the file names them.
        has_frames: Whether the last axis of its fields counts moments in time, and not channels.
        is_overlay: Whether it holds values for the vertices of a surface that lies in another file.
    """

    suffixes: Sequence[str] = ()  # those under which ``rewrite`` can write it

    def __init__(self, domain: Domain, fields: Fields) -> None:
        self.domain = self.physical = domain
        self.fields = fields
        self.coordinates = ["grid"] if isinstance(domain, Grid) else ["points"]
        self.nodata: Fields = {}
        self.no_signals: dict[str, str] = {}
        self.kept: np.ndarray | None = None
        self.node_names: list[str] | None = None
        self.has_frames = self.is_overlay = False

    def stored(self, name: str) -> np.ndarray:
        """A field in the units that the file shows to other programs."""
        return self.fields[name]

    def can_hold(self, changes: Changes) -> bool:
        """Whether ``rewrite`` takes these. By default fields can neither be added nor change their shape or type."""
        return not self.reshaped(changes)

    def reshaped(self, changes: Changes) -> list[str]:
        """The fields that are new, or have another shape or type."""
        layouts = {name: (old.shape, old.dtype.str[1:]) for name, old in self.fields.items()}
        return [name for name, new in changes.fields.items() if layouts.get(name) != (new.shape, new.dtype.str[1:])]

    def rewrite(self, file: BinaryIO, changes: Changes, suffix: str) -> None:
        """Writes the file with those changes. Whatever else it must alter, it names in a warning."""
        raise NotImplementedError

    def extras(self) -> list[str]:
        """What the file holds besides its domain and its fields, in plain words. Any other format loses these."""
        return []


def warn_of_loss(lost: Sequence[str]) -> None:
    if lost:
        warnings.warn(f"not carried over to the output: {', '.join(lost)}", stacklevel=2)


def fitted(values: np.ndarray, kind: np.dtype, name: str, limits: tuple[int, int] | None = None) -> np.ndarray:
    """Finite values in the type that stores them. Integers are rounded, and clamped with a warning."""
    if kind.kind == "f":
        return values.astype(kind)
    least, greatest = limits or ((0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max))
    whole = np.rint(values.astype(float))
    if outside := np.count_nonzero((whole < least) | (whole > greatest)):
        warnings.warn(f"{outside} values of {name!r} are clamped to its range, {least} to {greatest}", stacklevel=2)
    return whole.clip(least, min(greatest, 2**63 - 1024)).astype(kind)  # the last float64 below 2⁶³


def differ(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Where the values differ. NaN equals NaN."""
    return (old != new) & ~(np.isnan(old) & np.isnan(new))


def with_block(data: bytes, start: int, block: bytes) -> bytes:
    """The bytes, with as many as ``block`` has replaced from ``start`` on."""
    return b"".join([data[:start], block, data[start + len(block) :]])


@contextmanager
def on_disk(data: bytes = b"", suffix: str = "") -> Iterator[Path]:
    """A temporary file, for a library that takes only paths."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file" + suffix)
        path.write_bytes(data)
        yield path


def written_by(write: Callable[[Path], object], suffix: str = "") -> bytes:
    """What a library that takes only paths writes. NumPy's ``tofile`` may stop short of the end without a word."""
    with on_disk(suffix=suffix) as path:
        try:
            write(path)
            return path.read_bytes()
        finally:
            with open(path, "ab") as file:
                file.write(b"\0")  # if the disk or a limit on the size has stopped it, this raises and says so
