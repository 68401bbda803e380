"""The product of a radial kernel's Gram matrix with a signal, without the matrix."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchft._runtime.cache import can_be_kept
from torchft._runtime.define import define
from torchft.ops.backend import launch, trial_of
from torchft.ops.tilewise import Tilewise, gradients_by_place

TILE = 1 << 20  # entries of the matrix that the torch versions hold at once


def safe_sqrt(squared: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero."""
    if can_be_kept([squared]):
        return squared.relu().sqrt_()
    return torch.where(squared > 0, torch.where(squared > 0, squared, 1).sqrt(), squared * 0)


def _raised_cosine(squared_angle: Tensor) -> Tensor:
    """Near zero it is a series, whose second derivative the root would lose."""
    series = 1 - squared_angle / 4 + squared_angle**2 / 48
    return torch.where(squared_angle < 1e-5, series, (1 + torch.cos(safe_sqrt(squared_angle).clamp(max=math.pi))) / 2)


# Functions of the squared distance and the width, in the order of csrc/common/profiles.h.
PROFILES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "gaussian": lambda s, width: torch.exp(s * (-0.5 / width**2)),
    "exponential": lambda s, width: torch.exp(-safe_sqrt(s) / width),
    "triangular": lambda s, width: torch.relu(1 - safe_sqrt(s) / width),
    "raised_cosine": lambda s, width: _raised_cosine(s * (math.pi / width) ** 2),
    "multiquadric": lambda s, width: torch.sqrt(s + width**2),
    "inverse_multiquadric": lambda s, width: torch.rsqrt(s + width**2),
}
KINDS = {name: kind for kind, name in enumerate(PROFILES)}


def squared_distances(x: Tensor, y: Tensor, by_axis: bool = False) -> Tensor:
    """``(..., n, m)``, from differences: expanding the square cancels far from the origin.

    In many dimensions ``cdist`` is faster than going ``by_axis``, but it has no second derivative.
    """
    if x.shape[-1] > 8 and not by_axis:
        return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist").square()
    total = (x[..., :, None, 0] - y[..., None, :, 0]).square()
    for axis in range(1, x.shape[-1]):
        total = total + (x[..., :, None, axis] - y[..., None, :, axis]).square()
    return total


def _tiles(x: Tensor, y: Tensor) -> list[slice]:
    rows = max(1, TILE // max(1, y.shape[0] * y.shape[1]))
    return [slice(first, first + rows) for first in range(0, x.shape[1], rows)]


def _gram(profile: str, x: Tensor, y: Tensor, width: Tensor, v: Tensor) -> Tensor:
    """``K(x, y) v`` for ``x (b, n, d)``, ``y (b, m, d)`` and ``v (b, m, c)``."""
    out = _fake_gram(profile, x, y, width, v)
    x, y = (x.contiguous(),) * 2 if x is y else (x, y)  # the symmetric loop recognises a shared pointer
    if out.numel() and y.numel() and launch("gram", KINDS[profile], x, y, width, v, out):
        return out
    for rows in _tiles(x, y):
        out[:, rows] = PROFILES[profile](squared_distances(x[:, rows], y), width) @ v
    return out


def _fake_gram(profile: str, x: Tensor, y: Tensor, width: Tensor, v: Tensor) -> Tensor:
    return v.new_empty(x.shape[0], x.shape[1], v.shape[2])


def _slope(profile: str, s: Tensor, width: Tensor) -> Tensor:
    """``dK/ds``, written out because autograd does not run inside an op."""
    value = PROFILES[profile](s, width)
    if profile == "gaussian":
        return value * (-0.5 / width**2)
    if profile.endswith("multiquadric"):
        return 0.5 / value if profile == "multiquadric" else -0.5 * value**3
    r = s.sqrt()
    if profile == "raised_cosine":
        return torch.where(r < width, torch.sinc(r / width) * -((math.pi / 2 / width) ** 2), 0)
    return torch.where(s > 0, (value if profile == "exponential" else value.sign()) / (-2 * width * r), 0)


def _gram_backward(profile: str, x: Tensor, y: Tensor, width: Tensor, v: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of ``⟨g, K v⟩`` in ``x`` and, row by row, in the width ``w``.

    With ``s = |x_i − y_j|²``, each pair adds ``⟨g_i, v_j⟩ K′(s) · 2 (x_i − y_j)`` to its point. A profile is a function
    of ``s / w²``, which gives ``∂K/∂w = −2 s K′ / w``; or for the multiquadrics of ``s + w²``, which gives ``2 w K′``.
    """
    by_point, by_width = _fake_gram_backward(profile, x, y, width, v, g)
    if g.numel() and y.numel() and launch("gram_backward", KINDS[profile], x, y, width, v, g, by_point, by_width):
        return by_point, by_width
    for rows in _tiles(x, y):
        s = squared_distances(x[:, rows], y)
        weights = (g[:, rows] @ v.mT) * _slope(profile, s, width)
        by_width[:, rows] = (weights * (2 * width if profile.endswith("multiquadric") else -2 * s / width)).sum(-1)
        for axis in range(x.shape[2]):
            by_point[:, rows, axis] = 2 * (weights * (x[:, rows, None, axis] - y[:, None, :, axis])).sum(-1)
    return by_point, by_width


def _fake_gram_backward(profile: str, x: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[:2])


def _differentiate(
    needs: Sequence[bool], g: Tensor, profile: str, x: Tensor, y: Tensor, width: Tensor, v: Tensor
) -> dict[int, Tensor]:
    """``⟨g, K(x, y) v⟩ = ⟨v, K(y, x) g⟩``, so the gradients in ``y`` and ``v`` come from exchanging the two sides."""
    grads = {}
    if needs[1] or needs[3]:
        grads[1], by_width = gram_backward(profile, x, y, width, v, g)
        grads[3] = by_width.sum()
    if needs[2]:
        grads[2] = gram_backward(profile, y, x, width, g, v)[0]
    if needs[4]:
        grads[4] = gram(profile, y, x, width, g)
    return grads


def _differentiate_again(
    needs: Sequence[bool], incoming: tuple[Tensor | None, Tensor | None], profile: str, *tensors: Tensor
) -> dict[int, Tensor]:
    """The backward of ``gram_backward``: autograd takes it from the kernel's formula, one tile at a time."""
    x, y, width, v, g = tensors

    def product(rows: slice, x: Tensor, y: Tensor, widths: Tensor, v: Tensor, g: Tensor) -> tuple[Tensor]:
        values = PROFILES[profile](squared_distances(x[:, rows], y, by_axis=True), widths[:, rows, None])
        return (((values @ v) * g[:, rows]).sum(),)

    inputs = [x, y, width.expand(x.shape[:2]), v, g, x.new_ones(())]  # each row has a width of its own
    slopes = Tilewise(product, _tiles(x, y)).pulled_back(5, [0, 2])
    outputs = [
        torch.zeros_like(like) if part is None else part for part, like in zip(incoming, inputs[::2], strict=False)
    ]
    grads = gradients_by_place(slopes, dict(enumerate(inputs, 1)), outputs, [*needs, False])
    return {place: grad.sum() if place == 3 else grad for place, grad in grads.items()}


def _variant(kind: int, x: Tensor, y: Tensor, width: Tensor, v: Tensor, *_: Tensor) -> tuple[int, int, int]:
    """The kind, and a few axes and columns that take the same binary."""
    columns = next((most for most in (2, 16) if v.shape[2] <= most), 17)
    return kind, 3 if x.shape[2] <= 3 else 4, columns


@trial_of("gram", variant=_variant)
def _try_products(draw: Callable[..., Tensor], kind: int = 0, axes: int = 3, columns: int = 2) -> list[Tensor]:
    return [_gram(list(KINDS)[kind], draw(2, 70, axes), draw(2, 45, axes), draw() + 0.4, draw(2, 45, columns))]


@trial_of("gram_backward", variant=lambda *given: _variant(*given)[:2])
def _try_backward(draw: Callable[..., Tensor], kind: int = 0, axes: int = 3) -> list[Tensor]:
    points = draw(2, 70, axes), draw(2, 45, axes)
    return [*_gram_backward(list(KINDS)[kind], *points, draw() + 0.4, draw(2, 45, 2), draw(2, 70, 2))]


gram_backward = define(_gram_backward, _fake_gram_backward, _differentiate_again)
gram = define(_gram, _fake_gram, _differentiate, linear=[4], columns=4)
