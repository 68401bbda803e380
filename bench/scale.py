"""Memory and time at large sizes, the cost of a backward, and reading files."""

import functools
import tempfile
import time
from pathlib import Path

import meshio
import torch
import trimesh

import torchft as ft
from bench import data
from bench.geometry import koala
from bench.measure import Figure, figures, peak, timed


def once(function):
    """Seconds and gigabytes."""
    start = time.perf_counter()
    memory = peak(function)[0]
    return time.perf_counter() - start, memory / 1e9


def cost(title, seconds, used, most=None):
    yield Figure(f"{title}, time: s", seconds)
    yield Figure(f"{title}, memory: GB", used, most=most)


@figures
def memory():
    points, x = torch.rand(200_000, 3, requires_grad=True), torch.rand(200_000, requires_grad=True)
    spent = once(lambda: ft.KernelTransform(ft.kernels.Gaussian(0.1), points)(x).sum().backward())
    yield from cost("Exact Gram product and backward on 200,000 points", *spent, most=1)
    igea = data.load("meshes/igea.ply")[0]
    spent = once(lambda: ft.denoise(torch.randn(len(igea)), igea))
    yield from cost("Denoising on igea's 134,345 vertices", *spent, most=3)
    small, large = (
        timed(lambda n=n: ft.denoise(torch.randn(n), igea.points[:n], rank=100))[0] for n in (len(igea) // 2, len(igea))
    )
    yield Figure("Denoising at rank 100: time at twice the size", large / small, most=2.5)

    def series(count):
        T = ft.DiscreteTransform(ft.partitions.Triangular(8), ft.Grid(count))
        return T.inverse(T(torch.rand(count)))

    (short, _), (long, used) = (once(lambda n=n: series(n)) for n in (10**6, 10**7))
    title = "Discrete transform and inverse of a series of 10,000,000"
    yield from cost(title, long, used)
    yield Figure(f"{title}, growth: time over that for a tenth", long / short)


@figures
def denoising_scale():
    kinds = {
        "mesh": lambda share: ft.shapes.torus(round(2000 * share**0.5), round(500 * share**0.5)),
        "series": lambda share: ft.PointCloud(torch.linspace(0, 9, round(1e6 * share), dtype=torch.float64)),
    }
    for name, make in kinds.items():
        results = []
        for domain in (make(0.1), make(1)):
            noisy = domain.points[:, 0].sin() + 0.3 * torch.randn(len(domain))
            results.append(once(functools.partial(ft.denoise, noisy, domain)))
        (short, _), (seconds, used) = results
        title = f"Denoising on a {name} of 1,000,000"
        yield from cost(title, seconds, used, most=4)
        yield Figure(f"{title}, growth: time over that for a tenth", seconds / short, most=12)


@figures
def million():
    mesh = ft.shapes.torus(2000, 500)
    yield from cost("64 eigenpairs of 1,000,000 vertices", *once(lambda: ft.eigenpairs(mesh, 64)), most=8)


@figures
def eigen_backward():
    for dtype in (torch.float32, torch.float64):
        mesh = koala("cpu", dtype)[0]()
        mesh.points.requires_grad_()
        start = time.perf_counter()
        values, vectors = ft.eigenpairs(ft.laplacian(mesh), 128)
        forward = time.perf_counter() - start
        backward = once((values.sum() + (vectors * torch.randn_like(vectors)).sum()).backward)[0]
        yield Figure(f"128 eigenpairs, koala, {str(dtype)[6:]}: backward over forward", backward / forward, most=8)


@figures
def reading():
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("obj", "off", "ply", "stl"):
            small, large = Path(folder, f"small.{suffix}"), Path(folder, f"large.{suffix}")
            ft.save(small, ft.shapes.torus(500, 200)), ft.save(large, ft.shapes.torus(2000, 500))
            ours = timed(lambda path=small: ft.load(path), 1)[0]
            peers = (
                lambda path=small: trimesh.load(path, process=path.suffix == ".stl"),
                lambda path=small: meshio.read(path),
            )
            yield Figure(
                f"{suffix.upper()}, time over the faster peer's: ratio",
                ours / min(timed(p, 1)[0] for p in peers),
                most=2,
            )
            yield Figure(f"{suffix.upper()}, growth: ratio", timed(lambda path=large: ft.load(path), 1)[0] / ours)


@figures
def small_calls():
    """Ready calls on 1,000 points, where Python's share shows."""
    mesh, x, image = ft.shapes.sphere(1000), torch.randn(1000, 1), torch.randn(1, 1, 32, 32)
    calls = {
        "Gram product": ft.KernelTransform(ft.kernels.Gaussian(0.1), mesh.points),
        "heat flow": ft.SpectralTransform(ft.filters.Diffusion(0.002), mesh),
        "heat flow on 36 eigenpairs": ft.SpectralTransform(ft.filters.Diffusion(0.002), mesh, k=36),
        "SpectralFilter": functools.partial(ft.nn.SpectralFilter(1, k=32), domain=mesh),
        "discrete transform": ft.DiscreteTransform(ft.partitions.Triangular(0.5), mesh),
        "FTransform2d": lambda _, layer=ft.nn.FTransform2d(3): layer(image),  # noqa: B008
    }
    for name, call in calls.items():
        with torch.no_grad():
            yield Figure(f"{name}: ms", 1e3 * timed(functools.partial(call, x), 0.5, 2000)[0])
