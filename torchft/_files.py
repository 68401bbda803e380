"""Writing files so that a failure, at whichever byte, leaves the earlier one whole and no draft behind."""

import contextlib
import io
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

_DRAFT = re.compile(r"\.(?P<name>.+)\.(?P<mark>torchft-)?[0-9a-f]{8}\.part")  # release 0.3.0 left out the mark
_MANY_FILES = 1000  # in a folder, from which a process searches it for drafts only once
_JUST_MADE = 60  # seconds, for which an empty draft may be one that its writer is about to lock
_crowded: set[Path] = set()


class _Draft(io.FileIO):
    """A file that remembers a failed write, whatever a library makes of the error."""

    failure: OSError | None = None

    def descriptor(self) -> int:
        return super().fileno()

    def fileno(self) -> int:
        """Given the descriptor, Pillow and NumPy write to it from C, and overlook a write that falls short."""
        raise io.UnsupportedOperation("fileno")

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a new file beside ``path``, which takes its place once it is complete."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")
    name = target.with_name(f".{_stem(target)}.torchft-{secrets.token_hex(4)}.part")
    try:
        _remove_abandoned_drafts(target)
        with _nameless(target.parent) or _Draft(name, "x+") as draft:
            _lock(draft.descriptor())
            with _buffered(draft) as file:
                yield file
            if not name.exists():
                _give_name(draft, name)
            if target.exists():
                shutil.copymode(target, name)
            if sys.platform == "win32":  # which renames no open file
                draft.close()
            os.replace(name, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            name.unlink()


def _stem(target: Path) -> str:
    """As much of its name as leaves room for a draft's ending, where a letter may take four of 255 bytes."""
    return target.name[:50]


@contextlib.contextmanager
def _buffered(draft: _Draft) -> Iterator[BinaryIO]:
    """Hands the draft to its writer, and then makes sure that every byte is on the disk."""
    file = io.BufferedRandom(draft)
    try:
        yield file
        file.detach()
    except Exception:
        if draft.failure is None:  # else that is the cause, under whichever name a library raised it
            raise
    if draft.failure is not None:
        raise draft.failure
    os.fsync(draft.descriptor())


def _nameless(folder: Path) -> _Draft | None:
    """Linux has files without a name, which vanish even if the process is killed. Not every file system does."""
    if not hasattr(os, "O_TMPFILE"):
        return None
    try:
        return _Draft(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+")
    except OSError:
        return None


def _give_name(draft: _Draft, name: Path) -> None:
    try:  # only with a folder's descriptor, which an absolute path overrides, does Python follow the link
        os.link(f"/proc/self/fd/{draft.descriptor()}", name, src_dir_fd=draft.descriptor())
    except OSError:
        draft.seek(0)
        with open(name, "xb") as copy:
            _lock(copy.fileno())
            shutil.copyfileobj(draft, copy)
            copy.flush()
            os.fsync(copy.fileno())


def _lock(descriptor: int) -> bool:
    """Whether the lock was free. It lasts until the file is closed, or its process has died."""
    if sys.platform == "win32":  # which removes no open file
        return True
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_abandoned_drafts(target: Path) -> None:
    """Those that killed processes have left in its folder. A living writer holds the lock on its own."""
    folder = target.parent
    try:
        names = [] if folder in _crowded else os.listdir(folder)
    except OSError:
        return
    if len(names) >= _MANY_FILES:
        _crowded.add(folder)
    for found in filter(None, map(_DRAFT.fullmatch, names)):
        if found["mark"] or found["name"] == target.name[:100]:
            with contextlib.suppress(OSError):
                _remove_if_abandoned(folder / found[0])


def _remove_if_abandoned(draft: Path) -> None:
    status = draft.stat()
    if not draft.is_file() or (not status.st_size and time.time() - status.st_mtime < _JUST_MADE):
        return
    with open(draft, "r+b") as file:
        is_abandoned = _lock(file.fileno())
    if is_abandoned:
        draft.unlink()
