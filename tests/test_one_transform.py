"""The layers and the denoiser run the code of the public transforms that they stand for."""

import sys

import pytest
import torch

import torchft as ft
from tests.helpers import blob, close, rand, randn
from torchft import filters, kernels, partitions


def trace(call):
    """The qualified names of the package's functions that run."""
    names = set()

    def note(frame, event, _):
        if event == "call" and frame.f_globals.get("__name__", "").startswith("torchft."):
            names.add(f"{frame.f_globals['__name__'].rpartition('.')[2]}.{frame.f_code.co_qualname}")

    earlier = sys.getprofile()
    sys.setprofile(note)
    try:
        call()
    finally:
        sys.setprofile(earlier)
    return names


def test_the_low_rank_denoiser_is_nystroms_projection():
    y = randn(300, 2)
    ours = trace(lambda: ft.denoise(y, blob(300), method="lowrank"))
    T = ft.KernelTransform(kernels.Multiquadric(0.5), blob(300), landmarks=100)
    public = trace(lambda: (T.pinv(10) @ T)(y))
    approximation = {"nystrom.Nystrom.__init__", "nystrom.Nystrom.extend", "dominant.dominant"}
    assert approximation | {"decomposition.Basis.analyse", "decomposition.Basis.synthesise"} <= ours & public


@pytest.mark.parametrize(
    ("make", "k", "shared"),
    [
        (lambda: blob(400), 12, "pairs.filter_of.<locals>.by_shape"),
        (lambda: blob(400), None, "evaluation.series_of"),
        (lambda: ft.Grid((20, 20)), None, "cosine.filtered"),
    ],
)
def test_a_spectral_filter_is_a_spectral_transform(make, k, shared):
    layer, x = ft.nn.SpectralFilter(1, k=k).double(), randn(*make().shape, 1)
    T = ft.SpectralTransform(filters.Diffusion(0.01), make(), k=k)
    assert {"routes.choose", shared} <= trace(lambda: layer(x, make())) & trace(lambda: T(x))
    close(layer(x, make()), T(x), 1e-5)


def test_tikhonovs_method_takes_the_cosine_route():
    assert "cosine.filtered" in trace(lambda: ft.denoisers.Tikhonov()(randn(20, 20), 1.0, ft.Grid((20, 20))))


@pytest.mark.parametrize("kind", ["cloud", "grid"])
def test_the_fuzzy_layers_are_discrete_transforms(kind):
    domain = ft.PointCloud(rand(200, 2)) if kind == "cloud" else ft.Grid((12, 12))
    x, T = randn(*domain.shape, 3), ft.DiscreteTransform(partitions.Triangular(count=4), domain)
    shared = {f"memberships.Memberships.{step}" for step in ("weighed", "direct", "inverse")}
    gaussians, image = ft.nn.KernelLayer(rand(5, 2), 0.3), randn(1, 3, 12, 12)
    for call in (
        lambda: T.inverse(T(x)),
        lambda: ft.nn.FuzzyConv(3, 3, 4).double()(x, domain),
        lambda: gaussians.inverse(gaussians(x, domain), domain),
        lambda: ft.nn.InverseFTransform2d(4)(ft.nn.FTransform2d(4)(image), (12, 12)),
    ):
        assert shared <= trace(call)


def test_a_fuzzy_conv_that_mixes_nothing_smooths_as_the_transform_does():
    corners = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    cloud, x = ft.PointCloud(torch.cat([corners, rand(400, 2)])), randn(402, 1)
    layer = ft.nn.FuzzyConv(1, 1, 5, kernel_size=1).double()
    torch.nn.init.ones_(layer.conv.weight), torch.nn.init.zeros_(layer.conv.bias)
    T = ft.DiscreteTransform(partitions.Triangular(count=5), cloud)
    close(layer(x, cloud), T.inverse(T(x)))
