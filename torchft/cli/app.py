"""The commands and their flags."""

import atexit
import dataclasses
import functools
import gc
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from torchft import __version__
from torchft.cli import jobs
from torchft.cli.console import report, summarise
from torchft.cli.settings import Files, Inversion, Operator, Reading, Selection

_YOUNG_OBJECTS = 500_000
_FORMATS = """Formats, each also gzipped (.gz):

Shapes: ply, obj, off, stl, xyz, las, laz, vtu, vtk, msh, gii, FreeSurfer

Tables: csv, tsv, txt, dat, xlsx

Images: png, jpg, tif, nii, mgz

Arrays and graphs: npy, npz, mtx, edges"""
_EXAMPLES = {
    "denoise": [
        "photo.png -o clean.png --plot change.png",
        "scan.ply --positions -o smooth.ply",
        "log.csv --by sensor --missing -9999 -o clean.csv",
        "lh.white --signal lh.thickness -o clean.thickness",
    ],
    "inpaint": ["photo.png --holes scratches.png -o mended.png"],
    "transform": ["shape.ply --filter diffusion:0.01 -o warm.ply"],
    "spectrum": ["shape.ply -k 10"],
    "membership": ["shape.ply --seed 5 --plot near.png"],
    "plot": ["shape.ply -o view.png --view 30 20"],
    "info": ["shape.ply"],
}


def _epilogue(*names: str) -> str:
    examples = [f"torchft {name} {line}" for name in names for line in _EXAMPLES.get(name, ())]
    return "\n\n".join(["Examples:", *examples, _FORMATS]) if examples else ""


app = typer.Typer(
    epilog=_epilogue("denoise", "transform"),
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _command(function: Callable[..., int]) -> None:
    """Adds a command. An argument whose type is a group of settings stands for that group's flags."""
    own = inspect.signature(function).parameters
    groups = {
        name: inspect.signature(p.annotation).parameters
        for name, p in own.items()
        if p.annotation in (Files, Operator, Reading, Selection)
    }
    flags = [
        flag.replace(kind=flag.KEYWORD_ONLY) for name, p in own.items() for flag in groups.get(name, {name: p}).values()
    ]

    @functools.wraps(function)
    def run(**given: Any) -> int:
        built = {name: own[name].annotation(**{key: given.pop(key) for key in keys}) for name, keys in groups.items()}
        return function(**built, **given)

    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    app.command(epilog=_epilogue(function.__name__))(run)


def _each(
    name: str, files: Files, reading: Reading, selection: Selection, *arguments: Any, also: Sequence[Path | None] = ()
) -> int:
    def work(job: jobs.Job) -> dict[str, Any]:
        module = importlib.import_module(
            "torchft.cli." + ("restoring" if name in ("denoise", "inpaint") else "commands")
        )
        return getattr(module, name)(job, *arguments)

    return jobs.run(files, reading, selection, work, also, name != "spectrum")


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context, version: Annotated[bool, Option("--version", help="Print the version.")] = False
) -> None:
    """The fuzzy transform on meshes, point clouds, images and series. Try: torchft demo"""
    if version or context.invoked_subcommand is None:
        typer.echo(f"torchft {__version__}" if version else context.get_help())
        raise typer.Exit


@_command
def denoise(
    files: Files,
    selection: Selection,
    reading: Reading,
    method: Annotated[str, Option(help="auto, lowrank, laplacian or patches.")] = "auto",
    noise: Annotated[float | None, Option(help="Its deviation, if known. Pixels run from 0 to 1.")] = None,
    rank: Annotated[int | None, Option(help="Project on this many eigenfunctions.")] = None,
    correlated: Annotated[
        bool | None,
        Option(
            "--correlated/--white", help="Neighbouring samples share their noise, or not. By default the data tell."
        ),
    ] = None,
    period: Annotated[float | None, Option(help="That of the fields that are angles, such as 360.")] = None,
    keep_outliers: Annotated[bool, Option("--keep-outliers", help="Isolated spikes are part of the signal.")] = False,
    repeat: Annotated[Path | None, Option(help="A second measurement of the same signal, in a like file.")] = None,
    counts: Annotated[bool, Option("--counts", help="The values are whole counts, as of photons.")] = False,
) -> int:
    """Remove noise, choosing the strength from the data. Missing values are filled in."""
    options = {"method": method, "noise": noise, "rank": rank, "correlated": correlated, "keep_outliers": keep_outliers}
    if repeat is not None and len(files.inputs) > 1:
        raise ValueError("--repeat is the second measurement of one input, and there are several")
    return _each("denoise", files, reading, selection, options | {"counts": counts}, period, repeat, also=[repeat])


@_command
def inpaint(
    files: Files,
    selection: Selection,
    reading: Reading,
    mask: Annotated[Path | None, Option(help="A file that is not zero where values are known.")] = None,
    holes: Annotated[Path | None, Option(help="A file that is not zero where values are missing.")] = None,
) -> int:
    """Fill in empty cells, NaN and masked values. Known values stay as they are."""
    return _each("inpaint", files, reading, selection, mask, holes, also=[mask, holes])


@_command
def transform(
    files: Files,
    selection: Selection,
    operator: Operator,
    reading: Reading,
    inverse: Annotated[
        bool, Option("--inverse", help="Invert. A partition takes its components from --signal.")
    ] = False,
    round_trip: Annotated[bool, Option("--round-trip", help="Transform, then invert, which smooths.")] = False,
    rank: Annotated[int | None, Option(help="The rank of the pseudo-inverse.")] = None,
    regularization: Annotated[float | None, Option(help="Tikhonov's, for the pseudo-inverse.")] = None,
) -> int:
    """Apply the transform of a kernel, a filter or a partition, or its inverse."""
    return _each("transform", files, reading, selection, operator, Inversion(inverse, round_trip, rank, regularization))


@_command
def spectrum(
    files: Files,
    operator: Operator,
    reading: Reading,
    k: Annotated[int | None, Option("-k", "--k", help="How many values: 20, or all if there are fewer.")] = None,
) -> int:
    """Print the Laplacian's spectrum, or a transform's. A table as output gets the values; a shape, the vectors."""
    return _each("spectrum", files, reading, Selection(), operator, k)


@_command
def membership(
    files: Files,
    operator: Operator,
    reading: Reading,
    seed: Annotated[list[int] | None, Option(help="A point's index, or a partition's node; repeat for more.")] = None,
) -> int:
    """Write membership functions as fields. The default is diffusion from point 0."""
    return _each("membership", files, reading, Selection(), operator, seed or [0])


@_command
def plot(
    files: Files,
    selection: Selection,
    reading: Reading,
    levels: Annotated[int, Option(help="The number of level sets.")] = 12,
    cmap: Annotated[str | None, Option(help="A matplotlib colour map, or 'wheel' for the paper's hues.")] = None,
) -> int:
    """Draw a file's signals, or its bare shape."""
    files = dataclasses.replace(files, output=None, plot=files.output or files.plot)
    return _each("plot", files, reading, selection, {"levels": levels, "cmap": cmap})


@_command
def info(
    reading: Reading,
    inputs: Annotated[list[Path] | None, Argument(metavar="INPUT")] = None,
    device: Annotated[str, Option(help="cpu, cuda or cuda:N.")] = "cpu",
    json: Annotated[bool, Option("--json", help="Print one JSON summary for each input.")] = False,
    check: Annotated[bool, Option("--check", help="Test and time the tuned kernels, for a report.")] = False,
) -> int:
    """Show a file's contents and defects, and the back end in use."""

    def describe(job: jobs.Job | None) -> dict[str, Any]:
        from torchft.cli import inspection

        return inspection.of_the_library(device) if job is None else inspection.of_a_file(job)

    if check and inputs:
        raise ValueError("--check tests the library, and takes no file")
    if inputs:
        return jobs.run(Files(inputs, device=device, json=json), reading, Selection(), describe, writes=False)
    summary = describe(None)
    is_right = True
    if check:
        from torchft.cli.check import report as checked

        findings, is_right = checked(jobs.device_named(device))
        summary |= findings
    summarise(summary, json)
    return int(not is_right)


@_command
def demo(
    output: Annotated[Path, Option("--output", "-o", "--plot", help="The picture.")] = Path("torchft-demo.png"),
    device: Annotated[str, Option(help="cpu, cuda or cuda:N.")] = "cpu",
    json: Annotated[bool, Option("--json", help="Print the summary as JSON.")] = False,
    view: Annotated[tuple[float, float], Option(help="Azimuth and elevation, in degrees.")] = (0, 45),
) -> int:
    """Learn a filter on a coarse mesh, denoise a signal and a photograph, and draw the results."""
    from torchft.cli import demo

    return demo.run(output, device, json, view)


def main(arguments: Sequence[str] | None = None) -> None:
    """Any failure is one line on standard error and an exit code that is not zero."""
    if arguments is None:  # the process is ours
        # Python would search torch's million objects for cycles many times during its import, and once more at exit.
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # those of other libraries are not the user's concern
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            code = app(arguments, prog_name="torchft", standalone_mode=False)
        except (typer.Abort, KeyboardInterrupt):
            code = 130
        except (ValueError, OSError, RuntimeError, MemoryError) as error:
            report("error", error)
            code = 1
        except Exception as error:
            if not hasattr(error, "format_message"):  # typer does not export the class of its usage errors
                raise
            report("error", f"{error.format_message()} See torchft --help.")
            code = 2
    sys.exit(code or 0)
