import ast
import functools
import itertools
import re
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import scipy.linalg
import torch

import torchft as ft
from torchft._runtime.cache import Cache

ROOT = Path(__file__).parent.parent


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def close(actual, expected, tol=1e-9):
    """The largest error is within ``tol`` of the largest expected value."""
    actual, expected = (
        torch.as_tensor(x if torch.is_tensor(x) else np.array(x)).detach().cpu() for x in (actual, expected)
    )
    assert actual.shape == expected.shape
    error, scale = (actual.double() - expected.double()).abs().max(), expected.double().abs().max()
    assert error <= tol * (scale or 1), f"error {error:.3g} at scale {scale:.3g}"


def gradcheck(function, *inputs, **options):
    inputs = [x.detach().clone().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, nondet_tol=1e-9, **options)


def blob(count=40):
    """A closed mesh in float64, with no symmetry."""
    mesh = ft.shapes.sphere(count).to(torch.get_default_device())
    noise = torch.rand(count, 3, generator=torch.Generator().manual_seed(count), dtype=torch.float64, device="cpu")
    points = mesh.points.double() * torch.tensor([1.0, 0.8, 0.6]) + noise.to(mesh.device) * 0.6 / count**0.5
    return ft.Mesh(points, mesh.faces)


def ring_edges(count, first=0):
    nodes = torch.arange(count)
    return torch.stack([nodes, (nodes + 1) % count]) + first


def ring(count, weights=None):
    return ft.Graph.from_edges(
        ring_edges(count), torch.ones(count, dtype=torch.float64) if weights is None else weights
    )


def dense_pairs(domain):
    laplacian = ft.laplacian(domain.to(torch.float64))
    stiffness, mass = laplacian.stiffness.to_dense().numpy(force=True), laplacian.mass.numpy(force=True)
    return [torch.as_tensor(part) for part in scipy.linalg.eigh(stiffness, np.diag(mass))]


def dense_filter(function, domain):
    values, vectors = dense_pairs(domain)
    values = torch.where(values < 1e-10 * values[-1], 0, values)
    return vectors * function(values) @ vectors.mT * domain.mass


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=ROOT, timeout=600, **options
    )


@functools.cache
def own_classes():
    """The layer and the method that the manual teaches."""
    module = sys.modules["own_page"] = types.ModuleType("own_page")
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/own-layers.md").read_text()):
        definitions = [node for node in ast.parse(block).body if isinstance(node, ast.Import | ast.ClassDef)]
        exec(compile(ast.Module(definitions, []), "own-layers.md", "exec"), vars(module))
    return module


def peak_growth(setup, work):
    """The bytes by which ``work`` raises the peak memory of a new process."""
    peak = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    done = python("-c", f"import torch, torchft as ft\n{setup}\nbefore = {peak}\n{work}\nprint({peak} - before)")
    assert done.returncode == 0, done.stderr
    return 1024 * int(done.stdout)


def cube(side=5, shake=0.0):
    """The unit cube in float64, with six tetrahedra in each of its small cubes."""
    along = torch.linspace(0, 1, side, dtype=torch.float64)
    points = torch.cartesian_prod(along, along, along)
    corners = torch.arange(side**3).view(side, side, side)[:-1, :-1, :-1].flatten()
    steps = torch.tensor([(0, *order) for order in itertools.permutations((1, side, side**2))]).cumsum(1)
    inner = ((points > 0) & (points < 1)).all(1, keepdim=True)
    return ft.TetMesh(
        points + inner * shake / side * (rand(side**3, 3) - 0.5), (corners[:, None, None] + steps).view(-1, 4)
    )


def afresh(domain):
    """A copy that keeps nothing."""
    return domain.replaced({}).sharing(Cache())
