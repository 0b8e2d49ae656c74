"""Starting a task's run: its folder, its callbacks and the options that `minimize` takes."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rayopt.config.options import Arguments, RunOptions
from rayopt.core import File, Json, Oracle, SettingsError
from rayopt.runs.driver import minimize
from rayopt.runs.loop import Callback, wants_to_stop
from rayopt.runs.progress import TensorBoard
from rayopt.runs.result import Judge, Result, Step
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.solvers.base import AnySolver


def new_folder(name: str) -> Path:
    stem = re.sub(r"[^\w.-]+", "-", name).strip("-.") or "run"
    return next(p for n in itertools.count(1) if not (p := Path("runs", f"{stem}-{n}")).exists())


def in_folder(run: RunOptions, out: File | bool | None, name: str) -> RunOptions:
    """The options with their folder. `out` is a path, None, or True for a new one under runs/."""
    if run.resume and (out is True or not out):
        raise SettingsError("--resume needs --out, the folder of the run")
    if run.tensorboard and not out:
        raise SettingsError("tensorboard=True needs out, the folder to write to")
    folder = new_folder(name) if out is True else Path(out) if out else None
    return dataclasses.replace(run, out=folder)


def launch(
    oracle: Oracle,
    solver: AnySolver,
    run: RunOptions,
    arguments: Arguments,
    notes: Json,
    callbacks: Sequence[Callback | None],
    judge: Judge[Any, Any] | None = None,
) -> Result:
    """`arguments` go to `minimize` as they are: the placement, and `progress`."""
    with ExitStack() as stack:
        watchers = list(filter(None, callbacks))
        if run.tensorboard and run.out:
            watchers.append(stack.enter_context(TensorBoard(run.out / "tensorboard")))

        def callback(step: Step) -> bool:
            answers = [watcher(step) for watcher in watchers]
            return any(map(wants_to_stop, answers))

        options = {k: v for k, v in vars(run).items() if k not in ("median", "tensorboard")}
        options |= arguments | {"aggregate": MedianOfMeans() if run.median else None}
        return minimize(oracle, solver, callback=callback, judge=judge, notes=notes, **options)
