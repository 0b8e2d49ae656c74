"""Live metrics in TensorBoard."""

import math
import os
from typing import Self

from rayopt.core.errors import SettingsError
from rayopt.core.storage import File
from rayopt.runs.result import Step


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
