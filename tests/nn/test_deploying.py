"""Scales that follow the domain, positive numbers, per-sample gradients, and export."""

import onnxruntime
import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, gradcheck, rand, randn, ring


@pytest.mark.parametrize("k", [None, 9])
@pytest.mark.parametrize("kind", ["diffusion", "chebyshev", "rational"])
def test_an_automatic_scale_ignores_units_and_batches(device, kind, k):
    layer, mesh, x = ft.nn.SpectralFilter(2, kind, k=k, terms=5, scale="auto").double(), blob(), randn(40, 2)
    torch.nn.init.normal_(next(layer.parameters()))
    both = layer(x.repeat(2, 1), ft.batch([mesh, ft.Mesh(1000 * mesh.points, mesh.faces)]))
    close(both, layer(x, mesh).repeat(2, 1), 1e-6)
    gradcheck(lambda points: layer(x, ft.Mesh(points, mesh.faces)), mesh.points)


def test_on_a_normalised_graph_the_chebyshev_kind_is_a_polynomial_of_the_adjacency():
    layer, x = ft.nn.SpectralFilter(1, "chebyshev", terms=2, scale="auto").double(), randn(3, 500, 1)
    layer.weight.data = torch.tensor([[0.0], [-1.0]]).double()
    close(layer(x, ft.laplacian(ring(500), normalized=True)), (x.roll(1, 1) + x.roll(-1, 1)) / 2)


NUMBERS = {
    "time": lambda t: ft.SpectralTransform(ft.filters.Diffusion(t), blob()),
    "gain": lambda t: ft.SpectralTransform(ft.filters.Diffusion(0.1) * t, blob()),
    "width": lambda t: ft.KernelTransform(ft.kernels.Gaussian(t), blob()),
    "variance": lambda t: ft.KernelTransform(t * ft.kernels.Gaussian(0.5), blob()),
    "offset": lambda t: ft.KernelTransform(ft.kernels.Polynomial(2, t), blob()),
    "factor": lambda t: ft.KernelTransform(ft.kernels.Gaussian(0.5), blob()) * t,
    "seeds": lambda t: ft.DiscreteTransform(ft.partitions.Diffusion(4, t), blob()),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_a_positive_number_is_learned_by_a_line_search(name):
    x, number = randn(40, 2), ft.nn.Positive(0.3)
    T, wanted = NUMBERS[name](number), NUMBERS[name](0.1)(x)
    optimiser = torch.optim.LBFGS(T.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = (T(x) - wanted).square().sum() / wanted.square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)
    assert abs(number().item() - 0.1) < 2e-3


def test_per_sample_gradients_through_a_pseudo_inverse():
    width, xs = torch.nn.Parameter(torch.tensor(0.3).double()), randn(2, 96, 1)
    layer = ft.nn.PseudoInverse(ft.KernelTransform(ft.kernels.Gaussian(width), rand(96, 3)), 8)

    def loss(parameters, x):
        return torch.func.functional_call(layer, parameters, (x,)).sin().sum()

    parameters = {name: value.detach() for name, value in layer.named_parameters()}
    (found,) = torch.vmap(torch.func.grad(loss), (None, 0))(parameters, xs).values()
    close(found, torch.stack([torch.autograd.grad(layer(x).sin().sum(), width)[0] for x in xs]), 1e-7)


def sandwich(degree):
    return torch.nn.Sequential(ft.nn.FTransform2d(3, degree), ft.nn.InverseFTransform2d(3, degree)).eval()


@pytest.mark.parametrize("degree", [0, 1])
def test_export_with_a_free_batch_axis(degree):
    layers, x = sandwich(degree), torch.randn(5, 3, 16, 19)
    program = torch.export.export(layers, (x[:2],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    close(program.module()(x), layers(x), 1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("degree", [0, 1])
def test_onnx(degree, tmp_path):
    layers, x = sandwich(degree), torch.randn(5, 3, 16, 19)
    torch.onnx.export(layers, (x[:2],), tmp_path / "m.onnx", input_names=["x"], dynamic_shapes=({0: "batch"},))
    close(onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x.numpy()})[0], layers(x), 1e-5)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("shape", [(1, 1, 1, 7), (3, 7, 16, 19), (2, 3, 40, 4), (1, 20, 7, 7)])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_the_fused_grid_transform_equals_its_twin(backend, monkeypatch, degree, shape, layout):
    x = torch.randn(shape).contiguous(memory_format=layout).requires_grad_()

    def results(x):
        down = ft.nn.FTransform2d(ft.partitions.BSpline(2.5), degree)(x)
        up = ft.nn.InverseFTransform2d(ft.partitions.BSpline(2.5), degree)(down, shape)
        return down, up, torch.autograd.grad(up.sin().sum(), x)[0]

    found = results(x)
    assert shape[1] == 1 or layout != torch.channels_last or found[1].is_contiguous(memory_format=layout)
    monkeypatch.setenv("TORCHFT_NATIVE", "0")
    for own, reference in zip(found, results(x.contiguous()), strict=True):
        close(own, reference, 2e-5)
