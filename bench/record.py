"""The recorded run, from which the manual's tables and its chart are made."""

import json
from pathlib import Path

ROOT = Path(__file__).parent.parent


def recorded():
    return json.loads((ROOT / "bench/results.json").read_text())


def ratio(value):
    return f"{value:.0f}×" if value >= 10 else f"{value:.2g}×" if value < 1 else f"{value:.1f}×"
