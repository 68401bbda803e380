"""The time of ``solve`` as the points grow, and a Gaussian process beside GPyTorch."""

import itertools
import time

import torch

import torchft as ft
from bench.measure import Figure, figures, timed
from examples import gaussian_process

# Each pair is a step of 10%. The second and the fourth cross a change of route.
STEPS = ((1000, 1100), (2900, 3190), (6000, 6600), (15_500, 17_050), (91_000, 100_000))
DENSE_UP_TO = 6600


class ThinPlate(ft.kernels.Radial):
    def profile(self, r):
        return r * r * r.clamp(min=1e-30).log()


PROBLEMS = {
    "a series": (gaussian_process.Matern(0.002), 1, 1e-2),
    "a plane": (ft.kernels.Gaussian(0.03), 2, 1e-2),
    "a thin-plate spline": (ThinPlate(), 2, 1e-2),
}


@figures
def solve_by_size():
    for name, (kernel, dim, shift) in PROBLEMS.items():
        seconds, over_dense = {}, []
        for count in itertools.chain(*STEPS):
            points = torch.rand(count, dim, dtype=torch.float64)
            f = torch.sin(5 * points[:, 0]) + 0.1 * torch.randn(count)

            def ours(kernel=kernel, points=points, f=f, shift=shift):
                return ft.KernelTransform(kernel, points, tol=1e-4).solve(f, shift)

            def dense(kernel=kernel, points=points, f=f, shift=shift):
                return torch.linalg.solve(kernel(points, points) + shift * torch.eye(len(f)), f)

            seconds[count] = timed(ours, 0.5)[0]
            if count <= DENSE_UP_TO:
                over_dense.append(seconds[count] / timed(dense, 0.5)[0])
        yield Figure(f"{name}, seconds at 100,000 points: s", seconds[100_000])
        yield Figure(
            f"{name}, worst growth in a step of 10%: ratio", max(seconds[b] / seconds[a] for a, b in STEPS), most=2
        )
        yield Figure(f"{name}, worst time over a dense solve's: ratio", max(over_dense), most=2)


def by_gpytorch(places, heights, queries, steps, is_iterative):
    import gpytorch

    class Process(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(places, heights, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    model = Process().to(places.dtype)
    model.initialize(**{"kernel.base_kernel.lengthscale": 0.1, "kernel.outputscale": 1.0, "likelihood.noise": 0.01})
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with gpytorch.settings.max_cholesky_size(0 if is_iterative else 10_000):
        gaussian_process.descend(model.parameters(), lambda: -likelihood(model(places), heights), steps, 0.15)
    with torch.no_grad(), gpytorch.settings.max_cholesky_size(10_000), gpytorch.settings.skip_posterior_variances():
        return model.eval()(queries).mean


@figures
def gaussian_process_fit():
    """The example's terrain and steps. The peer takes the fastest of its routes that ends within 2% of our error."""
    places, heights = gaussian_process.terrain(None)
    known, queries, given = places[:2000], places[2000:], heights[:2000]

    def ours():
        T, _, noise = gaussian_process.fit(known, given, 30)
        with torch.no_grad():
            return T.at(queries)(T.solve(given, noise))

    def measured(run):
        start = time.perf_counter()
        return float((run() - heights[2000:]).square().mean().sqrt()), time.perf_counter() - start

    error, seconds = measured(ours)
    peers = [
        measured(lambda own=own: by_gpytorch(known.float(), given.float(), queries.float(), 30, own))
        for own in (False, True)
    ]
    fastest = min((spent for reached, spent in peers if reached <= 1.02 * error), default=min(peers)[1])
    yield Figure("a Gaussian process's widths and noise on 2,000 points: s", seconds)
    yield Figure("the same: speed over GPyTorch", fastest / seconds, least=3)
