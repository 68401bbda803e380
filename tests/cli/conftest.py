import json
from typing import NamedTuple

import pytest

from torchft.cli import main


class Outcome(NamedTuple):
    summary: dict
    said: str  # on standard error


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder. Unless it ``warns`` or ``fails`` with those words, it must say nothing."""
    monkeypatch.chdir(tmp_path)

    def command(line, warns=None, fails=None):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert bool(stop.value.code) == bool(fails), err
        assert (fails or warns) in err if fails or warns else not err, err
        return Outcome(json.loads(out.splitlines()[0]) if out else {}, err)

    return command
