"""Sends a batch from one process to another, as from a ``DataLoader``'s worker.

Torch opens a file for each tensor that it shares. A batch with its shapes' operators has thousands, which is more than
a process may open. So they travel as one tensor for each type. Pickles in files are not affected.
"""

import io
import pickle
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch import Tensor

_ALONE_FROM = 1 << 18  # numbers, from which a tensor is not worth copying


def send_packed(kind: type) -> None:
    """Has objects of exactly that class sent this way."""
    ForkingPickler.register(kind, _packed)


class _Packer(pickle.Pickler):
    """Writes a number in the place of each tensor."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: dict[int, tuple[int, Tensor]] = {}

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Tensor):
            return None
        return self.tensors.setdefault(id(value), (len(self.tensors), value))[0]


def _is_small(tensor: Tensor) -> bool:
    is_plain = type(tensor) is Tensor and tensor.is_cpu and tensor.layout == torch.strided and not tensor.requires_grad
    return is_plain and tensor.numel() < _ALONE_FROM


def _packed(value: Any) -> tuple[Any, ...]:
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump(value)
    alone: dict[int, Tensor] = {}
    groups: dict[torch.dtype, dict[int, Tensor]] = {}
    for number, tensor in packer.tensors.values():
        (groups.setdefault(tensor.dtype, {}) if _is_small(tensor) else alone)[number] = tensor
    packs = [
        (torch.cat([own.flatten() for own in group.values()]), {number: own.shape for number, own in group.items()})
        for group in groups.values()
    ]
    return _unpacked, (file.getvalue(), alone, packs)


def _unpacked(structure: bytes, alone: dict[int, Tensor], packs: list[tuple[Tensor, dict[int, torch.Size]]]) -> Any:
    tensors = dict(alone)
    for flat, shapes in packs:
        parts = flat.split([shape.numel() for shape in shapes.values()])
        for (number, shape), part in zip(shapes.items(), parts, strict=True):
            tensors[number] = part.view(shape).clone()

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: int) -> Tensor:
            return tensors[number]

    return Unpacker(io.BytesIO(structure)).load()
