"""Learns one step of a periodic flow, steps it in time, and takes the same step from half of the points.

A file has ``vorticity`` of shape ``(flows, frames, n, n)``, with the last tenth for testing. With no file the flows are
generated.
"""

import matplotlib.figure
import numpy as np
import torch

import torchft as ft
from examples import flows
from examples.common import arguments
from examples.learn_operator import relative_error, train


def operator():
    return ft.models.FuzzyOperator(1, 1, width=16, nodes=(16,) * 4, order=4, periodic=True, mixer="fourier")


def pairs(frames):
    """Each frame and the next."""
    return frames[:, :-1].flatten(0, 1), frames[:, 1:].flatten(0, 1)


def rolled_out(model, start, steps):
    grid = ft.Grid(start.shape[1:-1], periodic=True)
    for _ in range(steps):
        start = model(start, grid)
    return start


def on_random_half(x, y):
    """The points in the unit box, and both fields at them."""
    size = x.shape[1:-1]
    kept = torch.randperm(size.numel())[: size.numel() // 2]
    return ft.Grid(size).points[kept] / torch.tensor(size), x.flatten(1, 2)[:, kept], y.flatten(1, 2)[:, kept]


def draw(shown):
    figure = matplotlib.figure.Figure(figsize=(10, 3.4), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
        most = float(field.abs().max())
        axes.imshow(field[..., 0].mT, "RdBu_r", origin="lower", vmin=-most, vmax=most, interpolation="bicubic")
        axes.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, "periodic_flow", 2000)
    if options.data is None:
        frames = flows.generate(10 + options.steps // 10, 11)
    else:
        frames = torch.from_numpy(np.load(options.data)["vorticity"]).float()[..., None]
    held_out = max(1, len(frames) // 10)
    training, unseen = frames[:-held_out], frames[-held_out:]
    model = train(*pairs(training), options.steps, operator(), rate=0.02, batch=4).requires_grad_(False)

    x, y = pairs(unseen)
    points, given, truth = on_random_half(x, y)
    last = rolled_out(model, unseen[:, 0], unseen.shape[1] - 1)
    print(f"one step: relative error {relative_error(rolled_out(model, x, 1), y):.3f}")
    print(f"one step from half of the points: relative error {relative_error(model(given, points), truth):.3f}")
    print(f"the last frame: relative error {relative_error(last, unseen[:, -1]):.3f}")
    draw({"first frame": unseen[0, 0], "last frame": unseen[0, -1], "stepped by the model": last[0]}).savefig(
        options.output
    )
