"""Suspends TF32. Its switches are the process's: the first thread to ask turns them, and the last turns them back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch

from torchft._runtime import private

_PRODUCTS = ("cuda", "matmul")
# A switch that is set to "none" shows the one above it.
_SWITCHES = ("generic", "all"), ("cuda", "all"), ("mkldnn", "all"), _PRODUCTS, ("mkldnn", "matmul")
_LOCK = threading.Lock()
_holders: list[tuple[str | None, list[str]]] = []  # for each, the user's settings


def is_asked_for() -> bool:
    return bool(_holders) or private.precision_of(*_PRODUCTS) == "tf32"


def _restore(overall: str | None, own: list[str]) -> None:
    if overall is not None:
        torch.set_float32_matmul_precision(overall)
    for switch, value in zip(_SWITCHES, own, strict=True):
        private.set_precision(*switch, value)


def _suspend() -> tuple[str | None, list[str]]:
    """Returns the older, overall setting, unless torch refuses it beside the newer ones; and each of those."""
    overall, own = None, []
    with suppress(RuntimeError):
        overall = torch.get_float32_matmul_precision()
    for switch in _SWITCHES:
        own.append(private.precision_of(*switch))
        private.set_precision(*switch, "none")
    _restore(None, own)
    if overall is not None:
        torch.set_float32_matmul_precision("highest")
    private.set_precision(*_PRODUCTS, "ieee")
    return overall, own


@contextmanager
def suspended() -> Iterator[None]:
    with _LOCK:
        _holders.append(_holders[0] if _holders else _suspend())
    try:
        yield
    finally:
        with _LOCK:
            settings = _holders.pop()
            if not _holders:
                _restore(*settings)
