"""Averages over nearby pixels, weighted by how alike the patches around them are."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchft._runtime.define import define
from torchft.ops.backend import backend_for_constants, launch, trial_of


def _window(image: Tensor, margin: int, offset: Sequence[int]) -> Tensor:
    """The image less a margin, moved by an offset."""
    for axis, step in enumerate(offset, 2):
        image = image.narrow(axis, margin + step, image.shape[axis] - 2 * margin)
    return image


def _offsets(image: Tensor, search: int) -> Iterator[tuple[int, ...]]:
    return itertools.product(range(-search, search + 1), repeat=image.ndim - 2)


def _share(
    patch: int, search: int, offset: Sequence[int], image: Tensor, rate: Tensor, bias: Tensor
) -> tuple[Tensor, Tensor]:
    """One offset's weight, and its weighted pixels."""
    squares = (_window(image, search, [0] * len(offset)) - _window(image, search, offset)).square().sum(1, keepdim=True)
    for axis in range(2, image.ndim):
        size = squares.shape[axis] - 2 * patch
        squares = sum(
            (squares.narrow(axis, step, size) for step in range(1, 2 * patch + 1)), squares.narrow(axis, 0, size)
        )
    shape = (-1,) + (1,) * (image.ndim - 1)
    weight = torch.exp(-torch.relu(squares - bias.view(shape)) * rate.view(shape))
    return weight, weight * _window(image, patch + search, offset)


def _patch_average(image: Tensor, rate: Tensor, bias: Tensor, patch: int, search: int) -> Tensor:
    """``image (b, c, ...)`` comes padded by ``patch + search``. Weights are ``exp(−rate max(0, distance² − bias))``."""
    out = _fake(image, rate, bias, patch, search)
    if image.ndim == 4 and out.numel() and launch("patch_average", image, rate, bias, patch, search, out):
        return out
    total = torch.zeros_like(out.zero_()[:, :1])
    for offset in _offsets(image, search):
        weight, share = _share(patch, search, offset, image, rate, bias)
        total += weight
        out += share
    return out.div_(total)


def _fake(image: Tensor, rate: Tensor, bias: Tensor, patch: int, search: int) -> Tensor:
    return image.new_empty(*image.shape[:2], *(size - 2 * (patch + search) for size in image.shape[2:]))


def _differentiate(
    needs: Sequence[bool], g: Tensor, image: Tensor, rate: Tensor, bias: Tensor, patch: int, search: int, out: Tensor
) -> dict[int, Tensor]:
    """With ``out = Σ w x / Σ w`` and ``h = g / Σ w``, each share ``w x`` gets ``h``, and each weight ``−⟨h, out⟩``.

    The torch version goes through the offsets one by one, so that memory stays at a few images.
    """
    if image.ndim == 4 and type(g) is Tensor and g.numel() and (native := backend_for_constants(image, rate, bias, g)):
        by_pixel = image.new_zeros(image.shape)
        by_number = image.new_zeros(len(image), image.shape[2], 2)
        native("patch_average_backward", image, rate, bias, patch, search, out, g, by_pixel, by_number)
        return dict(enumerate([by_pixel, *by_number.sum(1).unbind(1)]))
    shares = [functools.partial(_share, patch, search, offset) for offset in _offsets(image, search)]
    g = g / sum(share(image, rate, bias)[0] for share in shares)
    incoming = -(g * out).sum(1, keepdim=True), g
    grads = [torch.zeros_like(value) for value in (image, rate, bias)]
    for share in shares:
        parts = torch.func.vjp(share, image, rate, bias)[1](incoming)
        grads = [grad + part for grad, part in zip(grads, parts, strict=True)]
    return dict(enumerate(grads))


@trial_of("patch_average", variant=lambda image, rate, bias, patch, *_: (image.shape[1], patch))
def _try_average(draw: Callable[..., Tensor], channels: int = 3, patch: int = 1) -> list[Tensor]:
    return [_patch_average(draw(2, channels, 11 + 2 * patch, 12 + 2 * patch), draw(2), draw(2), patch, 1)]


patch_average = define(_patch_average, _fake, _differentiate, keep_output=True)
