"""A run as it goes: a progress bar on a terminal or in a notebook, and TensorBoard."""

import math
import os
import sys
import time
from collections.abc import Mapping
from typing import Self

from rayopt.core import File, SettingsError, number
from rayopt.runs.result import Step

#: Seconds before the bar first shows, and between redraws.
_DELAY, _PAUSE = 0.5, 0.2
_WIDTH = 20


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class Bar:
    """One line on stderr that is drawn over itself. Notebooks do that without any widget."""

    def __init__(self, wanted: bool | None) -> None:
        self._shown = (sys.stderr.isatty() or _in_notebook()) if wanted is None else wanted
        self._due = time.monotonic() + (0 if wanted else _DELAY)
        self._length = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._length:
            print("\r" + " " * self._length, end="\r", file=sys.stderr, flush=True)

    def due(self) -> bool:
        return self._shown and time.monotonic() >= self._due

    def draw(self, share: float | None, row: Mapping[str, float]) -> None:
        """`share` is how much of the budget is spent, if there is one."""
        filled = round(_WIDTH * min(share or 0, 1))
        parts = [] if share is None else [f"[{'#' * filled:-<{_WIDTH}}] {min(share, 1):4.0%}"]
        parts += [f"step {row['step'] + 1}", f"eta {row['eta']:.4g}", f"work {number(row['work'])}"]
        line = "  ".join([*parts, f"|g| {row['stationarity']:.2g}"])
        print("\r" + line.ljust(self._length), end="", file=sys.stderr, flush=True)
        self._length, self._due = max(self._length, len(line)), time.monotonic() + _PAUSE


class TensorBoard:
    """A `callback` that writes each row of the history. Close it, or use it in a `with` block."""

    def __init__(self, folder: File) -> None:
        try:
            from tensorboard.summary import Writer
        except ImportError as error:
            raise SettingsError("live metrics need TensorBoard: pip install tensorboard") from error
        self._writer = Writer(os.fspath(folder))

    def __call__(self, step: Step) -> None:
        for name, value in step.row.items():
            if name != "step" and math.isfinite(value):
                self._writer.add_scalar(name, value, step=step.index)

    def close(self) -> None:
        self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
