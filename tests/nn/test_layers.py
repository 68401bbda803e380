import pickle

import numpy as np
import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, dense_filter, dense_pairs, gradcheck, own_classes, rand, randn
from torchft.nn import data as preparing

KINDS = ["diffusion", "chebyshev", "rational", "spline", "network"]


def shaken(layer):
    for parameter in layer.double().parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return layer


@pytest.mark.parametrize("kind", KINDS)
def test_filter_applies_its_response(device, kind):
    layer, mesh, x = shaken(ft.nn.SpectralFilter(2, kind, terms=5, scale=20.0)), blob(300), randn(300, 2)
    close(layer(x, mesh)[:, 1], dense_filter(lambda s: layer.response(s)[:, 1], mesh) @ x[:, 1], 1e-4)
    names = [name for name, _ in layer.named_parameters()]
    gradcheck(
        lambda *p: torch.func.functional_call(layer, dict(zip(names, p, strict=True)), (x[:40], blob())),
        *layer.parameters(),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_weights_serve_any_sampling(kind):
    layer, mesh = shaken(ft.nn.SpectralFilter(3, kind, k=16, terms=5, scale=10.0)), ft.shapes.sphere(1500)
    for domain in (ft.shapes.sphere(500), mesh, ft.PointCloud(mesh.points, 32)):
        close(layer(domain.points, domain), domain.points * layer.response(torch.tensor(2.0)), 0.02)


def test_a_batch_equals_a_loop(device):
    shapes, x = [blob(30), ft.PointCloud(blob(50).points), blob(8)], randn(88, 4)
    block, signature, kernel = (
        shaken(ft.nn.ShapeBlock(4, k=12)),
        ft.nn.HeatKernelSignature(4, 12),
        ft.nn.KernelLayer(rand(5, 3), 0.5),
    )
    layers = [block, lambda x, d: signature(d), lambda x, d: kernel.inverse(kernel(x, d), d)]
    layers += [own_classes().Wave(4, k=12).double()]
    layers += [lambda x, d, how=how: ft.nn.pool(x, d, how).view(-1, 4) for how in ("mean", "sum", "max")]
    for layer in layers:
        close(
            layer(x, ft.batch(shapes)),
            torch.cat([layer(*pair) for pair in zip(x.split([30, 50, 8]), shapes, strict=True)]),
        )


def test_signature():
    values, vectors = dense_pairs(blob())
    close(ft.nn.HeatKernelSignature([0.25], 40)(blob())[:, 0], vectors**2 @ torch.exp(-0.25 * values))


def test_gradient_features_of_a_plane():
    mesh, layer = ft.shapes.square(9).to(torch.float64), ft.nn.GradientFeatures(2).double()
    expected = torch.tanh(
        layer.stretch.weight.diagonal() + torch.stack([-layer.turn.weight[0, 1], layer.turn.weight[1, 0]])
    )
    close(layer(mesh.points, mesh), expected.expand(81, 2), 1e-4)


@pytest.mark.parametrize("make", [lambda points: ft.Mesh(points, blob().faces), ft.PointCloud])
def test_network_ignores_rotation_and_reaches_the_points(device, make):
    block, signature = shaken(ft.nn.ShapeBlock(4, k=10)), ft.nn.HeatKernelSignature(4, 10)

    def network(points):
        return block(signature(make(points)), make(points))

    close(network(blob().points @ torch.matrix_exp((skew := randn(3, 3)) - skew.mT)), network(blob().points), 1e-7)
    gradcheck(network, blob().points)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("shape", [(11,), (10, 13), (7, 8, 9)])
def test_grid_layers_are_channels_first(device, shape, degree):
    down, up = (getattr(ft.nn, f"{name}{len(shape)}d")(3, degree) for name in ("FTransform", "InverseFTransform"))
    T, x = ft.DiscreteTransform(ft.partitions.Triangular(3), ft.Grid(shape), degree), randn(2, 3, *shape)
    components = T(x.movedim(1, -1))
    close(down(x), components.movedim(-1, 1))
    close(up(down(x), output_size=shape), T.inverse(components).movedim(-1, 1))
    with pytest.raises(ValueError, match="output_size"):
        up(down(x), output_size=100)


def test_loader_workers():
    items = [(ft.nn.precompute(blob(count), 8), randn(count, 4), count) for count in (20, 30, 25, 35)]
    block = ft.nn.ShapeBlock(4, k=8).double()
    loader = torch.utils.data.DataLoader(items, 2, collate_fn=ft.nn.collate, num_workers=1)
    results = [(block(x, shapes), labels) for shapes, x, labels in loader]
    close(torch.cat([out for out, _ in results]), torch.cat([block(x, shape) for shape, x, _ in items]))
    assert results[1][1].tolist() == [25, 35]
    close(block(items[0][1], pickle.loads(pickle.dumps(items[0][0]))), results[0][0][:20])


def test_disk_cache(tmp_path, monkeypatch):
    signature = ft.nn.HeatKernelSignature(3, 8)
    expected = signature(ft.nn.precompute(blob(), 8, tmp_path))
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    assert np.load(file)["version"] == preparing.CACHE_VERSION == 1
    for damaged in (b"", whole[:300], whole[:2000] + b"junk" + whole[2004:]):
        file.write_bytes(damaged)
        close(signature(ft.nn.precompute(blob(), 8, tmp_path)), expected)
        assert file.read_bytes() != damaged
    ft.nn.precompute(blob(), 9, tmp_path), ft.nn.precompute(ft.Mesh(2 * blob().points, blob().faces), 8, tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr("torchft.spectral.pairs.lowest", None)
    close(signature(ft.nn.precompute(blob(), 8, tmp_path)), expected)
