import runpy
import sys

import pytest


@pytest.fixture
def as_program(tmp_path, monkeypatch, capfd):
    """Runs a file as `python FILE` would, but with the imports done. Returns what it printed."""

    def run(path, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [str(path), *arguments])
        runpy.run_path(str(path), run_name="__main__")
        return capfd.readouterr().out

    yield run
    for name in [name for name in sys.modules if name.partition(".")[0] == "examples"]:
        del sys.modules[name]  # it was imported through this folder
