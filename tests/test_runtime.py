"""The package leaves torch's switches as it found them, and threads that share nothing do not disturb each other."""

import threading

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchft as ft
from tests.helpers import blob, close, python, randn
from torchft._runtime.modes import constants, full_precision

SWITCHES = """
import torch, torchft as ft
B = torch.backends
{before}
{call}
{after}
print(B.fp32_precision, B.cuda.matmul.fp32_precision, B.mkldnn.matmul.fp32_precision)
B.fp32_precision = B.cuda.matmul.fp32_precision = B.mkldnn.matmul.fp32_precision = 'none'
torch.set_float32_matmul_precision('highest')
B.cuda.matmul.fp32_precision = B.mkldnn.matmul.fp32_precision = 'none'
"""


def test_the_precision_switches_stay_as_they_were():
    settings = [
        ("B.fp32_precision = 'tf32'", "B.fp32_precision = 'none'"),
        ("B.fp32_precision = B.cuda.matmul.fp32_precision = 'tf32'", "B.fp32_precision = 'none'"),
        ("B.cuda.matmul.allow_tf32 = True", ""),
        ("torch.set_float32_matmul_precision('medium')", "print(torch.get_float32_matmul_precision())"),
    ]
    calls = "", "ft.eigenpairs(ft.shapes.torus(8, 8), 3)"
    done = python("-c", "".join(SWITCHES.format(before=a, call=call, after=b) for call in calls for a, b in settings))
    lines = done.stdout.splitlines()
    assert len(lines) == 10 and lines[:5] == lines[5:], done.stderr


def test_tf32_stays_suspended_until_the_last_thread_is_done(request):
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(lambda: setattr(matmul, "fp32_precision", "none"))
    matmul.fp32_precision = "tf32"
    first = full_precision(torch.device("cuda"))
    first.__enter__()
    with full_precision(torch.device("cuda")):
        first.__exit__(None, None, None)
        assert matmul.fp32_precision == "ieee"
    assert matmul.fp32_precision == "tf32"


@pytest.mark.parametrize("kind", ["cpu", "cuda", "mps", "xpu"])
def test_autocast_is_suspended_on_every_device(kind):
    torch.set_autocast_enabled(kind, True)
    try:
        for suspension in (constants(), full_precision(torch.device(kind))):
            with suspension:
                assert not torch.is_autocast_enabled(kind)
            assert torch.is_autocast_enabled(kind)
    finally:
        torch.set_autocast_enabled(kind, False)


def gradient_in_the_points(layer, mesh, x, run=lambda function, *given: function(*given)):
    points = mesh.points.clone().requires_grad_()
    out = run(lambda points: layer(x, ft.Mesh(points, mesh.faces)), points)
    return torch.autograd.grad(out.square().sum(), points)[0]


@pytest.mark.parametrize(("size", "k"), [(40, 9), (300, None)])
def test_threads_train_side_by_side(size, k):
    x, found, barrier = randn(size, 2), [], threading.Barrier(3)

    def train():
        layer, mesh = ft.nn.SpectralFilter(2, k=k).double(), blob(size)
        barrier.wait()
        found.extend(gradient_in_the_points(layer, mesh, x) for _ in range(6))

    threads = [threading.Thread(target=train) for _ in range(3)]
    for act in (threading.Thread.start, threading.Thread.join):
        list(map(act, threads))
    assert len(found) == 18
    close(torch.stack(found), found[0].expand(18, -1, -1))


def test_gradients_in_the_geometry_under_a_checkpoint():
    given = ft.nn.SpectralFilter(2, k=9).double(), blob(), randn(40, 2)
    found = gradient_in_the_points(*given, lambda *call: checkpoint(*call, use_reentrant=False))
    close(found, gradient_in_the_points(*given))
