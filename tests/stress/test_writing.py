"""Every writer completes, or leaves the earlier file whole and no draft."""

import contextlib
import errno
import os
import signal
import warnings

import pytest
import torch

import torchft as ft
from tests.helpers import blob, python
from torchft import _files
from torchft.cli import main
from torchft.io import formats

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # of half-written archives


@contextlib.contextmanager
def files_of_at_most(size):
    """A write past the limit is short, and the next one fails, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture(params=["nameless", "named"])
def drafts(request, monkeypatch):
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)


def contents_for(suffix):
    mesh = blob(400).to(torch.float32)
    if suffix in formats.PICTURES:
        return ft.Grid((90, 100)), {"image": torch.rand(90, 100)}
    if suffix in (".nii", ".mgh", ".npy"):
        return ft.Grid((20, 21, 22)), {"signal": torch.rand(20, 21, 22)}
    if suffix in (".mtx", *formats.EDGE_LISTS):
        return ft.Graph.from_edges(mesh.faces[:, :2].mT), {}
    if suffix in (".stl", *formats.SURFACES):
        return mesh, {}
    return mesh, {"heat": torch.rand(400)}


def survives_every_limit(path, write):
    """``write()`` returns whether it succeeded. It has made the earlier file."""
    earlier, others = path.read_bytes(), set(path.parent.iterdir())
    size = len(earlier)
    for limit in (0, 1, size // 3, size // 4096 * 4096, size - 600, size - 100, size - 1):
        if not 0 <= limit < size:
            continue
        path.write_bytes(b"earlier")
        with files_of_at_most(limit):
            has_succeeded = write()
        if has_succeeded:  # the time in a zip archive can make it a few bytes shorter
            assert size - 20 < path.stat().st_size <= limit and ft.load(path)
        else:
            assert path.read_bytes() == b"earlier", limit
        assert set(path.parent.iterdir()) == others
    return True


NAMES = [f"file{suffix}" for suffix in formats.FORMATS if suffix != formats.HEMISPHERE]


@pytest.mark.parametrize("name", [*NAMES, "lh.thing", "file.mgz", "file.csv.gz", "file.tif.gz"])
def test_saving_under_a_limit_on_the_size(tmp_path, name, drafts):
    contents = contents_for(formats.suffix_of(name))

    def write():
        try:
            ft.save(tmp_path / name, *contents)
        except OSError as error:
            assert error.errno == errno.EFBIG and error.filename == str(tmp_path / name)
            return False
        return True

    with warnings.catch_warnings(action="ignore"):
        assert write() and survives_every_limit(tmp_path / name, write)


@pytest.mark.parametrize(
    "suffix", [".png", ".jpg", ".tif", ".ply", ".csv", ".xlsx", ".npz", ".npy", ".las", ".vtk", ".nii", ".gii", "plot"]
)
def test_the_command_under_a_limit_on_the_size(tmp_path, suffix, capsys):
    source = tmp_path / ("in.png" if suffix == "plot" else f"in{suffix}")
    target = tmp_path / ("out.jpg" if suffix == "plot" else f"out{suffix}")
    ft.save(source, *contents_for(source.suffix))
    words = ["plot"] if suffix == "plot" else ["transform", "--filter", "diffusion:0.01"]

    def write():
        with pytest.raises(SystemExit) as stop:
            main([*words, str(source), "-o", str(target)])
        assert not stop.value.code or "File too large" in capsys.readouterr().err
        return not stop.value.code

    assert write() and survives_every_limit(target, write)


def test_the_cache_under_a_limit_on_the_size(tmp_path):
    with files_of_at_most(3000), pytest.raises(OSError, match="File too large"):
        ft.nn.precompute(blob(200), 8, cache=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_failure_that_a_library_swallows_is_raised(tmp_path):
    def careless():
        with _files.atomic(tmp_path / "a") as file, contextlib.suppress(OSError):
            file.write(bytes(100_000))

    with files_of_at_most(10), pytest.raises(OSError, match="File too large"):
        careless()
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path, drafts):
    (tmp_path / "a").write_bytes(b"earlier")
    with pytest.raises(KeyboardInterrupt), _files.atomic(tmp_path / "a") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_the_next_write_removes_the_draft_of_a_killed_one(tmp_path):
    script = (
        "import os, signal, sys\nfrom torchft._files import atomic\nvars(os).pop('O_TMPFILE', None)\n"
        "with atomic(sys.argv[1]) as file:\n    file.write(bytes(100_000))\n    os.kill(os.getpid(), signal.SIGKILL)"
    )
    assert python("-c", script, tmp_path / "a").returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob(".*.part"))) == 1
    (tmp_path / ".b.0123abcd.part").write_bytes(b"of release 0.3.0")
    (tmp_path / ".c.0123abcd.part").write_bytes(b"of another program")
    with _files.atomic(tmp_path / "b"):
        pass
    assert sorted(path.name for path in tmp_path.iterdir()) == [".c.0123abcd.part", "b"]


def test_a_living_writer_keeps_its_draft(tmp_path, drafts):
    with _files.atomic(tmp_path / "a") as first:
        first.write(bytes(100_000))
        with _files.atomic(tmp_path / "a") as second:
            second.write(b"second")
    assert [path.stat().st_size for path in tmp_path.iterdir()] == [100_000]


def test_a_draft_that_cannot_be_linked_is_copied(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "a").touch(0o600)
    with _files.atomic(tmp_path / "a") as file:
        file.write(b"new")
    assert [(path.read_bytes(), path.stat().st_mode & 0o777) for path in tmp_path.iterdir()] == [(b"new", 0o600)]
