"""Tables in long form: several series, or several maps, told apart by a column."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.io.tables.table import TableDocument

_JOINT_FROM = 5  # series on shared times, from which they are denoised as the channels of one
_MOST_CANDIDATES = 12
_FAR = 4.0  # times the noise
_PLACE = re.compile(r"(?i)(.*[._ ])?([xyz]|lat(itude)?|lon(g|gitude)?|lng|easting|northing|depth|level)")


class Part(NamedTuple):
    """Signals on a domain of their own. ``rows (points, series)`` are the table's, or −1; None is all of the domain."""

    domain: Domain
    rows: Tensor | None = None

    def take(self, x: Tensor) -> Tensor:
        """From ``(rows, channels)`` to ``(points, series × channels)``, with NaN where there is no row."""
        if self.rows is None:
            return x
        return torch.where(self.rows[..., None] >= 0, x[self.rows], torch.nan).flatten(1)

    def put(self, out: Tensor, values: Tensor) -> None:
        """The inverse of ``take``."""
        if self.rows is None:
            out.copy_(values)
        else:
            out[self.rows[self.rows >= 0]] = values.unflatten(1, (self.rows.shape[1], -1))[self.rows >= 0]


class Groups(NamedTuple):
    """The ``columns`` that tell the groups apart, and the group of each row."""

    columns: list[str]
    labels: np.ndarray

    def number(self) -> int:
        return int(self.labels.max()) + 1

    def rows(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.labels, kind="stable"), np.cumsum(np.bincount(self.labels))[:-1])


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """A number from 0 up for each distinct combination."""
    labels = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        own = np.unique(key, return_inverse=True)[1]
        labels = np.unique(labels * (own.max() + 1) + own, return_inverse=True)[1]
    return labels


def _by(document: TableDocument, names: list[str]) -> Groups:
    sheet = document.sheet
    columns = [sheet.find(name) for name in names]
    return Groups([sheet.names[c] for c in columns], _numbered(*(np.array(sheet.cells(c)) for c in columns)))


def _candidates(document: TableDocument, signals: list[str]) -> list[Groups]:
    """Columns with few distinct cells. Words come first, and last those that would otherwise be signals."""
    sheet, found = document.sheet, []
    for column, name in enumerate(sheet.names):
        if name in document.coordinates or not 1 < len(set(sheet.cells(column))) <= len(sheet.body) / 2:
            continue
        is_number = sheet.kind(column) == "number"
        if (
            name not in signals
            or _PLACE.fullmatch(name)
            or (len(signals) > 1 and not (sheet.numbers(column) % 1).any())
        ):
            found.append((name in signals, is_number, column))
    return [_by(document, [sheet.names[column]]) for *_, column in sorted(found)[:_MOST_CANDIDATES]]


def _untying(candidates: list[Groups], places: np.ndarray) -> Groups | None:
    """The fewest columns that leave each group with one row at a time, or nearly so."""
    tied = len(places) - (places.max() + 1)
    for size in (1, 2, 3):
        for chosen in itertools.combinations(candidates, size):
            labels = _numbered(*(groups.labels for groups in chosen))
            still_tied = len(places) - (_numbered(labels, places).max() + 1)
            is_dense = labels.max() + 1 <= min(len(places) / 2, 3 * np.bincount(places).max())
            if is_dense and still_tied <= 0.02 * tied:
                return Groups([name for groups in chosen for name in groups.columns], labels)
    return None


def _roughness(values: np.ndarray, places: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each channel, the mean step from a row to the next in its group."""
    order = np.lexsort([places, labels])
    steps = np.abs(np.diff(values[order], axis=0))[np.diff(labels[order]) == 0]
    return np.nansum(steps, 0) / np.isfinite(steps).sum(0).clip(min=1)


def _interleaved(candidates: list[Groups], places: np.ndarray, values: np.ndarray) -> Groups | None:
    """Series whose times differ are each far smoother than their mixture."""
    mixed = _roughness(values, places, np.zeros_like(places))
    for groups in candidates:
        is_long = len(places) >= 5 * groups.number()
        switches = np.mean(np.diff(groups.labels[np.argsort(places, kind="stable")]) != 0)
        if is_long and switches > 0.25 and (_roughness(values, places, groups.labels) < 0.4 * mixed).any():
            return groups
    return None


def find(document: TableDocument, signals: dict[str, np.ndarray], by: list[str] | None) -> Groups | None:
    """The groups that ``by`` names, or those that the table shows. None, if it is all one."""
    if by:
        return None if by == ["none"] and "none" not in document.sheet.names else _by(document, by)
    points = document.table.axes.points
    places = _numbered(*points.T)
    candidates = _candidates(document, list(signals))
    if places.max() + 1 < 0.9 * len(places) and (groups := _untying(candidates, places)):
        return groups
    words = [groups for groups in candidates if groups.columns[0] not in signals]
    if points.shape[1] == 1 and words and signals:
        return _interleaved(words, places, np.column_stack(list(signals.values())))
    return None


def parts(groups: Groups, domain: Domain, jointly: bool) -> list[Part]:
    """One for each group; or, ``jointly``, one for all, if they are many series on nearly the same times."""
    points = domain.points.numpy(force=True)
    if jointly and points.shape[1] == 1 and groups.number() >= _JOINT_FROM:
        times, places = np.unique(points[:, 0], return_inverse=True)
        if 0.85 * len(times) * groups.number() <= _numbered(places, groups.labels).max() + 1 == len(points):
            rows = np.full((len(times), groups.number()), -1)
            rows[places, groups.labels] = np.arange(len(points))
            return [Part(PointCloud(times[:, None]).to(domain.device), torch.from_numpy(rows).to(domain.device))]
    indices = [torch.from_numpy(rows).to(domain.device) for rows in groups.rows()]
    return [Part(PointCloud(domain.points[rows]), rows[:, None]) for rows in indices]


def differ_at_one_time(times: np.ndarray, values: np.ndarray, noise: float | None) -> bool:
    """Whether the rows at one time lie much further apart than the noise, which shows from one time to the next."""
    known = np.isfinite(values)
    values = values[known]
    (_, places, counts) = np.unique(times[known], return_inverse=True, return_counts=True)
    tied = counts > 1
    if tied.sum() < max(3, 0.1 * len(counts)):
        return False
    means = np.bincount(places, values) / counts
    least = np.full(len(counts), np.inf)
    np.minimum.at(least, places, values)
    scatter = np.median(np.sqrt(np.bincount(places, (values - means[places]) ** 2)[tied] / (counts[tied] - 1)))
    if noise is not None:
        return bool(scatter > _FAR * noise)
    # Three quarters of the second differences of white noise lie within 2.8 deviations.
    of_means, of_least = (np.quantile(np.abs(np.diff(series[tied], 2)), 0.75) / 2.8 for series in (means, least))
    step = np.diff(np.unique(values)).min(initial=np.inf)
    seen = max(min(of_means * np.sqrt(np.median(counts[tied])), 2 * of_least), min(step / 2, scatter / 10))
    return bool(scatter > _FAR * (1 + 8 / tied.sum()) * seen)
