"""Learns an unknown band-pass filter from noisy pairs of inputs and outputs on a mesh."""

import torch

import torchft as ft
from examples.common import arguments, descend, shape

K = 128


def learn(mesh, steps=300):
    """The learned layer, the true filter, and the largest eigenvalue that the pairs show."""
    values, vectors = ft.eigenpairs(mesh, K)
    top = float(values[-1])
    truth = ft.filters.BandPass(0.3 * top, 0.1 * top)
    inputs = vectors @ torch.randn(64, K, 1)
    outputs = ft.SpectralTransform(truth, mesh)(inputs)
    outputs += 0.3 * outputs.std() * torch.randn_like(outputs)
    layer = ft.nn.SpectralFilter(1, "spline", k=K, terms=20, scale=0.5 * top)
    descend(layer.parameters(), lambda: (layer(inputs, mesh) - outputs).square().mean(), steps, 0.1)
    return layer, truth, top


def error(layer, truth, mesh):
    """The relative error on new signals."""
    inputs = ft.eigenpairs(mesh, K)[1] @ torch.randn(32, K, 1)
    exact = ft.SpectralTransform(truth, mesh)(inputs)
    return float((layer(inputs, mesh).detach() - exact).norm() / exact.norm())


if __name__ == "__main__":
    options = arguments(__doc__, "learn_filter", 300)
    mesh = shape(options.data)
    layer, truth, top = learn(mesh, options.steps)
    figure = ft.plot.response(truth, top, title=f"error on new signals: {error(layer, truth, mesh):.1%}")
    ft.plot.response(layer, top, ax=figure.axes[0])
    figure.axes[0].lines[1].set_linestyle("--")
    figure.axes[0].legend(["true", "learned"])
    figure.savefig(options.output)
    print(figure.axes[0].get_title())
