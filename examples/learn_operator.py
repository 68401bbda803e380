"""Learns the solution of Darcy's equation on a coarse grid, and uses it on a finer grid and on a mesh.

A file has ``x_train`` and ``y_train`` of shape ``(pairs, n, n)``, and test pairs such as ``x_test32`` and ``y_test32``.
On a line they are ``(pairs, n)``, and ``y`` may be ``(pairs, times, n)``. With no file the problems are generated.
"""

import matplotlib.figure
import numpy as np
import scipy.spatial
import torch

import torchft as ft
from examples import darcy
from examples.common import arguments


def read(path):
    """The training pairs, and the test pairs by their name."""
    with np.load(path) as file:
        pairs = {
            name[2:]: [torch.tensor(file[part + name[1:]]).float() for part in "xy"]
            for name in file
            if name[:2] == "x_"
        }
    pairs = {
        name: (x[..., None], y.movedim(1, -1) if y.ndim > x.ndim else y[..., None]) for name, (x, y) in pairs.items()
    }
    training = next((name for name in pairs if name.startswith("train")), None)
    if training is None or len(pairs) < 2:
        raise SystemExit(f"{path} must hold x_train and y_train, and test pairs such as x_test and y_test")
    return pairs.pop(training), pairs


def relative_error(predicted, truth):
    return ((predicted - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)).mean()


class Standardised(torch.nn.Module):
    """A model that sees inputs and outputs of unit variance."""

    def __init__(self, model, x, y):
        super().__init__()
        self.model = model
        self.inputs, self.outputs = torch.std_mean(x), torch.std_mean(y)

    def forward(self, x, *domains):
        return self.model((x - self.inputs[1]) / self.inputs[0], *domains) * self.outputs[0] + self.outputs[1]


def train(x, y, steps, operator, rate=0.005, batch=8):
    grid, model = ft.Grid(x.shape[1:-1]), Standardised(operator, x, y)
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps, pct_start=0.1)
    for _ in range(steps):
        chosen = torch.randint(len(x), (batch,))
        optimiser.zero_grad()
        relative_error(model(x[chosen], grid), y[chosen]).backward()
        optimiser.step()
        schedule.step()
    return model.eval()


def uneven_mesh(count):
    """Triangles of the unit square, between jittered points."""
    side = round(count**0.5)
    points = torch.cartesian_prod(*[torch.linspace(0, 1, side)] * 2)
    points += (points % 1 > 0) * (torch.rand_like(points) - 0.5) * 0.8 / side
    return ft.Mesh(points, scipy.spatial.Delaunay(points).simplices)


def draw(x, y, predicted, mesh, on_mesh):
    figure = matplotlib.figure.Figure(figsize=(13, 3.6), layout="constrained")
    panels = figure.subplots(1, 4)
    limits = {"vmin": float(y.min()), "vmax": float(y.max())}
    for axes, values, own in zip(panels, (x, y, predicted), ({}, limits, limits), strict=False):
        axes.imshow(values[..., 0].mT, origin="lower", extent=(0, 1, 0, 1), **own)
    panels[3].tripcolor(*mesh.points.mT, mesh.faces, on_mesh[:, 0], edgecolors="white", linewidth=0.1, **limits)
    for axes, title in zip(panels, ("input", "truth", "predicted on that grid", "predicted on a mesh"), strict=True):
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1))
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, "learn_operator", 3000)
    mesh = uneven_mesh(1024)
    if options.data is None:
        unseen = darcy.generate(20, 64, seed=1)
        training = darcy.on_grid(darcy.generate(min(1000, options.steps), 32, seed=0), 16)
        tests = {"the same grid": darcy.on_grid(unseen, 16), "a finer grid": darcy.on_grid(unseen, 64)}
    else:
        training, tests = read(options.data)
    operator = ft.models.FuzzyOperator(1, training[1].shape[-1], training[0].ndim - 2)
    model = train(*training, options.steps, operator).requires_grad_(False)

    for name, (x, y) in tests.items():
        print(f"{name}: relative error {relative_error(model(x, ft.Grid(x.shape[1:-1])), y):.3f}")
    x, y = (part[0] for part in max(tests.values(), key=lambda pair: pair[0][0].numel()))
    grid = ft.Grid(x.shape[:-1])
    if options.data is None:
        given, truth = darcy.sampled(unseen, mesh.points)
        print(f"a mesh: relative error {relative_error(model(given, mesh), truth):.3f}")
        figure = draw(x, y, model(x, grid), mesh, model(given[0], mesh))
    elif len(grid.shape) == 2:
        figure = draw(x, y, model(x, grid), mesh, model(x, grid, mesh))
    else:
        figure = matplotlib.figure.Figure()
        figure.subplots().plot(y, "k", model(x, grid), "C1--")
    figure.savefig(options.output)
