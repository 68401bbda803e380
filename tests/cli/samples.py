"""Noisy data for the files that the tests make."""

from pathlib import Path

import numpy as np

SIDE = 16


def draws(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape)


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values, float)))))


def wave(count, period=40):
    return np.sin(2 * np.pi * np.arange(count) / period)


def days(count):
    return [str(day) for day in np.datetime64("2024-01-01") + np.arange(count)]


def write(name, header, *columns, separator=",", newline="\n"):
    """Floats get two decimals."""
    rows = [
        [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row] for row in zip(*columns, strict=True)
    ]
    lines = [*([header] if header else []), *map(separator.join, rows)]
    Path(name).write_bytes((newline.join(lines) + newline).encode())


def column(name, place, separator=",", skip=1):
    return [line.split(separator)[place] for line in Path(name).read_text().splitlines()[skip:]]


def numbers(name, place, **options):
    return np.array(column(name, place, **options), float)


def sheet():
    """The points of a flat square with noise across it, and its quadrilaterals."""
    x, y = np.mgrid[:SIDE, :SIDE].reshape(2, -1) / (SIDE - 1)
    corners = np.arange(SIDE**2).reshape(SIDE, SIDE)[:-1, :-1].ravel()
    return np.c_[x, y, 0.01 * draws(SIDE**2)], corners[:, None] + [0, SIDE, SIDE + 1, 1]


def triangles(quads):
    return quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def lines(table, prefix=""):
    return "".join(prefix + " ".join(f"{cell:.4f}".removesuffix(".0000") for cell in row) + "\n" for row in table)


def picture(*shape, top=200, noise=8):
    """A smooth picture along the last two axes, and the same with noise."""
    y, x = np.mgrid[: shape[-2], : shape[-1]]
    clean = np.broadcast_to(top * (0.6 + 0.15 * np.sin(x / 7) + 0.15 * np.cos(y / 5)), shape)
    return clean, clean + noise * draws(*shape)


def is_cleaner(out, noisy, clean, factor=0.6):
    return rms(np.asarray(out, float) - clean) < factor * rms(np.asarray(noisy, float) - clean)
