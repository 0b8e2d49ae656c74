"""curve.png. Matplotlib takes as long to import as a short run takes, so a second process does
that while the run goes on, and then draws.
"""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from rayopt.core import storage
from rayopt.runs.folder import load_result
from rayopt.runs.result import Result
from rayopt.sampling.machine import cpu_count


def save_figure(figure: Any, path: Path) -> None:
    storage.write_atomic(path, lambda file: figure.savefig(file, format="png", dpi=110))


def _draw(result: Result) -> None:
    from rayopt.runs.report import plots

    assert result.folder is not None
    left, right = plots.side_by_side(2)
    plots.learning(result, ax=left)
    save_figure(plots.eta(result, ax=right).figure, result.folder / "curve.png")


class Painter:
    def __enter__(self) -> Self:
        self._helper = None
        if "matplotlib" not in sys.modules and cpu_count() > 1:
            with suppress(OSError):
                # In a session of its own it meets no Ctrl-C. It ends when its input does.
                self._helper = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )
        return self

    def __exit__(self, *_: object) -> None:
        if self._helper:
            with self._helper:
                self._helper.kill()

    def draw(self, result: Result) -> None:
        if self._helper and result.folder:
            self._helper.communicate(os.fsencode(result.folder.resolve()))
        if not self._helper or self._helper.returncode:  # any error then shows here
            _draw(result)


def _serve() -> None:
    from rayopt.runs.report import plots

    plots.side_by_side(2)[0].figure.savefig(os.devnull, format="png")  # loads fonts and backend
    if folder := sys.stdin.buffer.read():
        _draw(load_result(os.fsdecode(folder)))


if __name__ == "__main__":
    _serve()
    os._exit(0)  # the command is waiting, and taking matplotlib apart is slow
