"""Starting a run for a command, in a way that `rayopt resume` can repeat."""

import dataclasses
import itertools
import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import rayopt
from rayopt import storage
from rayopt.cli.flags import RunFlags, ShardFlags
from rayopt.cli.output import Progress
from rayopt.runs.result import Result, Status, Step


def new_folder(name: str) -> Path:
    stem = re.sub(r"[^\w.-]+", "-", name).strip("-.") or "run"
    return next(p for n in itertools.count(1) if not (p := Path("runs", f"{stem}-{n}")).exists())


def notes_of(command: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The command with every default filled in, so that later defaults cannot change its run."""
    plain = {k: vars(v) if dataclasses.is_dataclass(v) else v for k, v in arguments.items()}
    return {
        "command": command,
        "directory": os.getcwd(),
        "arguments": json.loads(json.dumps(plain, default=str)),
    }


def launch(
    oracle: Any, solver: Any, name: str, notes: dict[str, Any], run: RunFlags, shards: ShardFlags,
    watch: Callable[[Step], object] | None = None,
) -> Result:  # fmt: skip
    if run.resume and run.out is None:
        raise rayopt.SettingsError("--resume needs --out, the folder of the run")
    folder = run.out or new_folder(name)
    with ExitStack() as stack:
        watchers = [watch, stack.enter_context(Progress(oracle.work_unit))]
        if run.tensorboard:
            watchers.append(stack.enter_context(rayopt.TensorBoard(folder / "tensorboard")))

        def callback(step: Step) -> None:
            for watcher in filter(None, watchers):
                watcher(step)

        passed = (
            "steps",
            "max_work",
            "max_seconds",
            "tolerance",
            "seed",
            "blocks",
            "resume",
            "checkpoint_seconds",
        )
        return rayopt.minimize(
            oracle,
            solver,
            aggregate=rayopt.MedianOfMeans() if run.median else None,
            out=folder,
            callback=callback,
            notes=notes,
            **{name: getattr(run, name) for name in passed},
            **shards.arguments(),
        )


def save_figure(figure: Any, path: Path) -> None:
    storage.write_atomic(path, lambda file: figure.savefig(file, format="png", dpi=110))


def finish(result: Result) -> int:
    """Draw the learning curve, and return the exit code."""
    from rayopt.runs import plots

    assert result.folder is not None
    left, right = plots.side_by_side(2)
    plots.progress(result, plots.headline(result), ax=left)
    save_figure(plots.eta(result, ax=right).figure, result.folder / "curve.png")
    return 130 if result.status is Status.INTERRUPTED else 0
