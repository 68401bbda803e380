"""The figures themselves. Titles are the user's text, and are never read as formulas."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from torchft._checks import as_count, as_floating, as_positive, require_choice
from torchft._types import Array
from torchft.domains.base import Domain, DomainLike
from torchft.domains.grid import Grid
from torchft.domains.reading import as_domain
from torchft.domains.signals import Space
from torchft.domains.tetrahedra import TetMesh
from torchft.filters import FilterLike, as_filter
from torchft.io.contents import cached_keys
from torchft.io.tables.table import Table
from torchft.plot import raster

_PIXELS = 640
_LETTERS_PER_INCH = 8.5
_MISSING = 0.78  # the grey of a missing value


def new_figure(width: float, height: float) -> Figure:
    figure = Figure((width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def set_title(ax: Any, title: str) -> None:
    """On as many lines as its panel needs, up to three."""
    columns = spec.get_gridspec().ncols if (spec := ax.get_subplotspec()) else 1
    letters = max(12, int(_LETTERS_PER_INCH * ax.figure.get_figwidth() / columns))
    lines = (
        textwrap.wrap(str(title), letters, max_lines=3, placeholder=" …") if len(str(title)) > letters else [str(title)]
    )
    ax.set_title("\n".join(lines), parse_math=False, usetex=False)


def times_of(domain: Domain, ax: Axes) -> np.ndarray:
    """The times of a series. If they are dates, the axis shows them so."""
    if (table := cached_keys(domain, Table)) and table.axes.kind == "dates":
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return np.arange(len(domain)) if domain.points is None else domain.points[:, 0].numpy(force=True)


def _axes(ax: Any, title: str | None, wide: bool) -> Any:
    ax = ax or new_figure(*((8, 3.6) if wide else (5.6, 5))).add_subplot()
    if title is not None:
        set_title(ax, title)
    return ax


def as_columns(values: Any, domain: Domain) -> np.ndarray:
    values = as_floating(values, "values").detach().cpu()
    flat = Space.of(domain).read(values, "values", values.device)[0]
    if flat.ndim > 2:
        raise ValueError(f"values must be one signal, not a batch; got shape {tuple(values.shape)}")
    return flat.double().numpy()


def _is_series(domain: Domain) -> bool:
    return len(domain.shape) == 1 and (domain.points is None or domain.points.shape[-1] == 1)


def value_range(*signals: np.ndarray) -> tuple[float, float]:
    finite = np.concatenate([part[np.isfinite(part)] for part in signals] or [[]])
    least, greatest = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    return (least, greatest) if greatest > least else (least - (abs(least) or 1), least + (abs(least) or 1))


def signal(
    values: Array | None,
    domain: DomainLike,
    *,
    title: str | None = None,
    levels: int = 12,
    cmap: str = "viridis",
    limits: tuple[float, float] | None = None,
    view: tuple[float, float] | None = None,
    up: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draws a signal on a surface, a cloud, an image or a series.

    Three channels are colours. A volume shows its middle slice, and tetrahedra their surface. Places on the globe have
    north up, and missing values are grey.

    Args:
        values: ``(*domain_shape)`` or ``(*domain_shape, channels)``. None draws the shape alone.
        domain: A domain, or a tensor of points.
        title: Plain text.
        levels: The number of level sets that are drawn on a surface or a cloud.
        cmap: One of matplotlib's colour maps, or ``"wheel"`` for the paper's hues.
        limits: The values at the ends of the colour map.
        view: An azimuth and an elevation, in degrees.
        up: The axis that points up: ``"x"``, ``"y"`` or ``"z"``.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The figure.

    Examples:
        >>> from torchft import shapes
        >>> mesh = shapes.torus()
        >>> signal(mesh.points[:, 0], mesh, title="x").axes[0].get_title()
        'x'
    """
    domain = as_domain(domain)
    levels = as_count(levels, "levels", 0)
    require_choice(up, "up", (None, "x", "y", "z"))
    if cmap != "wheel" and cmap not in matplotlib.colormaps:
        raise ValueError(f"cmap must be 'wheel' or one of matplotlib's, got {cmap!r}")
    columns = np.full((len(domain), 1), np.nan) if values is None else as_columns(values, domain)
    ax = _axes(ax, title, _is_series(domain))
    if _is_series(domain):
        times = times_of(domain, ax)
        ax.plot(np.sort(times), columns[np.argsort(times, kind="stable")], linewidth=0.9)
        return ax.figure
    colours = (
        ListedColormap(matplotlib.colormaps["hsv"](np.linspace(0, 0.85, 256)))
        if cmap == "wheel"
        else matplotlib.colormaps[cmap]
    )
    scale = ScalarMappable(Normalize(*(limits or value_range(columns))), colours.with_extremes(bad=str(_MISSING)))
    ax.set_axis_off()
    if isinstance(domain, Grid):
        image = columns.reshape(*domain.shape, -1)[tuple(size // 2 for size in domain.shape[:-2])]
        if image.shape[2] in (3, 4):
            ax.imshow(_as_colours(image, limits))
            return ax.figure
        ax.imshow(_single(image), cmap=scale.cmap, norm=scale.norm)
    elif columns.shape[1] == 3:
        ax.imshow(_render_colours(_as_colours(columns, limits), domain, view, up), origin="lower")
        return ax.figure
    else:
        ax.imshow(_render(_single(columns), domain, scale, levels, view, up), origin="lower")
    if values is not None:
        ax.figure.colorbar(
            scale, cax=ax.inset_axes([0.2, -0.05, 0.6, 0.03]), orientation="horizontal"
        ).ax.locator_params(nbins=4)
    return ax.figure


def _single(values: np.ndarray) -> np.ndarray:
    if values.shape[-1] != 1:
        raise ValueError(f"values must have one channel to be drawn here, got {values.shape[-1]}")
    return values[..., 0]


def _as_colours(values: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
    """Values near [0, 1] are colours as they are, and so are bytes. Others are stretched."""
    least, greatest = limits or value_range(values)
    if not (least > -1 and greatest < 2):
        least, greatest = (0, 255) if least > -64 and 32 < greatest < 320 else (least, greatest)
        values = (values - least) / (greatest - least)
    return np.nan_to_num(values, nan=_MISSING).clip(0, 1)


def _rasterise(values: np.ndarray, domain: Domain, view: Any, up: str | None) -> raster.Raster:
    points = domain.points.numpy(force=True)
    faces = getattr(domain, "faces", ())
    if isinstance(domain, TetMesh):
        faces = domain.surface_faces()
    if points.ndim != 2 or points.shape[1] > 3:
        raise ValueError(f"domain must be one set of points with at most 3 coordinates, got shape {points.shape}")
    if (table := cached_keys(domain, Table)) and table.axes.kind == "globe":
        points = raster.as_map(points)
    screen = raster.project(points, view, up, _PIXELS)
    values = np.where(np.isfinite(values), values, np.nan)
    if len(faces):
        return raster.triangles(screen, np.asarray(torch.as_tensor(faces).cpu()), values)
    return raster.discs(screen, values)


def _render_colours(colours: np.ndarray, domain: Domain, view: Any, up: str | None) -> np.ndarray:
    layers = [_rasterise(channel, domain, view, up) for channel in colours.T]
    light = (1 + layers[0].light) / 2  # colours have shadows of their own
    return np.stack([*(layer.values * light for layer in layers), layers[0].covered], -1).clip(0, 1)


def _render(values: np.ndarray, domain: Domain, scale: Any, levels: int, view: Any, up: str | None) -> np.ndarray:
    drawn = _rasterise(values, domain, view, up)
    ink = raster.level_lines(np.asarray(scale.norm(drawn.values)) * levels + 0.5, drawn.covered)
    image = scale.to_rgba(drawn.values)
    image[..., :3] *= (drawn.light * (1 - 0.7 * ink))[..., None]
    image[~drawn.covered] = 1, 1, 1, 0
    return image.clip(0, 1)


def panels(
    signals: Mapping[str, Array | tuple[Array, DomainLike] | None],
    domain: DomainLike | None,
    *,
    columns: int | None = None,
    shared: bool = False,
    levels: int = 12,
    cmap: str = "viridis",
    limits: tuple[float, float] | None = None,
    view: tuple[float, float] | None = None,
    up: str | None = None,
) -> Figure:
    """Draws several signals side by side.

    Args:
        signals: Values by title. A pair ``(values, domain)`` brings its own domain.
        domain: That of the others.
        columns: The number of panels in a row.
        shared: Whether all have one colour scale.
        levels: The number of level sets that are drawn on a surface or a cloud.
        cmap: One of matplotlib's colour maps, or ``"wheel"`` for the paper's hues.
        limits: The values at the ends of the colour map.
        view: An azimuth and an elevation, in degrees.
        up: The axis that points up: ``"x"``, ``"y"`` or ``"z"``.

    Returns:
        The figure.

    Examples:
        >>> len(panels({"up": [1.0, 2.0], "down": [2.0, 1.0]}, Grid(2)).axes)
        2
    """
    if not signals:
        raise ValueError("signals must not be empty")
    pairs = [item if isinstance(item, tuple) else (item, domain) for item in signals.values()]
    pairs = [(values, as_domain(own)) for values, own in pairs]
    series = _is_series(pairs[0][1])
    columns = as_count(columns or (1 if series else min(4, len(pairs))), "columns")
    rows = math.ceil(len(pairs) / columns)
    figure = new_figure(columns * (9 if series else 3.8), rows * (2.4 if series else 3.9))
    if shared and limits is None:
        limits = value_range(*(as_columns(*pair) for pair in pairs if pair[0] is not None))
    for place, (title, pair) in enumerate(zip(signals, pairs, strict=True), 1):
        ax = figure.add_subplot(rows, columns, place)
        signal(*pair, title=title, levels=levels, cmap=cmap, limits=limits, view=view, up=up, ax=ax)
    return figure


def spectrum(values: Array, *, title: str | None = None, log: bool = False, ax: Axes | None = None) -> Figure:
    """Draws eigenvalues in order.

    Args:
        values: ``(k,)``, or ``(curves, k)``.
        title: Plain text.
        log: Whether to draw their magnitudes on a logarithmic scale.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The figure.

    Examples:
        >>> len(spectrum([0.0, 1.0, 3.0]).axes[0].lines)
        1
    """
    curves = np.atleast_2d(as_floating(values, "values").double().numpy(force=True)).T
    ax = _axes(ax, title, True)
    ax.plot(np.abs(curves) if log else curves, ".-", linewidth=0.8)
    ax.set(xlabel="index", ylabel="|eigenvalue|" if log else "eigenvalue", yscale="log" if log else "linear")
    return ax.figure


def response(
    filter: FilterLike | torch.nn.Module, greatest: float, *, title: str | None = None, ax: Axes | None = None
) -> Figure:
    """Draws a filter's gains against the eigenvalue.

    Args:
        filter: A filter, a bank, a function of eigenvalues, or a ``SpectralFilter`` layer.
        greatest: The last eigenvalue.
        title: Plain text.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The figure.

    Examples:
        >>> from torchft import filters
        >>> len(response(filters.Wavelets([1.0, 0.1]), 50.0).axes[0].lines)
        2
    """
    eigenvalues = torch.linspace(0, as_positive(greatest, "greatest"), 513, dtype=torch.float64)[1:]
    ax = _axes(ax, title, True)
    with torch.no_grad():
        if layer_response := getattr(filter, "response", None):
            gains = layer_response(eigenvalues)
        else:
            gains = as_filter(filter)(eigenvalues).reshape(-1, len(eigenvalues)).mT
    ax.plot(eigenvalues.numpy(), gains.numpy(force=True))
    ax.set(xlabel="eigenvalue", ylabel="gain")
    return ax.figure
