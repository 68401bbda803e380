"""One list of inputs drives opcheck, the gradients and the transforms of torch.func, for every op."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchft as ft
from tests.helpers import blob, close, gradcheck, python, rand
from torchft.denoisers import opaque
from torchft.domains import tangents
from torchft.linalg import inverse, resolvent
from torchft.ops import (
    assembly,
    chebyshev,
    edges,
    gram,
    groups,
    matching,
    nearby,
    neighbors,
    patches,
    sparse,
    splines,
    terms,
    wavelets,
)
from torchft.spectral import pairs


def loops(crow, col):
    """The denoisers' ops. Only the signals of these have a gradient: the rest comes from the shape."""
    images = rand(1, 1, 8, 10)
    corners = matching.reference_corners(images.shape[1:], 8, 3, images.device)
    found = corners.new_tensor([[[0, 1], [2, 1]]])
    bases = groups.packed_bases(groups.haar(8, images))
    shrinking = [
        images,
        None,
        rand(1, 2) / 9,
        rand(1, 2, 64) + 1,
        found,
        corners.new_tensor([0, 2]),
        bases,
        rand(64),
        8,
        1.0,
    ]
    forward = {
        "shrink_groups": (groups, shrinking, 0),
        "variation_flow": (edges, [crow, col, rand(len(col)) * 0 + 0.3, rand(2, 12), rand(2, 1) + 0.1, 0.5, 3], 3),
        "guided_series": (edges, [crow, col, rand(len(col)) * 0 + 0.1, *(rand(4, 2, 12) + 0.5), rand(4, 2)], 3),
        "wavelet_shrinkage": (wavelets, [rand(2, 16), None, rand(2, 1) / 20, rand(2, 2) + 1, 2, 1.0], 0),
    }
    backward = {
        f"{name}_backward": (torch.ops.torchft, [getattr(module, name)(*inputs), *inputs], None)
        for name, (module, inputs, _) in forward.items()
    }
    return forward | backward | {"match_patches": (matching, [images, corners, 8, 3, [1, 1, 3], 2], None)}


CONSTANTS = {"shrink_groups": (6, 7), "variation_flow": (2,), "guided_series": (2, 7), "chebyshev_terms": (2,)}


def cases():
    laplacian = blob(12).normalized_laplacian()
    crow, col, values, _ = laplacian.scaled(0.0, laplacian.bound(), torch.float64)
    x, y, one = rand(2, 5, 3), rand(2, 7, 3), rand(()) + 0.5
    described = [rand(1, 40, 1), *[None] * 7, "grid", [40], [1.0], False, False, ""]
    spline = [rand(9, 2), torch.zeros(2).double(), 3.0, torch.tensor(splines.spline_pieces(4), dtype=torch.float64)]
    near = ["gaussian", 2.0, rand(0, 4), rand(3), x[0], y[0], rand(7, 2)]
    return loops(crow, col) | {
        "spline_spread": (splines, [*spline, rand(9, 2), "6 7"], 4),
        "spline_read": (splines, [*spline, rand(2, 6, 7)], 4),
        "spline_slopes": (splines, [*spline, rand(2, 6, 7), rand(9, 2)], None),
        "nearby_sum": (nearby, near, 6),
        "nearby_slopes": (nearby, [*near, rand(5, 2)], None),
        "gram": (gram, ["gaussian", x, y, one, rand(2, 7, 2)], 4),
        "gram_backward": (gram, ["gaussian", x, y, one, rand(2, 7, 2), rand(2, 5, 2)], None),
        "sparse_product": (sparse, [crow, col, values, rand(2, 12, 3), 12, True], 3),
        "sampled_product": (sparse, [crow, col, rand(2, 12, 3), rand(2, 12, 3)], 3),
        "sparse_solve": (inverse, [crow, col, values, rand(12, 3), 2.0, 0.0], 3),
        "chebyshev": (chebyshev, [crow, col, values, rand(5, 3), rand(12, 3)], 4),
        "chebyshev_terms": (terms, [crow, col, values, rand(2, 12, 6), 3, True], 3),
        "resolvent_series": (resolvent, [crow, col, values, rand(5, 3), rand(12, 3), 2.0, 1.0, 0.5], 4),
        "chebyshev_moments": (chebyshev, [crow, col, values, rand(12, 3), 4], 3),
        "denoise_op": (opaque, described, 0),
        "denoise_op_backward": (opaque, [rand(1, 40, 1), 0, *described], None),
        "nearest": (neighbors, [rand(12, 3), [0, 4, 12], 5], None),
        "nearest_in_box": (neighbors, [rand(12, 2), rand(5, 2), 3, torch.tensor([1.0, 0.0])], None),
        "nearest_in_sets": (neighbors, [rand(2, 12, 3), 5], None),
        "modes_of_clouds": (pairs, [rand(2, 30, 3), 4, True], None),
        "gradients_of_clouds": (tangents, [rand(2, 30, 3), 16], None),
        "heat_weights": (assembly, [rand(12, 3), crow, col, one.expand(12).clone(), one.expand(12).clone()], 0),
        "heat_weights_backward": (assembly, [rand(12, 3), crow, col, rand(12), values, values], None),
        "patch_average": (patches, [rand(1, 2, 7, 8), rand(1), rand(1) / 10, 1, 1], 0),
    }


NAMES = sorted(name.split("::")[1] for name in torch._C._dispatch_get_all_op_names() if name.startswith("torchft::"))
NAMES.remove("denoise_opaquely")  # which only hands on the calls of programs that release 0.2.0 exported


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.not_simulated("compiler")
def test_opcheck(device, name):
    _, inputs, signal = cases()[name]
    if signal is not None:
        inputs = [x.clone().requires_grad_() if torch.is_tensor(x) and x.is_floating_point() else x for x in inputs]
    for place in CONSTANTS.get(name, ()):
        inputs[place] = inputs[place].detach()
    if name == "nearby_sum":  # fast sums run outside compiled graphs: which tiles a profile's gradient needs varies
        inputs[2:4] = [x.detach() for x in inputs[2:4]]
    assert set(torch.library.opcheck(getattr(torch.ops.torchft, name).default, inputs).values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_are_right_or_raise(device, name):
    module, inputs, signal = cases()[name]
    for place, x in enumerate(inputs):
        if not torch.is_tensor(x) or not x.is_floating_point() or not x.numel() or module is torch.ops.torchft:
            continue

        def function(x, place=place):
            out = getattr(module, name)(*inputs[:place], x, *inputs[place + 1 :])
            return out[0] if isinstance(out, tuple) else out

        try:
            slope = torch.func.jvp(function, (x,), (x,))[1]
        except NotImplementedError:
            pass
        else:
            close(slope, (function(x * (1 + 1e-6)) - function(x * (1 - 1e-6))) / 2e-6, 1e-6)
        if place == signal:
            gradcheck(function, x)
            close(torch.vmap(function)(torch.stack([x, 2 * x]))[1], function(2 * x))
            close(
                torch.func.grad(lambda x: function(x).sum())(x),
                torch.autograd.functional.vjp(lambda x: function(x).sum(), x)[1],
            )


@pytest.mark.parametrize("name", NAMES)
def test_results_stay_on_a_fake_gpu(name):
    module, inputs, _ = cases()[name]
    with FakeTensorMode():
        inputs = [torch.empty(x.shape, dtype=x.dtype, device="cuda") if torch.is_tensor(x) else x for x in inputs]
        out = getattr(module, name)(*inputs)
    assert all(part.is_cuda for part in (out if isinstance(out, tuple) else [out]))


def test_transforms_make_no_tensor_on_the_default_device():
    """With "meta" as the default, a tensor that ignores its inputs' device has no data, and spoils the result."""
    mesh, x, image = blob(400), rand(400, 2), rand(20, 21, 1)
    transforms = [
        ft.KernelTransform(ft.kernels.Gaussian(0.5), mesh, "symmetric").pinv(5),
        ft.DiscreteTransform(ft.partitions.BSpline(0.5), mesh, 1),
        ft.DiscreteTransform(ft.partitions.Diffusion(5), mesh),
        ft.SpectralTransform(ft.filters.Diffusion(0.1), ft.PointCloud(mesh.points), k=8),
        ft.nn.Denoiser(mesh),
        *(
            ft.SpectralTransform(ft.filters.Diffusion(0.1), mesh, method)
            for method in ("chebyshev", "rational", "pade")
        ),
    ]
    block, grid = ft.nn.ShapeBlock(2, k=8).double(), ft.Grid((20, 21))
    with torch.device("meta"):
        results = [T(x) for T in transforms] + [block(torch.cat([x, x]), ft.batch([mesh, mesh]))]
        results += [ft.inpaint(x, mesh, x > 0.2), ft.denoise(image, grid, image > 0.2), ft.denoise(x, mesh, x > 0.2)]
    assert all(out.device.type == "cpu" and out.isfinite().all() for out in results)


def test_every_op_is_registered_by_the_import():
    names = "sorted(name for name in torch._C._dispatch_get_all_op_names() if name.startswith('torchft::'))"
    modules = "[module.name for module in pkgutil.walk_packages(torchft.__path__, 'torchft.')]"
    everything = f"[__import__(name) for name in {modules} if '.gpu' not in name and 'ops._' not in name]"
    done = python("-c", f"import pkgutil, torch, torchft; first = {names}; {everything}; assert first == {names}")
    assert done.returncode == 0, done.stderr


def test_a_saved_export_loads_in_a_new_process(tmp_path):
    heat, x = ft.SpectralTransform(ft.filters.Diffusion(0.01), blob(), "chebyshev"), rand(40, 2)
    torch.save((x, heat(x)), tmp_path / "pair.pt")
    torch.export.save(torch.export.export(heat, (x,)), tmp_path / "heat.pt2")
    check = "x, y = torch.load('{0}/pair.pt'); assert torch.allclose(torch.export.load('{0}/heat.pt2').module()(x), y)"
    done = python("-c", "import torch, torchft; " + check.format(tmp_path))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "make",
    [
        lambda points, kernel: ft.KernelTransform(kernel, points, landmarks=10),
        lambda points, kernel: ft.Extension(points, points / 2, kernel),
        lambda points, kernel: ft.nn.Denoiser(points, rank=5, kernel=kernel),
    ],
    ids=["landmarks", "extension", "denoiser"],
)
def test_an_export_runs_on_a_processor_that_rounds_the_kernel_differently(make):
    module, x = make(rand(40, 3), ft.kernels.Gaussian(0.3)), rand(40, 2)
    expected = module(x)
    program = torch.export.export(module, (x,)).module()
    for node in program.graph.find_nodes(op="call_function", target=torch.ops.aten.exp.default):
        node.target = exp_rounded_up
    program.recompile()
    close(program(x), expected, 1e-8)


def exp_rounded_up(x):
    return x.exp() * (1 + 2**-52)


def test_the_denoiser_that_a_release_exported():
    x = rand(2, 3, 60)
    both = torch.ops.torchft.denoise_opaquely(x, *[None] * 6, "['grid', [60], [1.0], [False, False]]")
    close(both[..., :60].mT, ft.denoise(x.mT, ft.Grid(60), correlated=False))
