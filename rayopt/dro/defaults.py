"""What lets `fit` run with no tuning: its solver, its first step, and when it stops."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rayopt.config.options import SolverOptions, with_defaults
from rayopt.config.solvers import solver_class, takes
from rayopt.core import Array
from rayopt.dro.risks import RobustRisk
from rayopt.dro.solvers.catalog import SOLVERS
from rayopt.dro.solvers.lbfgs import LBFGS
from rayopt.dro.solvers.newton import Newton
from rayopt.runs.driver import minimize, uninterrupted
from rayopt.runs.result import Result, Step
from rayopt.solvers.base import AnySolver

MOST_STEPS = 20_000
#: The most that the objective may still move, over the last stretch of a run that has settled.
_SETTLED = 1e-3
#: The same for each step, where steps have no noise.
_SOLVED = 2e-6
_CURVATURE = {"logistic": 1 / 4, "softmax": 1 / 2, "squared": 1.0}


def _top_eigenvalue(features: Array) -> float:
    """Of the covariance, roughly: a few power iterations on a few thousand rows."""
    rows = np.ascontiguousarray(features[:: max(1, len(features) // 2000)])
    vector: Array = np.random.default_rng(0).normal(size=rows.shape[1:]).astype(rows.dtype)
    for _ in range(10):
        vector = rows.T @ (rows @ (vector / (np.linalg.norm(vector) or 1))) / len(rows)
    return float(np.linalg.norm(vector))


def levels(rows: int) -> list[int]:
    """Sample sizes that triple up to all the rows."""
    found = [rows]
    while found[0] >= 1024:
        found.insert(0, found[0] // 3)
    return found


def solver_name(options: SolverOptions) -> str:
    """Any flag but a penalty belongs to the paper's solvers."""
    bare = options == SolverOptions(l1=options.l1, l2=options.l2)
    return options.solver or ("newton" if bare else "prox-absg")


def solver_options(options: SolverOptions, oracle: RobustRisk) -> SolverOptions:
    name, eta = solver_name(options), ",".join(map(str, levels(oracle.row_count)))
    if solver_class(name, SOLVERS) not in (LBFGS, Newton):
        return _gradient_options(options, oracle)
    return with_defaults(options, {"solver": name, "eta": eta, "batch_size": "1", "step_size": "1"})


def _gradient_options(options: SolverOptions, oracle: RobustRisk) -> SolverOptions:
    # The intercept's column of ones has the eigenvalue 1.
    smoothness = _CURVATURE[oracle.model.loss] * max(_top_eigenvalue(oracle.features), 1.0)
    rows = oracle.row_count
    # Below a thousand rows a step's time is all overhead, so a smaller sample saves nothing.
    fields, least = takes(options.solver or "absg", SOLVERS), min(rows, 1024)
    eta = str(least) if "dual_step_size" in fields else f"{least}:{rows}:2"
    if "probabilities" in fields:
        eta = f"{min(math.ceil(rows / 8), 1024)}:{rows}:2"
    defaults = {"solver": "prox-absg", "batch_size": "1", "eta": eta}
    return with_defaults(options, defaults | {"step_size": f"auto:{0.1 / smoothness:.2g}"})


def stopping_rule(solver: AnySolver) -> Callable[[Step], None]:
    if isinstance(solver, Newton):
        return stop_when_proven
    return _stop_when_solved if isinstance(solver, LBFGS) else _stop_when_settled


def stop_when_proven(step: Step) -> None:
    if step.report.converged:
        step.settle()


def solve(oracle: RobustRisk, solver: Newton, **options: Any) -> Result:
    """A fit that is part of a larger job. It raises on Ctrl-C, and returns no unfinished model."""
    options |= {"progress": False, "callback": stop_when_proven}
    return uninterrupted(partial(minimize, oracle, solver, **options))


def _stop_when_solved(step: Step) -> None:
    """Stop when steps on all the rows have ceased to lower the objective."""
    if math.isnan(step.row.get("objective", math.nan)):
        return
    objective, norms = step.history["objective"], step.history["stationarity"]
    # A large gradient means a kink, and the way off one can take a while to show.
    patience = 8 if norms[-1] <= 1e-3 * norms[0] else max(50, step.index // 3)
    scored = np.flatnonzero(~np.isnan(objective))
    earlier = scored[scored <= step.index - patience]
    if len(earlier) and step.history["bias"][earlier[-1]] == 0:
        scale = max(abs(objective[-1]), 1e-3 * abs(objective[scored[0]]))
        if objective[earlier[-1]] - objective[-1] <= _SOLVED * patience * scale:
            step.settle()


def _stop_when_settled(step: Step) -> None:
    """Stop when the objective has all but stopped falling, and falls no faster than before."""
    if step.index < 300 or "objective" not in step.history or math.isnan(step.row["objective"]):
        return
    objective, work = step.history["objective"], step.history["work"]
    scored = np.flatnonzero(~np.isnan(objective))

    def stretch_before(end: int) -> int:
        # Half the steps, or fewer where eta has grown so much that they hold most of the work.
        start = max(end / 2, min(int(np.searchsorted(work, work[end] / 4)), end - 200))
        return int(scored[scored <= start].max(initial=scored[0]))

    middle = stretch_before(step.index)
    recent, first = objective[scored[scored >= middle]], objective[scored[0]]
    moved = max(recent[0], recent[-1]) - recent.min()
    # The second term ends a fit whose optimum is 0, as on separable classes.
    enough = _SETTLED * max(abs(recent[-1]), 1e-3 * abs(first))
    slowing = moved <= abs(objective[stretch_before(middle)] - recent[0])
    if len(recent) > 1 and moved <= (enough if slowing else enough / 30):
        step.settle()
