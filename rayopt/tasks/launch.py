"""Starting a task's run: its folder, its callbacks and the options that `minimize` takes."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rayopt.errors import SettingsError
from rayopt.oracle import Oracle
from rayopt.runs.driver import minimize
from rayopt.runs.live import TensorBoard
from rayopt.runs.loop import Callback, wants_to_stop
from rayopt.runs.result import Judge, Result, Step
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.solvers.base import Solver
from rayopt.tasks import problems
from rayopt.tasks.notes import notes_of
from rayopt.tasks.options import RunOptions, SolverOptions, with_defaults
from rayopt.tasks.solvers import build_solver


def new_folder(name: str) -> Path:
    stem = re.sub(r"[^\w.-]+", "-", name).strip("-.") or "run"
    return next(p for n in itertools.count(1) if not (p := Path("runs", f"{stem}-{n}")).exists())


def in_folder(run: RunOptions, out: Any, name: str) -> RunOptions:
    """The options with their folder. `out` is a path, None, or True for a new one under runs/."""
    if run.resume and (out is True or not out):
        raise SettingsError("--resume needs --out, the folder of the run")
    if run.tensorboard and not out:
        raise SettingsError("tensorboard=True needs out, the folder to write to")
    folder = new_folder(name) if out is True else Path(out) if out else None
    return dataclasses.replace(run, out=folder)


def launch(
    oracle: Oracle,
    solver: Solver,
    run: RunOptions,
    placement: Mapping[str, Any],
    notes: Mapping[str, Any],
    callbacks: Sequence[Callback | None],
    judge: Judge | None = None,
) -> Result:
    with ExitStack() as stack:
        watchers = list(filter(None, callbacks))
        if run.tensorboard and run.out:
            watchers.append(stack.enter_context(TensorBoard(run.out / "tensorboard")))

        def callback(step: Step) -> bool:
            answers = [watcher(step) for watcher in watchers]
            return any(map(wants_to_stop, answers))

        return minimize(
            oracle,
            solver,
            aggregate=MedianOfMeans() if run.median else None,
            callback=callback,
            judge=judge,
            progress=False if any(callbacks) else None,
            notes=notes,
            **{k: v for k, v in vars(run).items() if k not in ("median", "tensorboard")},
            **placement,
        )


def run_factory(
    factory: str,
    method: SolverOptions,
    run: RunOptions,
    placement: Mapping[str, Any],
    callback: Callback,
) -> Result:
    """`minimize` on what a user's factory returns, in a new folder unless the options name one."""
    oracle, solver = problems.user_problem(factory)
    if solver is None or method.solver:
        method = problems.user_solver_options(with_defaults(method, _auto_if_bare(method)), oracle)
        solver = build_solver(method, free=getattr(oracle, "intercepts", None))
    elif method != SolverOptions():
        raise SettingsError(
            f"{factory} returns its own solver; to use the solver flags, add --solver"
        )
    if not (run.bounded or solver.settles):
        run = dataclasses.replace(run, steps=solver.total_steps or 1000)
    run = in_folder(run, run.out or True, factory.rpartition(":")[2])
    notes = notes_of("run", {"factory": factory, "method": method, "run": run})
    return launch(oracle, solver, run, placement, notes, [callback])


def _auto_if_bare(method: SolverOptions) -> dict[str, str]:
    """Any flag but these belongs to the paper's solvers."""
    bare = dataclasses.replace(method, eta=None, l1=None, l2=None) == SolverOptions()
    return {"solver": "auto"} if bare else {}
