"""Each example learns, in a short run on generated data, and draws its result."""

import re
import runpy
import sys

import matplotlib.image
import pytest

import torchft as ft
from tests.helpers import blob

# The steps, whether it gets a shape, and what the numbers that it prints must satisfy.
EXAMPLES = {
    "learn_filter": (120, True, lambda error: error < 5),
    "learn_denoiser": (
        40,
        True,
        lambda noisy, default, learned, both: learned < 0.75 * noisy and both < 1.02 * default,
    ),
    "match_spectrum": (25, True, lambda start, moved: moved < start / 2),
    "classify": (8, False, lambda accuracy: accuracy > 45),
    "segment": (2, False, lambda accuracy: accuracy > 85),
    "unet": (3, False, lambda accuracy: accuracy > 85),
    "gaussian_process": (2, False, lambda first, second, error: error < 10),
    "classify_nodes": (12, False, lambda *scores: scores[-1] > 70),
    "learn_operator": (150, False, lambda *errors: max(errors) < 0.35),
    "periodic_flow": (150, False, lambda step, half, last: max(step, half) < 0.15 and last < 0.6),
    "poisson": (120, False, lambda error: error < 0.15),
    "paper_figures": (None, True, lambda *_: True),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch, capsys):
    steps, takes_shape, is_good = EXAMPLES[name]
    ft.save(tmp_path / "shape.ply", blob(300))
    arguments = [tmp_path / "shape.ply"] * takes_shape + ["-o", tmp_path / "out.png"] + ["--steps", steps] * bool(steps)
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_module(f"examples.{name}", run_name="__main__")

    printed = capsys.readouterr().out
    assert is_good(*map(float, re.findall(r"\d+(?:\.\d+)?", printed))), printed
    colours = matplotlib.image.imread(tmp_path / "out.png")[..., :3]
    assert (colours.max(2) - colours.min(2) > 0.1).mean() > 0.002, "the picture has nothing but axes and text"
