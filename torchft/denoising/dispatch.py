"""Runs the automatic method under any of PyTorch's tools.

Its steps depend on the values of the signal, which neither the compiler nor ``vmap`` can follow. For those it becomes
one opaque op. The op's arguments describe the domain in full, so that an exported program needs nothing else, and its
backward runs the method again under autograd.
"""

import ast
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchft._runtime.cache import Cache
from torchft._runtime.define import define
from torchft._runtime.modes import is_batched, is_recorded, with_autograd
from torchft.denoising import routes
from torchft.denoising.automatic import Outcome
from torchft.denoising.noise.model import Assumptions
from torchft.denoising.shapes import positions
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.grid import Grid
from torchft.domains.mesh import Mesh
from torchft.domains.tetrahedra import TetMesh

_REBUILT = Cache(4)
_FIGURES = 4  # of the report, which the op returns as further samples


def denoise_flat(
    domain: Domain, settings: routes.Settings, x: Tensor, known: Tensor | None, deviation: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The result for ``x (..., n, channels)``, and the report ``(4, signals × channels)``."""

    def as_signals(values: Tensor) -> Tensor:
        return values.reshape(-1, *values.shape[-2:]).mT.contiguous()

    signals = as_signals(x)
    known = None if known is None else as_signals(known.expand_as(x))
    deviation = None if deviation is None else as_signals(deviation.to(x.dtype))
    hidden = is_recorded() or is_batched(signals, known, deviation)
    if hidden and not settings.methods:
        kind, sizes, spacing, geometry = _described(domain)
        text = f"{[kind, sizes, spacing, [*settings.assumptions]]}"
        both = denoise_opaquely(signals, known, deviation, *geometry, text)
        values = both[..., :-_FIGURES]
        report = both[..., -_FIGURES:].movedim(-1, 0)
    else:
        values, report = _denoise(domain, settings, signals, known, deviation)
    return values.mT.reshape(x.shape), report.flatten(1).double()


def _denoise(
    domain: Domain, settings: routes.Settings, x: Tensor, known: Tensor | None, deviation: Tensor | None
) -> Outcome:
    """Signals that are the domain's own points are its shape, and the others are fields on it."""
    is_shape = positions.which_are_points(x, known, domain) & (not settings.methods)
    if not is_shape.any():
        return routes.run(domain, settings, x, known, deviation)
    values = x
    report = x.new_zeros(_FIGURES, *x.shape[:2])
    for chosen in (is_shape, ~is_shape):
        if len(index := chosen.nonzero()[:, 0]):
            parts = x[index], *positions.items_of(index, known, deviation)
            outcome = positions.run(domain, *parts) if chosen is is_shape else routes.run(domain, settings, *parts)
            values = values.index_copy(0, index, outcome.values)
            report = report.index_copy(1, index, outcome.report)
    return Outcome(values, report)


def _described(domain: Domain) -> tuple[str, list[int], list[float], list[Tensor | None]]:
    """Its kind, its whole and its real numbers, and its points, indices, weights and mass."""
    if isinstance(domain, Grid):
        return "grid", list(domain.shape), list(domain.spacing), [None] * 4
    if isinstance(domain, Mesh):
        return "mesh", [], [], [domain.points, domain.faces, None, domain.given_mass]
    if isinstance(domain, TetMesh):
        return "solid", [], [], [domain.points, domain.cells, None, domain.given_mass]
    if isinstance(domain, PointCloud):
        return "cloud", [domain.k, domain.dim or 0], [], [domain.points, None, None, domain.given_mass]
    matrix, mass = domain.assemble()
    return (
        "graph",
        [len(domain)],
        [],
        [domain.points, torch.stack([matrix.rows(), matrix.col]), (-matrix.values).relu(), mass],
    )


def _rebuilt(
    kind: str, sizes: Sequence[int], spacing: Sequence[float], geometry: Sequence[Any], device: torch.device
) -> Domain:
    points, index, weights, mass = geometry
    if kind == "grid":
        return Grid(list(sizes), list(spacing)).to(device)
    if kind == "mesh":
        return Mesh(points, index, mass=mass)
    if kind == "solid":
        return TetMesh(points, index, mass=mass)
    if kind == "cloud":
        return PointCloud(points, sizes[0], sizes[1] or None, mass=mass)
    return Graph.from_edges(index, weights, sizes[0], mass=mass, points=points)


def _evaluate(tensors: Sequence[Any], settings: str) -> Tensor:
    x, known, deviation, *geometry = tensors
    kind, sizes, spacing, options = ast.literal_eval(settings)
    key = kind, tuple(sizes), tuple(spacing), x.device, tuple(None if part is None else part.shape for part in geometry)

    def build() -> Domain:
        return _rebuilt(kind, sizes, spacing, [None if part is None else part.clone() for part in geometry], x.device)

    domain = _REBUILT.get(key, geometry, build)
    values, report = _denoise(domain, routes.Settings(Assumptions(*options)), x, known, deviation)
    return torch.cat([values, report.movedim(0, -1)], -1)


def _denoise_opaquely(
    x: Tensor,
    known: Tensor | None,
    deviation: Tensor | None,
    points: Tensor | None,
    index: Tensor | None,
    weights: Tensor | None,
    mass: Tensor | None,
    settings: str,
) -> Tensor:
    tensors = [None if part is None else part.detach() for part in (x, known, deviation, points, index, weights, mass)]
    return _evaluate(tensors, settings)


def _denoise_opaquely_backward(
    g: Tensor,
    place: int,
    x: Tensor,
    known: Tensor | None,
    deviation: Tensor | None,
    points: Tensor | None,
    index: Tensor | None,
    weights: Tensor | None,
    mass: Tensor | None,
    settings: str,
) -> Tensor:
    """The gradient in the tensor at that ``place``."""
    with with_autograd():
        tensors: list[Any] = [
            None if part is None else part.detach() for part in (x, known, deviation, points, index, weights, mass)
        ]
        leaf = tensors[place].requires_grad_()
        out = _evaluate(tensors, settings)
        if not out.requires_grad:
            return leaf.new_zeros(leaf.shape)
        return torch.autograd.grad(out, leaf, g, materialize_grads=True)[0].contiguous()


def _differentiate(needs: Sequence[bool], g: Tensor, *inputs: Any) -> dict[int, Tensor]:
    return {place: denoise_opaquely_backward(g, place, *inputs) for place, need in enumerate(needs) if need}


denoise_opaquely_backward = define(
    _denoise_opaquely_backward, lambda g, place, *inputs: inputs[place].new_empty(inputs[place].shape)
)
denoise_opaquely = define(
    _denoise_opaquely, lambda x, *_: x.new_empty(*x.shape[:2], x.shape[2] + _FIGURES), _differentiate
)
