"""Layers behave like any other module."""

import copy
import os
import socket

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, own_classes, python


class On(torch.nn.Module):
    def __init__(self, layer, domain):
        super().__init__()
        self.layer, self.domain = layer, domain

    def forward(self, x):
        return self.layer(x, self.domain)


class Sandwich(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.up = ft.nn.FTransform2d(3, 1), ft.nn.InverseFTransform2d(3, 1)

    def forward(self, x):
        return self.up(self.down(x.view(1, 2, 15, 20)), (15, 20))


def mesh():
    return blob(300).to(torch.float32)


def number(value):
    return torch.nn.Parameter(torch.tensor(value))


LAYERS = {
    "kernel": lambda: ft.KernelTransform(ft.kernels.Gaussian(number(0.4)), mesh(), "row"),
    "tiled kernel": lambda: ft.KernelTransform(ft.kernels.Sigmoid(number(0.4)), mesh()),
    "inverse": lambda: ft.nn.PseudoInverse(ft.KernelTransform(ft.kernels.Gaussian(0.4), mesh()), 6),
    **{
        method: lambda method=method: ft.SpectralTransform(ft.filters.Diffusion(number(0.02)), mesh(), method)
        for method in ("eigen", "chebyshev", "rational", "pade")
    },
    "discrete": lambda: ft.DiscreteTransform(ft.partitions.Triangular(0.7), mesh(), 1),
    "filter": lambda: On(ft.nn.SpectralFilter(2, "spline", k=12), mesh()),
    "whole filter": lambda: On(ft.nn.SpectralFilter(2), mesh()),
    "block": lambda: On(ft.nn.ShapeBlock(2, k=12), ft.batch([blob(100), blob(200)]).to(torch.float32)),
    "nodes": lambda: On(ft.nn.KernelLayer(torch.rand(4, 3), 0.5), mesh()),
    "grid": Sandwich,
    "own layer": lambda: On(own_classes().Wave(2, k=12), mesh()),
    "own layer on an image": lambda: On(own_classes().Wave(2, k=12), ft.Grid((15, 20))),
    "own method": lambda: ft.nn.Denoiser(mesh(), method=["auto", own_classes().SpectralShrinkage(k=40)]),
    "denoiser": lambda: ft.nn.Denoiser(mesh()),
    "low-rank denoiser": lambda: ft.nn.Denoiser(mesh(), method="lowrank"),
    "laplacian denoiser": lambda: ft.nn.Denoiser(mesh(), method="laplacian"),
}


@pytest.fixture(params=LAYERS)
def layer(request, device):
    torch.compiler.reset()
    return LAYERS[request.param]()


def signal():
    return (mesh().points[:, :2] + 0.1 * torch.randn(300, 2)).requires_grad_()


def results(function, layer, x):
    out = function(x)
    return out, *torch.autograd.grad(out.float().square().sum(), [x, *layer.parameters()])


def assert_same(function, layer, tol):
    x = signal()
    for expected, actual in zip(results(layer, layer, x), results(function, layer, x), strict=True):
        close(actual, expected, tol)


@pytest.mark.not_simulated("compiler")
def test_compile(layer):
    compiled = torch.compile(layer, fullgraph=True, backend=os.environ.get("TORCHFT_COMPILER", "aot_eager"))

    def without_a_default_device(x):
        with torch._C.DisableTorchFunction():  # under one, torch cannot compile its own Tensor.unflatten
            return compiled(x)

    assert_same(without_a_default_device, layer, 1e-4)


@pytest.mark.parametrize("name", ["block", "grid"])
def test_under_a_default_device_compiled_code_leaves_its_graph(name):
    torch.compiler.reset()
    with torch.device("cpu"):
        layer = LAYERS[name]()
        assert_same(torch.compile(layer, backend="aot_eager"), layer, 1e-4)


def test_compile_to_machine_code():
    layer = LAYERS["block"]()
    assert_same(torch.compile(layer, fullgraph=True), layer, 1e-4)


@pytest.mark.not_simulated("compiler")
def test_export(layer):
    x = signal().detach()
    layer(x)
    close(torch.export.export(layer, (x,)).module()(2 * x), layer(2 * x), 1e-5)
    close(copy.deepcopy(layer)(x), layer(x), 1e-6)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_trace(layer):
    x, other = signal().detach(), signal().detach().flip(0)
    close(torch.jit.trace(layer, (x,), check_trace=False)(other), layer(other), 1e-5)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_trace_does_not_freeze_the_geometry():
    faces, x, points = mesh().faces, signal().detach(), mesh().points

    def blur(p):
        return ft.KernelTransform(ft.kernels.Gaussian(0.1), points, "row", target=p)(x)

    close(torch.jit.trace(blur, points[:40].clone())(3 * points[:40]), blur(3 * points[:40]), 1e-5)
    with pytest.raises(RuntimeError, match="would freeze"):
        torch.jit.trace(lambda p: ft.SpectralTransform(ft.filters.Diffusion(0.1), ft.Mesh(p, faces))(x), points)


def test_func(layer):
    x, parameters = signal(), dict(layer.named_parameters())
    expected = results(layer, layer, x)[1:]

    def loss(x, parameters):
        return torch.func.functional_call(layer, parameters, (x,)).square().sum()

    by_signal, by_parameter = torch.vmap(torch.func.grad(loss, (0, 1)), (0, None))(torch.stack([-x, x]), parameters)
    for actual, wanted in zip([by_signal, *by_parameter.values()], expected, strict=True):
        close(actual[1], wanted, 1e-4)


@pytest.mark.not_simulated("autocast")
def test_autocast(layer, device):
    assert_same(torch.autocast(device, torch.bfloat16)(layer), layer, 0.05)


def test_compiled_code_refuses_a_stale_operator():
    layer, x = LAYERS["filter"](), signal()
    layer(x)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    compiled(x)
    layer.domain.points.mul_(2)
    with pytest.raises(RuntimeError, match="geometry changed"):
        compiled(x)


def test_compiling_before_the_first_use():
    torch.compiler.reset()
    layer, x = LAYERS["filter"](), signal()
    with pytest.raises(RuntimeError, match="call this operator once"):
        torch.compile(layer, fullgraph=True, backend="aot_eager")(x)
    with pytest.raises(RuntimeError, match="call this operator once"):
        torch.export.export(layer, (x,))
    close(torch.compile(layer, backend="aot_eager")(x), layer(x), 1e-5)


@pytest.mark.not_simulated("compiler")
def test_a_first_use_under_the_compiler_is_right(layer):
    x = signal()
    close(torch.compile(layer, backend="eager")(x), layer(x), 1e-4)


FUNCTIONS = {
    "denoise": lambda x, domain: ft.denoise(x, domain, method="laplacian"),
    "inpaint": lambda x, domain: ft.inpaint(x, domain, x[:, 0] > 0),
    "solve": lambda x, domain: ft.SpectralTransform(ft.filters.Diffusion(0.02), domain).solve(x, 0.1),
}


@pytest.mark.filterwarnings("ignore:Dynamo does not know")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_may_be_called_from_compiled_code(name):
    torch.compiler.reset()
    x = signal().detach()
    close(torch.compile(FUNCTIONS[name], backend="eager")(x, mesh()), FUNCTIONS[name](x, mesh()), 1e-4)


def test_second_derivatives_of_eigenpairs_raise():
    points = blob().points.requires_grad_()
    values = ft.eigenpairs(ft.Mesh(points, blob().faces), 3)[0]
    (slope,) = torch.autograd.grad(values.sum(), points, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        slope.square().sum().backward()


def test_two_processes_equal_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    done = python(
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "-m",
        "tests.nn.two_ranks",
    )
    assert done.returncode == 0 and done.stdout.count("agrees") == 2, done.stderr


@pytest.mark.parametrize("is_batch", [False, True])
def test_a_compiled_shape_network_copies_its_checks_to_the_host_once(is_batch):
    mesh, network, copies = ft.shapes.torus(12, 8), ft.models.ShapeNetwork(3, 2, width=4, depth=2, k=7), []
    shapes = ft.batch([mesh, ft.shapes.sphere(50)]) if is_batch else mesh
    x = shapes.points.clone()
    expected = network(x, shapes)

    def counting(graph, _):
        copies.extend(node for node in graph.graph.nodes if node.target == "cpu")
        return graph

    compiled = torch.compile(network, fullgraph=True, backend=counting)
    close(compiled(x, shapes), expected, 1e-5)
    assert len(copies) == 1
    with pytest.raises(RuntimeError, match="signal must be finite"):
        compiled(x / 0, shapes)
    mesh.points.data.mul_(2)
    with pytest.raises(RuntimeError, match="geometry changed"):
        compiled(x, shapes)


def test_a_compiled_shape_network_may_meet_a_new_shape():
    mesh, network = ft.shapes.torus(12, 8), ft.models.ShapeNetwork(3, 2, width=4, depth=1, k=7)
    compiled, x = torch.compile(network, backend="aot_eager"), mesh.points.clone()
    close(compiled(x, mesh), network(x, mesh), 1e-5)
    with pytest.raises((RuntimeError, ValueError), match="signal must be finite"):
        compiled(x / 0, ft.shapes.torus(12, 8))
