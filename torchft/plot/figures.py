"""The figures themselves. Titles are the user's text, and are never read as formulas."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from torchft._checks import as_count, as_floating, as_positive, require_choice
from torchft.domains.base import Domain
from torchft.domains.grid import Grid
from torchft.domains.laplacian import as_domain
from torchft.domains.signals import Space
from torchft.filters import as_filter
from torchft.io.contents import remembered
from torchft.io.tables import Table
from torchft.plot import raster

_PIXELS = 640


def _figure(width: float, height: float) -> Figure:
    figure = Figure((width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _axes(ax: Any, title: str | None, wide: bool) -> Any:
    ax = ax or _figure(*((8, 3.6) if wide else (5.6, 5))).add_subplot()
    if title is not None:
        ax.set_title(str(title), parse_math=False, usetex=False)
    return ax


def _columns(values: Any, domain: Domain) -> np.ndarray:
    values = as_floating(values, "values").detach().cpu()
    flat = Space(domain.shape).read(values, "values", values.device)[0]
    if flat.ndim > 2:
        raise ValueError(f"values must be one signal, not a batch; got shape {tuple(values.shape)}")
    return flat.double().numpy()


def _is_series(domain: Domain) -> bool:
    return len(domain.shape) == 1 and (domain.points is None or domain.points.shape[-1] == 1)


def _range(*signals: np.ndarray) -> tuple[float, float]:
    finite = np.concatenate([part[np.isfinite(part)] for part in signals] or [[]])
    least, greatest = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    return (least, greatest) if greatest > least else (least - (abs(least) or 1), least + (abs(least) or 1))


def signal(
    values: Any,
    domain: Any,
    *,
    title: str | None = None,
    levels: int = 12,
    cmap: str = "viridis",
    limits: tuple[float, float] | None = None,
    view: tuple[float, float] | None = None,
    up: str | None = None,
    ax: Any = None,
) -> Figure:
    """A signal on a surface or a cloud with ``levels`` level sets, an image, or a series. ``None`` draws the shape.

    ``cmap`` is one of matplotlib's, or ``"wheel"`` for the paper's hues; ``limits`` are its ends. ``view`` is an
    azimuth and an elevation in degrees, about the axis ``up``. A volume shows its middle slice, and missing values are
    grey.

    >>> from torchft import shapes
    >>> mesh = shapes.torus()
    >>> type(signal(mesh.points[:, 0], mesh, title="x")).__name__
    'Figure'
    """
    domain, levels = as_domain(domain), as_count(levels, "levels", 0)
    require_choice(up, "up", (None, "x", "y", "z"))
    if cmap != "wheel" and cmap not in matplotlib.colormaps:
        raise ValueError(f"cmap must be 'wheel' or one of matplotlib's, got {cmap!r}")
    columns = np.full((len(domain), 1), np.nan) if values is None else _columns(values, domain)
    ax = _axes(ax, title, _is_series(domain))
    if _is_series(domain):
        times = np.arange(len(domain)) if domain.points is None else domain.points[:, 0].numpy(force=True)
        ax.plot(np.sort(times), columns[np.argsort(times, kind="stable")], linewidth=0.9)
        if (table := remembered(domain, Table)) and table.is_dated():
            ax.xaxis_date()
        return ax.figure
    colours = (
        ListedColormap(matplotlib.colormaps["hsv"](np.linspace(0, 0.85, 256)))
        if cmap == "wheel"
        else matplotlib.colormaps[cmap]
    )
    scale = ScalarMappable(Normalize(*(limits or _range(columns))), colours.with_extremes(bad="0.78"))
    ax.set_axis_off()
    if isinstance(domain, Grid):
        image = columns.reshape(*domain.shape, -1)[tuple(size // 2 for size in domain.shape[:-2])]
        if image.shape[2] in (3, 4):
            least, greatest = limits or _range(image)
            ax.imshow(
                np.nan_to_num(
                    image if least > -1 and greatest < 2 else (image - least) / (greatest - least), nan=0.78
                ).clip(0, 1)
            )
            return ax.figure
        ax.imshow(_single(image), cmap=scale.cmap, norm=scale.norm)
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


def _render(values: np.ndarray, domain: Domain, scale: Any, levels: int, view: Any, up: str | None) -> np.ndarray:
    points, faces = domain.points.numpy(force=True), getattr(domain, "faces", ())
    if points.ndim != 2 or points.shape[1] > 3:
        raise ValueError(f"domain must be one set of points with at most 3 coordinates, got shape {points.shape}")
    screen, values = raster.project(points, view, up, _PIXELS), np.where(np.isfinite(values), values, np.nan)
    drawn = (
        raster.triangles(screen, np.asarray(torch.as_tensor(faces).cpu()), values)
        if len(faces)
        else raster.discs(screen, values)
    )
    ink = raster.level_lines(np.asarray(scale.norm(drawn.values)) * levels + 0.5, drawn.covered)
    image = scale.to_rgba(drawn.values)
    image[..., :3] *= (drawn.light * (1 - 0.7 * ink))[..., None]
    image[~drawn.covered] = 1, 1, 1, 0
    return image.clip(0, 1)


def panels(
    signals: Mapping[str, Any], domain: Any, *, columns: int | None = None, shared: bool = False, **options: Any
) -> Figure:
    """Several signals by title, with one colour scale if ``shared``. A pair ``(values, domain)`` brings its own domain.

    The options are those of ``signal``.
    """
    if not signals:
        raise ValueError("signals must not be empty")
    pairs = [item if isinstance(item, tuple) else (item, domain) for item in signals.values()]
    pairs = [(values, as_domain(own)) for values, own in pairs]
    series = _is_series(pairs[0][1])
    columns = as_count(columns or (1 if series else min(4, len(pairs))), "columns")
    rows = math.ceil(len(pairs) / columns)
    figure = _figure(columns * (9 if series else 3.8), rows * (2.4 if series else 3.9))
    if shared:
        options.setdefault("limits", _range(*(_columns(*pair) for pair in pairs if pair[0] is not None)))
    for place, (title, pair) in enumerate(zip(signals, pairs, strict=True), 1):
        signal(*pair, title=title, ax=figure.add_subplot(rows, columns, place), **options)
    return figure


def spectrum(values: Any, *, title: str | None = None, log: bool = False, ax: Any = None) -> Figure:
    """Eigenvalues in order, one curve for each row; with ``log``, their magnitudes on a logarithmic scale."""
    curves, ax = np.atleast_2d(as_floating(values, "values").double().numpy(force=True)).T, _axes(ax, title, True)
    ax.plot(np.abs(curves) if log else curves, ".-", linewidth=0.8)
    ax.set(xlabel="index", ylabel="|eigenvalue|" if log else "eigenvalue", yscale="log" if log else "linear")
    return ax.figure


def response(filter: Any, greatest: float, *, title: str | None = None, ax: Any = None) -> Figure:
    """The gains of a filter, a bank or a ``SpectralFilter`` layer, for eigenvalues up to ``greatest``."""
    eigenvalues, ax = (
        torch.linspace(0, as_positive(greatest, "greatest"), 513, dtype=torch.float64)[1:],
        _axes(ax, title, True),
    )
    with torch.no_grad():
        gains = (
            filter.response(eigenvalues)
            if hasattr(filter, "response")
            else as_filter(filter)(eigenvalues).reshape(-1, 512).mT
        )
    ax.plot(eigenvalues.numpy(), gains.numpy(force=True))
    ax.set(xlabel="eigenvalue", ylabel="gain")
    return ax.figure
