"""Running a command on each input: where results go, sharing files among ranks, and reporting failures.

torch is imported only once the names of the files have been checked, so that a slip is reported at once.
"""

import dataclasses
import datetime
import functools
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchft._files import atomic
from torchft._progress import stage
from torchft.cli import console
from torchft.cli.settings import Files, Reading, Selection
from torchft.io.formats import require_file, suffix_of

if TYPE_CHECKING:
    import torch

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


@dataclasses.dataclass
class Job:
    """One input, and what to do with it."""

    input: Path
    output: Path | None
    plot: Path | None
    device_name: str
    reading: dict[str, Any]
    selection: Selection
    view: tuple[float, float] | None = None
    up: str | None = None
    step: Callable[[str], None] = lambda name: None

    @functools.cached_property
    def device(self) -> "torch.device":
        return device_named(self.device_name)


def device_named(name: str) -> "torch.device":
    """Under ``torchrun``, plain "cuda" is the rank's own GPU."""
    import torch

    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
    try:
        torch.zeros(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise ValueError(f"--device {name} is not available to this build of torch on this machine") from None
    return torch.device(name)


def check_target(path: Path, picture: bool) -> None:
    if not picture:
        suffix_of(path)
    elif path.suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot write {path}: a picture must end in one of {' '.join(_PICTURES)}")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no directory {path.parent}")


def save_picture(path: Path, figure: Any) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _identity(path: Path) -> object:
    """The same for every name of a file, links included."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else os.path.realpath(path)


def _jobs(files: Files, reading: Reading, selection: Selection, sources: Sequence[Path]) -> list[Job]:
    options = {key: value for key, value in dataclasses.asdict(reading).items() if value is not None}
    if options.get("separator") in ("tab", "\\t"):
        options["separator"] = "\t"
    if files.up not in (None, "x", "y", "z"):
        raise ValueError(f"--up must be x, y or z, got {files.up!r}")
    several = len(files.inputs) > 1

    def place(given: Path | None, name: str) -> Path | None:
        if given is None or not (several or given.is_dir()):
            return given
        if not given.is_dir() and (given.exists() or given.suffix.lower() in (*_PICTURES, Path(name).suffix.lower())):
            raise ValueError(f"with several inputs, {given} must be a directory")
        given.mkdir(parents=True, exist_ok=True)
        return given / name

    jobs = [
        Job(
            path,
            place(files.output, path.name),
            place(files.plot, f"{path.name}.png"),
            files.device,
            options,
            selection,
            files.view,
            files.up,
        )
        for path in files.inputs
    ]
    targets = [path for job in jobs for path in (job.output, job.plot) if path is not None]
    protected = {_identity(path) for path in (*files.inputs, *sources)}
    uses = Counter(map(_identity, targets))
    for path in targets:
        if _identity(path) in protected:
            raise ValueError(f"{path} is an input, which is never overwritten; choose another output")
        if uses[_identity(path)] > 1:
            raise ValueError(f"two results would both be written to {path}")
    return jobs


def _is_done(job: Job, sources: Sequence[Path]) -> bool:
    targets = [path for path in (job.output, job.plot) if path is not None]
    if not targets or not all(path.exists() for path in (*targets, job.input, *sources)):
        return False
    return min(path.stat().st_mtime for path in targets) >= max(path.stat().st_mtime for path in (job.input, *sources))


def _attempt(job: Job, sources: Sequence[Path], work: Callable[[Job], dict[str, Any]]) -> dict[str, Any]:
    start = time.perf_counter()
    try:
        for path in (job.input, *sources):
            require_file(path)
            suffix_of(path)
        for path in filter(None, (job.output, job.plot)):
            check_target(path, path is job.plot)
        import torch

        with torch.no_grad(), warnings.catch_warnings():  # so that a warning is repeated for each file
            summary = work(job)
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        message = str(error) or "out of memory"
        console.report("error", message if message.startswith("cannot ") else f"{job.input}: {message}")
        return {"error": message}
    written = {name: str(path) for name, path in (("output", job.output), ("plot", job.plot)) if path is not None}
    return {**summary, **written, "seconds": round(time.perf_counter() - start, 3)}


def run(
    files: Files,
    reading: Reading,
    selection: Selection,
    work: Callable[[Job], dict[str, Any]],
    also: Sequence[Path | None] = (),
    writes: bool = True,
) -> int:
    """Returns the exit code. ``also`` are further files that the command reads."""
    if writes and files.output is None and files.plot is None:
        raise ValueError("say where the result goes, with -o")
    sources = [path for path in (selection.signal, *also) if path is not None]
    launched = "TORCHELASTIC_RUN_ID" in os.environ
    rank, ranks = (int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])) if launched else (0, 1)
    jobs = _jobs(files, reading, selection, sources)[rank::ranks]
    failed = False
    if files.device != "cpu":
        device_named(files.device)
    if ranks > 1:
        import torch

        torch.distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    with console.progress() as bar:
        for index, job in enumerate(jobs):
            job.step = bar.describe
            job.step("reading")
            with stage(index / len(jobs), (index + 1) / len(jobs)), stage(0.1, 0.9):
                is_done = files.skip_existing and _is_done(job, sources)
                summary = {"skipped": True} if is_done else _attempt(job, sources, work)
            failed |= "error" in summary
            if files.json or "error" not in summary:
                console.summarise({"input": str(job.input), **summary}, files.json)
    if ranks > 1:  # torchrun kills every rank as soon as one exits with a failure
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()
    return int(failed)
