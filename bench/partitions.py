"""Partitions made from the data, scattered samples, and an equation of the second kind."""

import functools
import itertools
import time

import numpy as np
import scipy
import torch

import torchft as ft
from bench import data
from bench.measure import Figure, figures, timed
from examples import classify_nodes
from torchft.partitions import Adaptive, Diffusion


def first_use(partition, make):
    """From a domain that has nothing yet, to the first components."""
    domain = make()
    T = ft.DiscreteTransform(partition, domain)
    T(torch.ones(domain.shape))
    return T


def mean_seconds(make, runs):
    """With as many points in all at each size, none has a better chance to miss the machine's busy moments."""
    start = time.perf_counter()
    for _ in range(runs):
        first_use(Adaptive(ratio=50), make)
    return (time.perf_counter() - start) / runs


def new_mesh(mesh):
    return functools.partial(ft.Mesh, mesh.points, mesh.faces)


@figures
def adaptive_speed():
    koala = new_mesh(data.load("meshes/koala.obj")[0])
    seconds, T = timed(lambda: first_use(Adaptive(1000), koala))
    yield Figure("1,000 nodes on the koala, with its Laplacian and a first transform: s", seconds)
    slow = timed(lambda: first_use(Diffusion(1000), koala))[0]
    yield Figure("the same: speed over `Diffusion`", slow / seconds, least=150)
    yield Figure(
        "the same: entries for each point", len(T.partition.matrix_on(T.held_domain()).col) / len(koala()), most=12
    )

    kinds = {
        "a grid": lambda count: functools.partial(ft.Grid, (count // 1000, 1000)),
        "a mesh": lambda count: new_mesh(ft.shapes.torus(count // 1000, 1000)),
    }
    for name, kind in kinds.items():
        makers = {count: kind(count) for count in (10_000, 100_000, 1_000_000)}
        times = np.min(
            [[mean_seconds(make, 1_000_000 // count) for count, make in makers.items()] for _ in range(3)], 0
        )
        yield Figure(f"{name} of a million points, at a ratio of 50: s", times[-1])
        yield Figure("the same: worst growth for ten times the points", max(times[1:] / times[:-1]), most=12)


def error(found, f, mass):
    """Relative, in the mass, to the signal less its mean."""
    centred = f - mass @ f / mass.sum()
    return float((mass @ (found - f).square() / (mass @ centred.square())).sqrt())


def fit_error(partition, domain, f):
    T = ft.DiscreteTransform(partition, domain)
    return error(T.inverse(T.fit(f)), f, domain.mass)


@figures
def adaptive_fit():
    cortex, fields = data.load("signals/cortex.ply")
    signals = {name: fields[name].to(cortex.dtype) for name in ("sulc", "thickness")}
    signals["a front"] = torch.tanh(30 * (cortex.points[:, 1] - cortex.points[:, 1].mean()) / cortex.points[:, 1].std())
    vectors = ft.eigenpairs(cortex, 1000)[1]
    for (name, f), most in zip(signals.items(), ((0.17, 0.16), (0.20, 0.17), None), strict=True):
        even = fit_error(Adaptive(1000), cortex, f)
        following = fit_error(Adaptive(1000, signal=f), cortex, f)
        yield Figure(f"{name}, `Adaptive`: error", even, most=most and most[0])
        yield Figure(f"{name}, with `signal=`: error", following, most=most[1] if most else even / 4)
        yield Figure(
            f"{name}, eigenfunctions: error", error(vectors @ (vectors.mT @ (cortex.mass * f)), f, cortex.mass)
        )


@figures
def coarse_domains():
    for name, path in (("the cortex", "signals/cortex.ply"), ("the koala", "meshes/koala.obj")):
        mesh = data.load(path)[0]
        coarse = ft.DiscreteTransform(Adaptive(1000), mesh).coarse
        ratios = ft.eigenpairs(coarse, 11)[0][1:] / ft.eigenpairs(mesh, 11)[0][1:]
        yield Figure(f"ten eigenvalues of 1,000 nodes, over those of {name}: least", float(ratios.min()), least=0.8)
        yield Figure("the same: greatest", float(ratios.max()), most=1.4)
    if path := data.public("graphs/cora.npz"):
        task = classify_nodes.read(path)
        links = -ft.laplacian(task.graph).matrix.scipy().minimum(0)
        piece = scipy.sparse.csgraph.connected_components(links)[1]
        kept = piece == np.bincount(piece).argmax()
        T, labels = ft.DiscreteTransform(Adaptive(20), ft.Graph(links[kept][:, kept])), task.labels[kept]
        right = T.inverse(T(torch.nn.functional.one_hot(labels))).argmax(1) == labels
        yield Figure(
            "labels of Cora's largest piece that come back through 20 nodes: %",
            100 * float(right.double().mean()),
            least=70,
        )


def terrain():
    """The height at any places of the unit square, with a deviation of 1."""
    points = data.load("meshes/mountain.obj")[0].points.double()
    places, heights = points[:, ::2], points[:, 1]
    places = (places - places.amin(0)) / (places.amax(0) - places.amin(0))
    height = scipy.interpolate.LinearNDInterpolator(1.02 * places - 0.01, (heights - heights.mean()) / heights.std(), 0)
    return lambda wanted: torch.from_numpy(height(wanted))


def drawn(density, count):
    places = torch.rand(30 * count, 2, dtype=torch.float64)
    return places[torch.multinomial(density(*places.mT), count)]


SAMPLINGS = {
    "thinning out": lambda x, y: torch.exp(-3 * x),
    "in patches": lambda x, y: 0.03 + (torch.sin(9 * x) * torch.sin(7 * y)).relu(),
    "along tracks": lambda x, y: 0.001 + (torch.sin(70 * (x + 0.3 * y)) > 0.85) + (torch.sin(30 * y) > 0.97),
}
SMOOTHINGS = {"thin_plate_spline": 10.0 ** np.arange(-7, 0), "cubic": 10.0 ** np.arange(-9, -2)}


def by_scipy(known, values, wanted, kernel, smoothing, neighbors):
    return torch.from_numpy(scipy.interpolate.RBFInterpolator(known, values, neighbors, smoothing, kernel)(wanted))


def rms(x):
    return float(x.square().mean().sqrt())


def tuned(known, values, wanted, truth, is_noisy, neighbors):
    """The peer's least error, and its settings."""
    settings = [
        (kernel, own, neighbors) for kernel, amounts in SMOOTHINGS.items() for own in (amounts if is_noisy else [0.0])
    ]
    return min((rms(by_scipy(known, values, wanted, *own) - truth), own) for own in settings)


@figures
def resample_error():
    height, wanted = terrain(), torch.rand(4000, 2, dtype=torch.float64)
    for (name, density), noise in itertools.product(SAMPLINGS.items(), (0.0, 0.1, 0.3)):
        known = drawn(density, 5000)
        values = height(known) + noise * torch.randn(len(known))
        peer = tuned(known, values, wanted, height(wanted), noise > 0, 50)[0]
        ours = rms(ft.resample(values, known, wanted) - height(wanted))
        yield Figure(f"{name}, noise {noise:g}: error over SciPy's", ours / peer, most=1 if noise else 1.15)


@figures
def resample_speed():
    """The peer takes the fewest neighbours with which it comes within 15% of our error, or else the most."""
    height, wanted = terrain(), torch.rand(100_000, 2, dtype=torch.float64)
    known, some = drawn(SAMPLINGS["thinning out"], 200_000), wanted[:3000]
    for noise in (0.0, 0.1):
        values = height(known) + noise * torch.randn(len(known))
        seconds, out = timed(lambda values=values: ft.resample(values, known, wanted), 4)
        ours = rms(out[: len(some)] - height(some))
        for neighbors in (16, 30, 50):
            reached, settings = tuned(known, values, some, height(some), noise > 0, neighbors)
            if reached <= 1.15 * ours:
                break
        peer = timed(functools.partial(by_scipy, known, values, wanted, *settings))[0]
        yield Figure(f"noise {noise:g}, time: s", seconds)
        yield Figure(f"noise {noise:g}, speed over SciPy's: ratio", peer / seconds, least=4)
        yield Figure(f"noise {noise:g}, error over SciPy's: ratio", ours / reached)
        yield Figure(f"noise {noise:g}, SciPy's neighbours: count", neighbors)


@figures
def fredholm():
    points = torch.rand(200_000, 3, dtype=torch.float64)
    T = ft.KernelTransform(ft.kernels.Gaussian(0.1), points, "row", tol=1e-6)
    u = torch.sin(4 * points[:, 0]) + 0.1 * torch.randn(len(points))
    f = u - ft.KernelTransform(T.kernel, points, "row", tol=1e-10)(u) / 2
    product = timed(lambda: T(u))[0]
    seconds, found = timed(lambda: (ft.identity(points) - T / 2).solve(f))
    yield Figure("`(I − T / 2) u = f` for a row-normalised Gaussian on 200,000 points in a cube: s", seconds)
    yield Figure("the same: in products", seconds / product, most=30)
    yield Figure("the same: error", float((found - u).norm() / u.norm()), most=1e-6)
