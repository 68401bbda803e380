"""With ``tol``, values and every gradient agree with dense float64, on awkward clouds."""

import os

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchft as ft
from torchft.summation import planning, sums


class Mixture(ft.kernels.Radial):
    """A sharp bell whose weight is zero, so that only the gradient sees it."""

    def __init__(self, width):
        super().__init__(width)
        self.mix_factor = torch.nn.Parameter(torch.tensor([1.0, 0.0], dtype=torch.float64))

    def profile(self, r):
        return torch.exp(-0.5 * (r[..., None] * r.new_tensor([1, 5])) ** 2) @ self.mix_factor.to(r)


KERNELS = {
    name: getattr(ft.kernels, name) for name in ("Gaussian", "Exponential", "InverseMultiquadric", "RaisedCosine")
}
KERNELS["Mixture"] = Mixture


def cloud(kind, count, dim):
    points = torch.rand(count, dim, dtype=torch.float64)
    if kind == "clusters":
        points = 0.2 * points + 30 * torch.randn(4, dim)[torch.randint(4, (count,))]
    elif kind == "lost":
        points[:3] = -9999 * torch.rand(3, dim)
    elif kind == "tails":
        points = 0.3 * (1.5 * torch.randn_like(points)).exp()
    elif kind == "offset":
        points = points + 1e6
    return points


@pytest.fixture(autouse=True)
def plans_pay(monkeypatch):
    """So that small clouds take the fast sums."""
    monkeypatch.setattr(sums, "_PLANNED_FROM", 0.0)
    monkeypatch.setattr(planning, "PAIR", 2e-6)
    monkeypatch.setattr(planning, "PAIR_IN_TORCH", 4e-6)
    monkeypatch.setattr(planning, "_NEAR_PAIR", 2e-7)
    monkeypatch.setattr(planning, "_TABLE_PAIR", 2e-7)


@settings(max_examples=int(os.environ.get("TORCHFT_DRAWS", 20)))
@given(
    st.sampled_from(list(KERNELS)),
    st.sampled_from([None, "row", "symmetric"]),
    st.sampled_from([1e-3, 1e-5, 1e-7]),
    st.sampled_from(["even", "clusters", "lost", "tails", "offset"]),
    st.integers(1, 2),
    st.sampled_from([0.05, 0.3]),
    st.integers(0, 1000),
)
@example("InverseMultiquadric", None, 1e-5, "lost", 2, 0.05, 1)  # the width's gradient crosses a smoothed part
def test_values_and_gradients(name, normalize, tol, kind, dim, size, seed):
    torch.manual_seed(seed)
    points = cloud(kind, 500, dim)
    points = (points[torch.randperm(500)] if seed % 2 else points).requires_grad_()
    f, pulls = torch.randn(500, 8, dtype=torch.float64, requires_grad=True), torch.randn(4, 500, 8, dtype=torch.float64)
    kernel = KERNELS[name](torch.nn.Parameter(torch.tensor(size, dtype=torch.float64)))

    def results(tol):
        """Several pulls, since a gradient in one number may be small by chance."""
        out = ft.KernelTransform(kernel, points, normalize, tol=tol)(f)
        each = [torch.autograd.grad(out, [f, points, *kernel.parameters()], pull, retain_graph=True) for pull in pulls]
        return [out, *map(torch.stack, zip(*each, strict=True))]

    for place, (fast, exact) in enumerate(zip(results(tol), results(None), strict=True)):
        assert (fast - exact).norm() <= (1 if place < 2 else 3) * tol * exact.norm() + 1e-9, place
