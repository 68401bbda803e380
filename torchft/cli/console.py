"""What the commands print. Text from a file never reaches the terminal as control codes."""

import itertools
import json
import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from torchft._progress import listening

_TICK = 0.2  # seconds


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _write(line: str, stream: Any) -> None:
    encoding = stream.encoding or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n", stream, end="")
    stream.flush()


def report(kind: str, message: object) -> None:
    _write(f"torchft: {kind}: {_printable(' '.join(str(message).split()) or type(message).__name__)}", sys.stderr)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_words(part)}" for key, part in value.items()) or "none"
    if isinstance(value, list):
        return (", " if all(isinstance(part, str) for part in value) else " ").join(map(_words, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def summarise(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        return _write(json.dumps(_finite(summary)), sys.stdout)
    lines = []
    for key, value in summary.items():
        if key == "left_alone":
            value = [f"{name} ({reason})" for name, reason in value.items()] or "nothing"
        nested = isinstance(value, dict) and value and all(isinstance(part, dict) for part in value.values())
        lines.append(f"{key.replace('_', ' ')}:" + ("" if nested else f" {_words(value)}"))
        lines += [f"  {name}: {_words(part)}" for name, part in value.items()] if nested else []
    _write("\n".join(map(_printable, lines)), sys.stdout)


class Bar:
    """Shows on a terminal only. Between reports of progress its clock runs and its mark turns."""

    def __init__(self) -> None:
        layout = "{desc:12}{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.meter = tqdm(total=1, disable=None, leave=False, bar_format=layout)
        self.finished = threading.Event()

    def describe(self, step: str) -> None:
        self.meter.set_description_str(step)

    def reach(self, share: float) -> None:
        self.meter.n = min(1, max(self.meter.n, share))
        self.meter.refresh()

    def turn(self) -> None:
        marks = itertools.cycle("-\\|/")
        while not self.finished.wait(_TICK):
            self.meter.set_postfix_str(next(marks))


@contextmanager
def progress() -> Iterator[Bar]:
    """A bar that follows the work inside."""
    bar = Bar()
    clock = threading.Thread(target=bar.turn, daemon=True)
    clock.start()
    try:
        with listening(bar.reach):
            yield bar
    finally:
        bar.finished.set()
        clock.join()
        bar.meter.close()
