"""The manual's tables of what works where."""

import pytest

from tests import support


@pytest.mark.parametrize("name", [*support.LAYERS, *support.DENOISERS])
def test_a_row_is_true(name):
    assert "| " + " | ".join(support.row(name)) + " |" in support.PAGE.read_text(), "run python -m tests.support"
