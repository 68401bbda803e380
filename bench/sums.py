"""Kernel sums to a tolerance, and solves. Times include the set-up, and errors are against float64 on sampled rows."""

import functools
import math
import time

import finufft
import numpy as np
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, Race, figures, peak, race, relative, timed, yardstick

TOL, SIGMA = 1e-5, 0.1


def fourier_sum(points, f, eps, reach):
    """The Gaussian sum over the unit cube: a NUFFT, the kernel's spectrum, and a NUFFT back. ``reach`` is in σ."""
    period = 1 + reach * SIGMA
    half = math.ceil(reach * period / (2 * math.pi * SIGMA))
    gains = (
        np.exp(-2 * (math.pi * SIGMA * np.arange(-half, half + 1) / period) ** 2)
        * (2 * math.pi) ** 0.5
        * SIGMA
        / period
    )
    axes = np.ascontiguousarray(points.numpy().T * np.float32(2 * math.pi / period))
    plan = finufft.Plan(1, (2 * half + 1,) * 3, eps=eps, isign=-1, dtype="complex64", nthreads=torch.get_num_threads())
    plan.setpts(*axes)
    spectrum = plan.execute(f.numpy().astype(np.complex64)) * np.einsum("i,j,k->ijk", gains, gains, gains)
    return torch.from_numpy(plan.execute_adjoint(spectrum.astype(np.complex64)).real)


def sampled_error(out, kernel, points, f):
    exact = ft.KernelTransform(kernel, points.double(), target=points[:200].double())(f.double())
    return float((out[:200].cpu() - exact).norm() / exact.norm())


@functools.cache
def finufft_way(count):
    """With the loosest of its settings that reach the tolerance."""
    points, f = torch.rand(count, 3), torch.randn(count)
    ways = (functools.partial(fourier_sum, points, f, eps, 5.0) for eps in (3e-5, 1e-5, 3e-6, 1e-6))
    return next(
        way for way in ways if sampled_error(way(), ft.kernels.Gaussian(SIGMA), points, f) <= TOL or way.args[2] == 1e-6
    )


CASES = {
    "Gaussian, σ = 0.1, in a cube": lambda: ft.kernels.Gaussian(SIGMA),
    "multiquadric, c = 0.3, on a sphere": lambda: ft.kernels.Multiquadric(0.3),
    "Gaussian, σ = 0.002, on a CAD part": lambda: ft.kernels.Gaussian(0.002),
    "exponential, h = 0.1, on a CAD part": lambda: ft.kernels.Exponential(0.1),
}


def on_a_cad_part(count):
    mesh = data.load("meshes/fandisk.obj")[0]
    corners = ((mesh.points - mesh.points.amin(0)) / max(mesh.extents())).float()[mesh.faces]
    areas = torch.linalg.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).norm(dim=1)
    shares = torch.nn.functional.normalize(-torch.rand(count, 3, 1).log(), p=1, dim=1)
    return (shares * corners[areas.multinomial(count, True)]).sum(1)


def points_of(title, count):
    if "CAD" in title:
        return on_a_cad_part(count)
    return torch.rand(count, 3) if "cube" in title else torch.nn.functional.normalize(torch.randn(count, 3), dim=1)


def sum_race(device, scale, place, least):
    (title, make), count = list(CASES.items())[place], int(1e6 * scale)
    points, f = points_of(title, count), torch.randn(count)
    there = points.to(device), f.to(device)
    peer = "FINUFFT" if place == 0 else yardstick("FINUFFT on the Gaussian in a cube")
    return Race(
        f"Kernel sum to 1e-5, 1,000,000 points: {title}",
        lambda: ft.KernelTransform(make(), there[0], tol=TOL).to(device)(there[1]),
        {peer: finufft_way(count)} if scale == 1 else {},
        lambda out, _: sampled_error(out, make(), points, f),
        least,
        grows=True,
    )


@race
def sum_wide(device, scale):
    return sum_race(device, scale, 0, 2)


@race
def sum_growing(device, scale):
    return sum_race(device, scale, 1, 1 / 4)


@race
def sum_narrow(device, scale):
    return sum_race(device, scale, 2, 1 / 2.5)


@race
def sum_cusp(device, scale):
    return sum_race(device, scale, 3, 1 / 6.5)


@race
def sum_ragged(device, scale):
    clouds = [ft.PointCloud(torch.rand(size, 3), mass=torch.ones(size)).to(device) for size in (6000, *[80] * 50)]
    f, kernel = torch.randn(10_000, 1, device=device), ft.kernels.Gaussian(0.1)
    T, each = ft.KernelTransform(kernel, ft.batch(clouds)), [ft.KernelTransform(kernel, cloud) for cloud in clouds]
    parts = f.split([len(cloud) for cloud in clouds])
    peers = {"a loop": lambda: torch.cat([own(part) for own, part in zip(each, parts, strict=True)])}
    return Race("Kernel sum on a cloud of 6,000 points and fifty of 80", lambda: T(f), peers, relative, 1)


@race
def sum_on_grid(device, scale):
    side = int(256 * scale**0.5)
    image, places = torch.randn(side, side), torch.arange(side)
    matrix = torch.exp(-0.5 * ((places[:, None] - places) / 5.0) ** 2)
    matrix, there = matrix * (matrix > 1e-12), image.to(device)

    def ours():
        return ft.KernelTransform(ft.kernels.Gaussian(5.0), ft.Grid((side, side)).to(device))(there)

    peers = {yardstick("two matrix products"): lambda: matrix @ image @ matrix}
    title = "Gaussian on a 256² grid, with its set-up"
    return Race(title, ours, peers, lambda a, b: float((a.cpu() - b).norm() / b.norm()), 1 / 3)


@figures
def sum_backward():
    for title, make in CASES.items():
        points, f, kernel = points_of(title, 10**6).requires_grad_(), torch.randn(10**6, requires_grad=True), make()
        next(kernel.buffers()).requires_grad_()
        clock = [time.perf_counter()]

        def run(points=points, f=f, kernel=kernel, clock=clock):
            out = ft.KernelTransform(kernel, points, tol=TOL)(f)
            clock.append(time.perf_counter())
            out.square().sum().backward()
            clock.append(time.perf_counter())

        used, (forward, backward) = peak(run)[0], np.diff(clock)
        yield Figure(f"{title}, forward: s", forward)
        yield Figure(f"{title}, backward: s", backward, most=4 * forward)
        yield Figure(f"{title}, memory: GB", used / 1e9)


@figures
def solve():
    count, shift = 100_000, 0.1
    points, f, kernel = torch.rand(count, 3).double(), torch.randn(count).double(), ft.kernels.Gaussian(SIGMA)
    seconds, x = timed(lambda: ft.KernelTransform(kernel, points, tol=1e-4).solve(f, shift))
    fine = ft.KernelTransform(kernel, points, tol=1e-9)
    residual = float((fine(x) + shift * x - f).norm() / f.norm())
    yield Figure("`solve` for a Gaussian on 100,000 points in a cube: s", seconds, most=25.5 / 3)
    yield Figure("the same: residual", residual, most=1e-4)
