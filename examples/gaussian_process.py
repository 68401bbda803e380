"""Learns a kernel's widths by the likelihood of a terrain's heights, and predicts the heights that were held out."""

import torch

import torchft as ft
from examples.common import arguments, descend

MOST_KNOWN = 2000


class Matern(ft.kernels.Radial):
    """Matérn's kernel of order 3/2, whose samples are as rough as land."""

    def profile(self, r):
        return (1 + 3**0.5 * r) * torch.exp(-(3**0.5) * r)


def terrain(path):
    """Places in the unit square and their heights, of unit deviation. A file's thinnest axis is its height."""
    if path is None:
        places = torch.rand(6000, 2, dtype=torch.float64)
        heights = torch.sin(14 * places[:, 0] + 2 * torch.sin(4 * places[:, 1])) + 0.05 * torch.randn(6000)
    else:
        points = ft.load(path)[0].points.double()
        axes = (points.amax(0) - points.amin(0)).argsort()
        places = points[:, axes[1:].sort().values]
        heights = points[:, axes[0]]
    places = places - places.amin(0)
    return places / places.max(), (heights - heights.mean()) / heights.std()


def fit(places, heights, steps):
    """The transform, and the variance of the noise, that make the heights most likely."""
    widths = ft.nn.Positive([0.1, 0.1])
    variance = ft.nn.Positive(1.0)
    noise = ft.nn.Positive(0.01)
    T = ft.KernelTransform(Matern(widths) * variance, places, tol=1e-6)

    def negative_log_likelihood():
        return (heights @ T.solve(heights, noise()) + T.logdet(noise())) / (2 * len(heights))

    descend([*T.parameters(), *noise.parameters()], negative_log_likelihood, steps, 0.15)
    return T, widths().detach(), noise().detach()


if __name__ == "__main__":
    options = arguments(__doc__, "gaussian_process", 30)
    places, heights = terrain(options.data)
    order = torch.randperm(len(places))
    known, unseen = order.tensor_split([min(MOST_KNOWN, len(order) // 3)])
    T, widths, noise = fit(places[known], heights[known], options.steps)
    with torch.no_grad():
        predicted = T.at(places)(T.solve(heights[known], noise))
    error = float((predicted - heights)[unseen].square().mean().sqrt())
    title = f"widths {widths[0]:.2f} and {widths[1]:.2f}: held-out error {error:.1%}"
    ft.plot.panels({"the terrain": heights, title: predicted}, places, shared=True).savefig(options.output)
    print(title)
