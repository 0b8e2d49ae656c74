"""A run as it goes: a progress bar on a terminal or in a notebook, and TensorBoard."""

import math
import os
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

from rayopt.core import File, SettingsError, number
from rayopt.runs.result import Step

if TYPE_CHECKING:
    from rich.progress import Progress

#: Seconds before the bar first shows, and between redraws.
_DELAY, _PAUSE = 0.5, 0.2


class Bar:
    """A line on stderr. By default it shows on a terminal and in a notebook, after a delay."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = wanted
        self._progress: Progress | None = None
        self._due = time.monotonic() + (_DELAY if wanted is None else 0 if wanted else math.inf)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._progress:
            self._progress.stop()

    def due(self) -> bool:
        return time.monotonic() >= self._due

    def draw(self, share: float | None, row: Mapping[str, float]) -> None:
        """`share` is how much of the budget is spent, if there is one."""
        parts = [f"step {row['step'] + 1}", f"eta {row['eta']:.4g}", f"work {number(row['work'])}"]
        line = "  ".join([*parts, f"|g| {row['stationarity']:.2g}"])
        self._progress = progress = self._progress or self._start(None if share is None else 1)
        self._due = time.monotonic() + _PAUSE
        progress.update(progress.task_ids[0], completed=share, description=line, refresh=True)

    def _start(self, total: int | None) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn

        console = Console(stderr=True, force_terminal=self._wanted)
        progress = Progress(
            *(BarColumn(20), TaskProgressColumn(), "{task.description}"),
            console=console,
            disable=not (console.is_terminal or console.is_jupyter),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        progress.add_task("", total=total)
        progress.start()
        return progress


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
