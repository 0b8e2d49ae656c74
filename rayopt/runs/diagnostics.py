"""Findings that a run's history shows."""

import numpy as np

from rayopt.core import Array, Finding, Findings
from rayopt.runs.checkpoint import Checkpoint
from rayopt.runs.history import History
from rayopt.solvers.parts.estimators import Sample

#: The growth of the gradient that is divergence: while a run goes on, and where it ends.
_RUNAWAY, _GROWN = 1e8, 30
#: The steps of zero gradient that are worth a word before the run ends.
_SILENT = 20


def after_step(findings: Findings, run: Checkpoint, x0: Array | None, sample: Sample) -> None:
    """Here and in `at_end`, x0 is None for a solver that cannot diverge."""
    steps = run.history.rows
    if steps == _SILENT:
        _zero_gradient(findings, run, sample)
    if not steps % 8:
        _divergence(findings, run, x0, _RUNAWAY)


def at_end(findings: Findings, run: Checkpoint, x0: Array | None, sample: Sample) -> None:
    _zero_gradient(findings, run, sample)
    _divergence(findings, run, x0, _GROWN)


def _zero_gradient(findings: Findings, run: Checkpoint, sample: Sample) -> None:
    if not sample.gradient.any() and (found := zero_gradient(run.history)):
        findings.add(found.code, found.message, found.remedy)


def zero_gradient(history: History) -> Finding | None:
    if history.rows < 2 or history["stationarity"].any():
        return None
    return Finding(
        "zero_gradient",
        f"the gradient was exactly zero at every step, with eta up to {history['eta'].max():g}",
        "unless x0 is the optimum, raise eta or the batch until samples meet a signal, or start "
        "nearer to one",
    )


@np.errstate(over="ignore", invalid="ignore")
def _divergence(findings: Findings, run: Checkpoint, x0: Array | None, factor: float) -> None:
    first, last = run.history.row(0), run.history.last()
    start = np.fmax(first["stationarity"], first["noise"])
    if x0 is None or not 0 < factor * start < last["stationarity"]:
        return
    if last["stationarity"] < min(3 * last["noise"], _RUNAWAY * start):  # a rare sample's doing
        return
    norms = run.history["stationarity"]
    # A gradient may also grow for good reasons, as a policy's does, but x then stays near.
    near = np.linalg.norm(x0) + first["step_size"] * start
    if np.abs(run.x - x0).max() > 5 * near and norms[-1] > 2 * norms[(len(norms) - 1) // 2]:
        findings.add(
            "diverged",
            f"the run diverged: the gradient grew from {start:.3g} to {norms[-1]:.3g} in "
            f"{len(norms)} steps",
            "lower the step size, or leave the solver out and let minimize choose",
        )


def grid_too_low(findings: Findings, beyond: float, what: str) -> None:
    findings.add(
        "grid_too_low",
        f"the top of the grid leaves a bias of about {beyond:.2g} in the gradient, above {what}",
        "raise the top of the grid to do better",
    )
