"""Runs the automatic method under any of PyTorch's tools.

Its steps depend on the values of the signal, which neither the compiler nor ``vmap`` can follow. For those it becomes
one opaque op, whose backward runs the method again under autograd. The op's arguments describe the domain in full, so
that an exported program needs nothing else. A user's own methods are the exception: the op finds them by a key, and
gets their parameters as one vector.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchft._checks import require_memory
from torchft._runtime.cache import Cache, unique_key
from torchft._runtime.define import define
from torchft._runtime.loops import signed_as
from torchft._runtime.modes import is_batched, is_compiling, is_recorded, with_autograd
from torchft.denoisers.base import FIGURES, Denoised
from torchft.denoisers.noise.model import Assumptions
from torchft.denoisers.pipeline import Automatic, Options, least_memory
from torchft.denoisers.removed import warn_of_outliers
from torchft.denoisers.samples import on_samples
from torchft.denoisers.shapes import positions
from torchft.domains.base import Domain
from torchft.domains.cloud import PointCloud
from torchft.domains.graph import Graph
from torchft.domains.grid import Grid
from torchft.domains.mesh import Mesh
from torchft.domains.tetrahedra import TetMesh

_REBUILT = Cache(4)
_CHOICES: weakref.WeakValueDictionary[str, "Methods"] = weakref.WeakValueDictionary()
_ELSEWHERE = "this program was exported with a denoising method of your own, and runs only where that Denoiser lives"
_HIDDEN = (
    "a denoising method uses tensors that require a gradient and are not its parameters, which vmap and compiled code "
    "cannot reach; make it an ft.denoisers.Method that holds them"
)


class Methods:
    """The methods that a user chose. The op finds them by their ``key``, for as long as they live."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.modules = nn.ModuleList(method for method in options.methods if isinstance(method, nn.Module))
        self.key = unique_key()
        _CHOICES[self.key] = self

    def __reduce__(self) -> tuple[type, tuple[Options]]:
        return Methods, (self.options,)

    def weights(self) -> Tensor | None:
        parameters = [parameter.flatten().double() for parameter in self.modules.parameters()]
        return torch.cat(parameters) if parameters else None

    def run_with(self, weights: Tensor | None, compute: Callable[[], Denoised]) -> Denoised:
        """``compute()``, with those weights in the place of the parameters."""
        if weights is None:
            return compute()
        caller = _Caller(self.modules)
        own = dict(caller.named_parameters())
        parts = weights.split([parameter.numel() for parameter in own.values()])
        given = {name: part.view(own[name].shape).to(own[name].dtype) for name, part in zip(own, parts, strict=True)}
        return torch.func.functional_call(caller, given, (compute,))


class _Caller(nn.Module):
    def __init__(self, held: nn.Module) -> None:
        super().__init__()
        self.held = held

    def forward(self, compute: Callable[[], Denoised]) -> Denoised:
        return compute()


class _Key(str):
    """A key that keeps its methods alive, for a backward that comes after their ``Denoiser`` is gone."""

    methods: Methods


def denoise_automatically(
    y: Tensor,
    known: Tensor | None,
    sigma: Tensor | None,
    draw: Tensor | None,
    domain: Domain,
    assumptions: Assumptions,
    methods: Methods | None,
    may_be_correlated: bool,
) -> Denoised:
    if not is_recorded() and not is_batched(y, known, sigma, draw):
        options = Options() if methods is None else methods.options
        options = options._replace(assumptions=assumptions, may_be_correlated=may_be_correlated)
        return _denoise(y, known, sigma, draw, domain, options)

    if may_be_correlated:  # which the op cannot be told
        assumptions = assumptions._replace(correlated=True)
    key = "" if methods is None else methods.key
    if methods is not None and not is_compiling():
        key = _Key(key)
        key.methods = methods
    kind, sizes, spacing, geometry = _described(domain)
    weights = None if methods is None else methods.weights()
    said = assumptions.correlated, assumptions.keep_outliers, key, draw, assumptions.counts
    values, report = denoise_op(y, known, sigma, weights, *geometry, kind, sizes, spacing, *said)
    return Denoised(values, *report.detach().split(1, 1))


def _denoise(
    y: Tensor, known: Tensor | None, sigma: Tensor | None, draw: Tensor | None, domain: Domain, options: Options
) -> Denoised:
    """Signals that are the domain's own points are its shape, and the others are fields on it."""
    size = least_memory(y, domain, options, known is not None)
    require_memory(size, y.device, "denoising a signal of {:,} values at once, on {},", y.numel(), domain)
    run = Automatic(options).candidates
    is_plain = not options.methods and not options.assumptions.counts and draw is None
    is_shape = positions.which_are_points(y, known, domain) if is_plain else None
    if is_shape is None or not is_shape.any():
        found = on_samples(run, y, known, sigma, domain, draw)
        change = found.values - y if known is None else torch.where(known, found.values - y, 0)
        warn_of_outliers(change, found.sigma, found.outliers, domain.shape)
        return found
    shapes = is_shape.nonzero()[:, 0]
    found = positions.denoise_points(y[shapes], *positions.items_of(shapes, known, sigma), domain)
    result = Denoised.of(y).with_items(shapes, found)
    if len(fields := (~is_shape).nonzero()[:, 0]):
        found = on_samples(run, y[fields], *positions.items_of(fields, known, sigma), domain)
        result = result.with_items(fields, found)
    return result


def _described(domain: Domain) -> tuple[str, list[int], list[float], list[Tensor | None]]:
    """Its kind, its whole and its real numbers, and its points, indices, weights or normals, and mass."""
    if isinstance(domain, Grid):
        return "grid", list(domain.shape), list(domain.spacing), [None] * 4
    if isinstance(domain, Mesh):
        return "mesh", [len(domain)], [1.0], [domain.points, domain.faces, None, domain.given_mass]
    if isinstance(domain, TetMesh):
        return "solid", [len(domain)], [1.0], [domain.points, domain.cells, None, domain.given_mass]
    if isinstance(domain, PointCloud):
        return "cloud", [domain.k, domain.dim or 0], [1.0], [domain.points, None, domain.normals, domain.given_mass]
    matrix, mass = domain.assemble()
    edges = torch.stack([matrix.rows(), matrix.col])
    return "graph", [len(domain)], [1.0], [domain.points, edges, (-matrix.values).relu(), mass]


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
        return PointCloud(points, sizes[0], sizes[1] or None, mass=mass, normals=weights)
    return Graph.from_edges(index, weights, sizes[0], mass=mass, points=points)


def _evaluate(inputs: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """The op, on its arguments in their order."""
    y, known, sigma, weights, *geometry = inputs[:8]
    kind, sizes, spacing, correlated, keep_outliers, key, *later = inputs[8:]
    draw, counts = later + [None, False][len(later) :]  # the dispatcher leaves out what equals its default
    assumptions = Assumptions(correlated, keep_outliers, counts)
    shapes = tuple(None if part is None else part.shape for part in geometry)

    def build() -> Domain:
        return _rebuilt(kind, sizes, spacing, [None if part is None else part.clone() for part in geometry], y.device)

    domain = _REBUILT.get((kind, tuple(sizes), tuple(spacing), y.device, shapes), geometry, build)
    if not key:
        found = _denoise(y, known, sigma, draw, domain, Options(assumptions))
    elif (methods := _CHOICES.get(key)) is None:
        raise RuntimeError(_ELSEWHERE)
    else:
        options = methods.options._replace(assumptions=assumptions)
        found = methods.run_with(weights, lambda: _denoise(y, known, sigma, draw, domain, options))
    return found.values.clone(memory_format=torch.contiguous_format), torch.cat(found[1:], 1)


def _detached(inputs: Sequence[Any]) -> list[Any]:
    return [value.detach() if isinstance(value, Tensor) else value for value in inputs]


def _denoise_op(
    y: Tensor,
    known: Tensor | None,
    sigma: Tensor | None,
    parameters: Tensor | None,
    points: Tensor | None,
    index: Tensor | None,
    weights: Tensor | None,
    mass: Tensor | None,
    kind: str,
    sizes: Sequence[int],
    spacing: Sequence[float],
    correlated: bool | None,
    keep_outliers: bool,
    methods: str,
    draw: Tensor | None = None,  # saved exports call it without these two
    counts: bool = False,
) -> tuple[Tensor, Tensor]:
    """The result, and the report ``(batch, 4, channels)`` of the figures of ``Denoised``."""
    tensors = [y, known, sigma, parameters, points, index, weights, mass]
    inputs = _detached([*tensors, kind, sizes, spacing, correlated, keep_outliers, methods, draw, counts])
    with with_autograd():  # under which a tensor that the op was not given shows itself
        values, report = _evaluate(inputs)
    if values.requires_grad:
        raise RuntimeError(_HIDDEN)
    return values, report


def _gradient(g: Tensor, place: int, *inputs: Any) -> Tensor:
    """The gradient in the tensor at that ``place`` among the op's ``inputs``."""
    with with_autograd():
        detached = _detached(inputs)
        leaf = detached[place].requires_grad_()
        values, _ = _evaluate(detached)
        if not values.requires_grad:
            return leaf.new_zeros(leaf.shape)
        return torch.autograd.grad(values, leaf, g, materialize_grads=True)[0].contiguous()


def _differentiate(needs: Sequence[bool], grads: tuple[Tensor | None, ...], *inputs: Any) -> dict[int, Tensor]:
    places = [] if grads[0] is None else [place for place, need in enumerate(needs) if need is True]
    return {place: denoise_op_backward(grads[0], place, *inputs) for place in places}


def _fake(y: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return y.new_empty(y.shape), y.new_empty(y.shape[0], len(FIGURES), y.shape[2], dtype=torch.float64)


_backward = signed_as(_denoise_op, _gradient, Tensor, g=Tensor, place=int)
denoise_op_backward = define(_backward, lambda g, at, *inputs: inputs[at].new_empty(inputs[at].shape), waits=True)
denoise_op = define(_denoise_op, _fake, _differentiate, waits=True)
