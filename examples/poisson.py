"""Learns the solution of ``−Δu = f`` on the unit square, with ``u = 0`` around it, from the residual alone.

No solution is ever shown to the model. With ``order=4`` it is twice differentiable in its target, so autograd gives Δu.
"""

import math

import matplotlib.figure
import torch

import torchft as ft
from examples.common import arguments
from examples.learn_operator import relative_error

GRID = ft.Grid((16, 16), 1 / 15)
WAVENUMBERS = math.pi * torch.tensor([[1.0, 1.0], [1.0, 2.0], [2.0, 1.0], [2.0, 2.0]])
SCALE = 0.5  # of u / (x (1 − x) y (1 − y)), roughly


def mixed(amplitudes, points):
    """``Σ a sin(iπx) sin(jπy)`` for ``amplitudes (problems, 4)`` at ``points (n, 2)`` or ``(problems, n, 2)``."""
    return (points[..., None, :] * WAVENUMBERS).sin().prod(-1) @ amplitudes[..., None]


def exact(amplitudes, points):
    return mixed(amplitudes / WAVENUMBERS.square().sum(1), points)


def solution(model, amplitudes, points):
    """The factor makes it zero on the boundary."""
    f = mixed(amplitudes, GRID.points)
    return SCALE * model(f, GRID, target=points) * (points * (1 - points)).prod(-1, keepdim=True)


def laplacian(u, points):
    """Each value depends on its own point alone, so the gradient of their sum holds all the derivatives."""
    (slopes,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    curvatures = [
        torch.autograd.grad(slopes[..., axis].sum(), points, create_graph=True)[0][..., axis] for axis in (0, 1)
    ]
    return sum(curvatures)[..., None]


def train(steps, mixer="fourier"):
    model = ft.models.FuzzyOperator(1, 1, order=4, mixer=mixer)
    optimiser = torch.optim.Adam(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.005, steps, pct_start=0.1)
    for _ in range(steps):
        amplitudes = torch.randn(4, 4)
        points = torch.rand(4, 96, 2, requires_grad=True)
        residual = laplacian(solution(model, amplitudes, points), points) + mixed(amplitudes, points.detach())
        optimiser.zero_grad()
        residual.square().mean().backward(inputs=list(model.parameters()))
        optimiser.step()
        schedule.step()
    return model.eval().requires_grad_(False)


def error(model, amplitudes):
    points = ft.Grid((32, 32), 1 / 31).points
    return relative_error(solution(model, amplitudes, points), exact(amplitudes, points)).item()


if __name__ == "__main__":
    options = arguments(__doc__, "poisson", 250)
    model, unseen = train(options.steps), torch.randn(50, 4)
    print(f"relative error {error(model, unseen):.3f}")

    points = ft.Grid((64, 64), 1 / 63).points
    shown = {"f": mixed(unseen, points), "u": exact(unseen, points), "learned u": solution(model, unseen, points)}
    figure = matplotlib.figure.Figure(figsize=(11, 3.2), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        figure.colorbar(axes.imshow(values[0].view(64, 64).mT, origin="lower", extent=(0, 1, 0, 1)))
        axes.set_title(title)
    figure.savefig(options.output)
