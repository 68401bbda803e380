"""A tensor (B, N, d) of points works wherever a domain does, and equals a loop over its clouds."""

import gc
import weakref

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import close, rand, randn
from torchft.spectral import pairs


def clouds(count=3, size=200, dtype=torch.float64):
    on_spheres = torch.nn.functional.normalize(torch.randn(count, size, 3, dtype=dtype), dim=2)
    return on_spheres * (0.5 + torch.rand(count, 1, 3, dtype=dtype))


USES = {
    "laplacian": lambda x, p: ft.laplacian(p) @ x,
    "heat weights": lambda x, p: ft.laplacian(p, weights="heat", t=0.05).solve(x, 1.0),
    "transform": lambda x, p: ft.SpectralTransform(ft.filters.Diffusion(0.02), p, tol=1e-8)(x),
    "truncated": lambda x, p: ft.SpectralTransform(ft.filters.Diffusion(0.02), p, k=9)(x),
    "signature": lambda x, p: ft.nn.HeatKernelSignature(3, 9)(p),
    "automatic scale": lambda x, p: ft.nn.SpectralFilter(2, scale="auto", tol=1e-8)(x, p),
    "block": lambda x, p: ft.nn.ShapeBlock(2, k=9, scale="auto").to(x)(x, p),
    "denoise": lambda x, p: ft.denoise(x, p),
    "denoise shape": lambda x, p: ft.denoise_shape(p + 0.02 * x[..., :1]),
    "inpaint": lambda x, p: ft.inpaint(x, p, x > -0.5),
    "extension": lambda x, p: ft.Extension(p, 0.9 * p[..., :7, :])(x),
    "local extension": lambda x, p: ft.Extension(p, 0.9 * p[..., :7, :], neighbors=6)(x),
}


def seeded(use, x, points):
    torch.manual_seed(0)
    return use(x, points)


@pytest.mark.parametrize("name", USES)
def test_equals_a_loop(device, name):
    points = clouds(2)
    points[1, 150:] = points[1, :50]  # as when a small cloud is padded
    x = points[..., :2].sin() + 0.1 * randn(2, 200, 2)
    points = clouds(2) if name == "extension" else points
    close(
        seeded(USES[name], x, points),
        torch.stack([seeded(USES[name], *own) for own in zip(x, points, strict=True)]),
        1e-6,
    )


@pytest.mark.parametrize("name", ["laplacian", "truncated", "block", "local extension"])
def test_gradients_reach_the_points(name):
    points, x = clouds(2, 60).requires_grad_(), randn(2, 60, 2)
    loop = sum(seeded(USES[name], *own).square().sum() for own in zip(x, points, strict=True))
    close(
        *(torch.autograd.grad(loss, points)[0] for loss in (seeded(USES[name], x, points).square().sum(), loop)), 1e-6
    )


LAYOUTS = {
    "surface": clouds,
    "ball": lambda count, size, dtype: torch.randn(count, size, 3, dtype=dtype),
    "pieces": lambda count, size, dtype: clouds(count, size, dtype) + 9 * (torch.rand(count, size, 1) < 0.4),
    "outlier": lambda count, size, dtype: clouds(count, size, dtype) * (1 + 50 * (torch.arange(size) == 0))[:, None],
    "series": lambda count, size, dtype: torch.rand(count, size, 1, dtype=dtype),
    "repeats": lambda count, size, dtype: clouds(count, 9, dtype)[:, torch.arange(size) % 9],
}


@settings(max_examples=40)
@given(
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from([12, 90, 330]),
    st.integers(1, 12),
    st.booleans(),
    st.integers(0, 99),
)
def test_eigenpairs_on_any_layout(layout, size, k, is_float64, seed):
    torch.manual_seed(seed)
    points, tol = LAYOUTS[layout](2, size, torch.float64 if is_float64 else torch.float32), 1e-8 if is_float64 else 1e-4
    values, vectors = ft.eigenpairs(points, k)
    for cloud, own_values, own_vectors in zip(points, values, vectors, strict=True):
        alone = ft.laplacian(cloud)
        assert torch.allclose(own_values, ft.eigenpairs(alone, k)[0], rtol=tol, atol=0)
        close(own_vectors.mT @ (alone.mass[:, None] * own_vectors), torch.eye(k), tol)


def test_ordinary_clouds_need_no_solve_of_their_own(monkeypatch):
    points = clouds(3, 600, torch.float32)
    expected = ft.eigenpairs(points[1], 20)
    monkeypatch.setattr(pairs, "lowest", None)
    values, vectors = ft.eigenpairs(points, 20)
    close(values[1], expected[0], 1e-5), close(vectors[1], expected[1], 5e-3)


def test_layers_share_a_tensors_operators_and_see_it_change(monkeypatch):
    solves, solve = [], pairs.lowest_of_each
    monkeypatch.setattr(pairs, "lowest_of_each", lambda *given: solves.append(1) or solve(*given))
    layer, points, x = ft.nn.SpectralFilter(2, k=6), clouds(), randn(3, 200, 2)
    assert torch.equal(layer(x, points), layer(x, points)) and len(solves) == 1
    points.data.mul_(3)
    close(layer(x, points), layer(x, points.clone()))
    ft.denoise(x, points)
    watcher = weakref.ref(points)
    del points
    gc.collect()
    assert watcher() is None


def test_the_choice_and_the_noise_follow_the_clouds():
    points, levels = clouds(), torch.tensor([[0.05], [0.1], [0.2]]).double()
    noisy = points[..., :2] + levels[:, None] * randn(3, 200, 2)
    close(ft.denoise(noisy, points, return_choice=True)[1].noise, levels.expand(3, 2), 0.2)
    close(ft.denoise(noisy, points, noise=levels, return_choice=True)[1].noise, levels.expand(3, 2))


@pytest.mark.parametrize("k", [8, None])
def test_fresh_points_do_not_recompile(k):
    torch.compiler.reset()
    block, x = ft.nn.ShapeBlock(2, k=k), torch.randn(3, 200, 2, requires_grad=True)
    compiled = torch.compile(block, backend="aot_eager", fullgraph=k is not None)
    compiled(x, clouds(dtype=torch.float32))
    with torch.compiler.set_stance("fail_on_recompile"):
        points = clouds(dtype=torch.float32)
        outs = compiled(x, points), block(x, points)
    close(*outs, 1e-5), close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in outs), 1e-5)


def test_knn_under_vmap_and_at_any_size():
    points = rand(2, 3, 30, 4)
    assert all(map(torch.allclose, torch.vmap(ft.knn, (0, None))(points, 3), ft.knn(points, 3)))
    compiled = torch.compile(lambda p: ft.knn(p, 5)[1], backend="eager", fullgraph=True, dynamic=True)
    compiled(rand(2, 49, 8))
    with torch.compiler.set_stance("fail_on_recompile"):
        for points in (rand(3, 50, 8), rand(4, 77, 8)):
            assert torch.equal(compiled(points), ft.knn(points, 5)[1])


def test_a_batch_takes_tensors():
    assert ft.batch(clouds()).offsets.tolist() == [0, 200, 400, 600]
