"""Lets long work say how far it has come, to a listener such as the command's bar. With none, it costs nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

Item = TypeVar("Item")


class _Span(NamedTuple):
    """The part of the whole, from 0 to 1, that the present work stands for."""

    tell: Callable[[float], None]
    start: float
    length: float


_SPAN: ContextVar[_Span | None] = ContextVar("span", default=None)


@contextmanager
def listening(tell: Callable[[float], None], start: float = 0.0, length: float = 1.0) -> Iterator[None]:
    token = _SPAN.set(_Span(tell, start, length))
    try:
        yield
    finally:
        _SPAN.reset(token)


@contextmanager
def stage(start: float, end: float) -> Iterator[None]:
    """The work inside takes the present work from ``start`` to ``end``, as shares of it."""
    if (span := _SPAN.get()) is None:
        yield
        return
    span.tell(span.start + start * span.length)
    with listening(span.tell, span.start + start * span.length, (end - start) * span.length):
        yield
    span.tell(span.start + end * span.length)


def each(work: Callable[[Item], object], items: Sequence[Item]) -> list:
    """``[work(item) for item in items]``, with an equal share for each."""
    results = []
    for place, item in enumerate(items):
        with stage(place / len(items), (place + 1) / len(items)):
            results.append(work(item))
    return results
