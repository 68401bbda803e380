"""Groups of flags that several commands share. Each annotated field of a group becomes one flag."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_TABLES, _SIGNAL, _OPERATOR = "Ambiguous files", "The signal", "The transform"


@dataclass
class Files:
    inputs: Annotated[list[Path], Argument(metavar="INPUT", help="Meshes, clouds, graphs, tables, images or arrays.")]
    output: Annotated[Path | None, Option("--output", "-o", help="The result; a directory for several inputs.")] = None
    plot: Annotated[Path | None, Option(help="A picture of the result; a directory for several inputs.")] = None
    skip_existing: Annotated[bool, Option("--skip-existing", help="Skip inputs whose result is up to date.")] = False
    device: Annotated[str, Option(help="cpu, cuda or cuda:N.")] = "cpu"
    json: Annotated[bool, Option("--json", help="Print one JSON summary for each input.")] = False
    view: Annotated[tuple[float, float] | None, Option(help="The picture's azimuth and elevation, in degrees.")] = None
    up: Annotated[str | None, Option(help="The axis that points up in the picture: x, y or z.")] = None


@dataclass
class Reading:
    coordinates: Annotated[
        list[str] | None, Option(help="A column of times or coordinates; repeat for more.", rich_help_panel=_TABLES)
    ] = None
    encoding: Annotated[str | None, Option(help="Such as cp1251 or shift_jis.", rich_help_panel=_TABLES)] = None
    separator: Annotated[str | None, Option(help="One character, or 'tab'.", rich_help_panel=_TABLES)] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,", rich_help_panel=_TABLES)] = None
    dates: Annotated[str | None, Option(help="dmy, mdy or ymd.", rich_help_panel=_TABLES)] = None
    missing: Annotated[
        list[str] | None, Option(help="A value that means none, such as -999.", rich_help_panel=_TABLES)
    ] = None
    axes: Annotated[
        int | None, Option(help="How many axes of an array are a grid's; 0 for points.", rich_help_panel=_TABLES)
    ] = None
    sheet: Annotated[str | None, Option(help="A workbook's sheet, by name.", rich_help_panel=_TABLES)] = None


@dataclass
class Selection:
    field: Annotated[list[str] | None, Option(help="A field or column; repeat for more.", rich_help_panel=_SIGNAL)] = (
        None
    )
    signal: Annotated[Path | None, Option(help="Take the signal from this second file.", rich_help_panel=_SIGNAL)] = (
        None
    )
    positions: Annotated[
        bool, Option("--positions", help="The points themselves, which changes the shape.", rich_help_panel=_SIGNAL)
    ] = False
    by: Annotated[
        list[str] | None,
        Option(help="A column that tells a table's series apart, or 'none'; repeat for more.", rich_help_panel=_SIGNAL),
    ] = None


@dataclass
class Operator:
    kernel: Annotated[str | None, Option(help="Such as gaussian:0.1 or polynomial:2,1.", rich_help_panel=_OPERATOR)] = (
        None
    )
    filter: Annotated[str | None, Option(help="Such as diffusion:0.01 or commute-time.", rich_help_panel=_OPERATOR)] = (
        None
    )
    partition: Annotated[
        str | None, Option(help="Such as triangular:4 or b-spline:count=9.", rich_help_panel=_OPERATOR)
    ] = None
    normalize: Annotated[str | None, Option(help="For a kernel: row or symmetric.", rich_help_panel=_OPERATOR)] = None
    method: Annotated[
        str, Option(help="For a filter: auto, eigen, chebyshev, rational or pade.", rich_help_panel=_OPERATOR)
    ] = "auto"
    tol: Annotated[
        float | None, Option(help="For a kernel: sum it fast, to this relative error.", rich_help_panel=_OPERATOR)
    ] = None
    degree: Annotated[int, Option(help="For a partition: the degree of the components.", rich_help_panel=_OPERATOR)] = 0


@dataclass(frozen=True)
class Inversion:
    """The flags that ask for an inverse."""

    inverse: bool
    round_trip: bool
    rank: int | None
    regularization: float | None

    def require_consistent(self, operator: Operator) -> None:
        is_tuned = self.rank is not None or self.regularization is not None
        asked = self.inverse + self.round_trip
        if asked > 1 or (is_tuned and not asked):
            raise ValueError("give one of --inverse and --round-trip at most; --rank and --regularization need one")
        if operator.partition is not None and is_tuned:
            raise ValueError("a partition has its classical inverse, which takes neither --rank nor --regularization")
