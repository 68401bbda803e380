"""The command's time to start, and how the time to read a file grows with its size."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import torchft as ft
from bench.measure import Figure, figures

SUFFIXES = ".xyz .laz .vtu .gii .white .csv .csv.gz .txt .xlsx .nii .mtx .edges"


def least_time(run, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


@figures
def startup():
    def python(*arguments):
        return least_time(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 5)

    with tempfile.TemporaryDirectory() as folder:
        table, values = Path(folder, "in.csv"), np.sin(np.arange(309) / 9) + np.random.default_rng(0).normal(size=309)
        ft.save(table, ft.Grid(309), {"v": values.round(2)})
        ours = python("-m", "torchft", "denoise", table, "-o", Path(folder, "out.csv"))
    yield Figure(
        "The command on a table of 309 rows: time over importing torch", ours / python("-c", "import torch"), most=1.3
    )


def contents(suffix, count):
    if suffix in (".csv", ".csv.gz", ".txt", ".xlsx", ".nii"):
        return ft.Grid(count), {"v": torch.randn(count)}
    mesh = ft.shapes.torus(count // 100, 100)
    return (ft.Graph.from_edges(mesh.faces[:, :2].mT), {}) if suffix in (".mtx", ".edges") else (mesh, {})


@figures
def growth():
    for suffix in SUFFIXES.split():
        times = []
        for count in (5_000, 50_000) if suffix == ".xlsx" else (50_000, 500_000):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "file" + suffix)
                ft.save(path, *contents(suffix, count))
                times.append(least_time(lambda path=path: ft.load(path), 3))
        yield Figure(f"{suffix}, {count:,} points: s", times[1])
        yield Figure(f"{suffix}, growth: time over that for a tenth", times[1] / times[0], most=13)
