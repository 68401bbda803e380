"""Whole calls on tiny inputs, in which every kernel that is launched runs as PTX, against the CPU's results."""

import copy

import pytest
import torch

import torchft as ft
from tests.gpu import ptx, simulator
from tests.gpu.simulator import DEVICE
from tests.helpers import blob, close
from torchft.ops import eigh


@pytest.fixture(scope="module")
def card():
    with simulator.as_a_wheel(ptx.ARCHITECTURES[0]) as kernels:
        yield kernels


def compare(call, kernels, tolerance):
    """``call(device)`` gives tensors. Those kernels must have run, and not only in their trials."""
    expected = call("cpu")
    with simulator.logged() as events:
        found = call(DEVICE)
    assert set(kernels.split()) <= {event.name for event in events if event.place != "trial"}
    for own, reference in zip(found, expected, strict=True):
        close(own.cpu(), reference, tolerance)


def step_of(layer, *inputs):
    """The result and the gradients of a copy of the layer."""

    def step(device):
        own = copy.deepcopy(layer).to(device)
        x, *others = (part.clone().to(device) for part in inputs)
        out = own(x.requires_grad_(), *others)
        return out, *torch.autograd.grad(out.square().mean(), [x, *own.parameters()])

    return step


def test_denoise_image_and_its_backward(card):
    squares = ((torch.arange(14) // 7)[:, None] + torch.arange(17) // 6) % 2
    image, weights = squares + 0.2 * torch.randn(14, 17).double(), torch.randn(14, 17).double()

    def call(device):
        y = image.to(device).requires_grad_()
        out = ft.denoise_image(y)
        return out, *torch.autograd.grad(out, y, weights.to(device))

    compare(call, "match_patches shrink_groups shrink_groups_backward variation_step guided_step", 1e-8)


def test_a_step_of_a_shape_block_on_new_clouds(card):
    clouds = torch.stack([blob(210).points * torch.tensor([1, stretch, 0.8]) for stretch in (1.1, 1.4)]).float()
    step = step_of(ft.nn.ShapeBlock(3, k=6), torch.randn(2, 210, 3), clouds)
    compare(step, "knn_tiles symmetric_eigenpairs chebyshev_step sparse_step sparse_product sampled_product", 1e-3)


def test_a_step_of_a_fuzzy_operator(card):
    model = ft.models.FuzzyOperator(1, 1, width=4, nodes=[4])
    compare(step_of(model, torch.randn(600, 1), torch.rand(600, 2)), "sparse_product", 1e-4)


def test_eigenpairs_by_the_multigrid(card, monkeypatch):
    monkeypatch.setattr(eigh, "_LARGEST_ON_A_GPU", 16)  # the PTX of a larger one takes seconds, and has its own test
    mesh = blob(700)

    def call(device):
        values, vectors = ft.eigenpairs(copy.deepcopy(mesh).to(device), 4, "multigrid")
        return values, vectors

    compare(call, "sparse_step", 1e-6)
