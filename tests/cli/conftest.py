import json
from typing import NamedTuple

import pytest

from jaxwarranty.cli.main import main
from jaxwarranty.runtime import compile_cache as compiled


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(autouse=True)
def _cache_stays_off_for_other_tests(monkeypatch):
    monkeypatch.setattr(compiled, "_folder", None)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
