"""What the commands print. Text from a file never reaches the terminal as control codes."""

import json
import math
import sys
from typing import Any

from tqdm import tqdm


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
        return " ".join(map(_words, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def summarise(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        return _write(json.dumps(_finite(summary)), sys.stdout)
    lines = []
    for key, value in summary.items():
        nested = isinstance(value, dict) and value and all(isinstance(part, dict) for part in value.values())
        lines.append(f"{key.replace('_', ' ')}:" + ("" if nested else f" {_words(value)}"))
        lines += [f"  {name}: {_words(part)}" for name, part in value.items()] if nested else []
    _write("\n".join(map(_printable, lines)), sys.stdout)


def progress(total: int) -> Any:
    """A bar that shows on a terminal only."""
    return tqdm(total=total, disable=None, leave=False, bar_format="{desc:12}{percentage:3.0f}%|{bar}| {elapsed}")
