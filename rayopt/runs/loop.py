"""The one loop that owns budgets, non-finite checks, history, callbacks and checkpoints."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.core import (
    Array,
    Entries,
    FolderError,
    FunctionOracle,
    NonFiniteError,
    OutOfWork,
    RayoptError,
)
from rayopt.runs import audit, diagnostics
from rayopt.runs import folder as folders
from rayopt.runs.budget import Budget
from rayopt.runs.checkpoint import Checkpoint
from rayopt.runs.progress import Bar
from rayopt.runs.result import Goal, Judge, Result, Status, Step
from rayopt.runs.signals import Interrupts
from rayopt.sampling.ledger import exact
from rayopt.sampling.machine import one_thread
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import AnySolver, Report

Callback = Callable[[Step], bool | None]
_RANDOM_ITERATE_STREAM = 0
_FINISHED = Status.TARGET, Status.SETTLED, Status.STUCK, Status.CALLBACK, Status.TOLERANCE


def wants_to_stop(answer: object) -> bool:
    """Only True stops a run, so that a callback may return whatever its last call gave."""
    return isinstance(answer, bool | np.bool_) and bool(answer)


class _Overflow(NonFiniteError):
    pass


@dataclass
class Loop:
    run: Checkpoint
    x0: Array
    solver: AnySolver
    sampler: Sampler
    budget: Budget
    callback: Callback | None
    judge: Judge[Any, Any] | None
    folder: Path | None
    interrupts: Interrupts
    bar: Bar
    #: Of the last step that this loop took.
    report: Report | None = None

    def drive(self, checkpoint_seconds: float) -> Result:
        run, budget = self.run, vars(self.budget)
        # A run that had met its goal stays finished, unless it is given a new budget.
        met = run.status in _FINISHED
        if isinstance(self.judge, Goal):
            budget = budget | self.judge._caps()
            met &= run.status is not Status.TARGET or self.judge._met(run.memory)
        if not (met and run.budget == budget):
            run.status, run.budget = Status.RUNNING, budget
            run.objective, run.closing, run.closing_findings, run.limit = None, 0, [], None
        run.findings = list(self.sampler.findings)
        try:
            self._loop(checkpoint_seconds)
            self._select_best()
            self._conclude()
        except KeyboardInterrupt:
            run.status = Status.INTERRUPTED
        except Exception as error:
            self._fail(error)
            raise
        return self._finish()

    def _loop(self, checkpoint_seconds: float) -> None:
        run = self.run
        origin, saved = time.monotonic() - run.seconds, run.seconds
        if not (run.draws or run.history.rows):
            with self._tentatively():
                state = self.solver._begin(run.state, self.sampler)
            run.state, run.ledger, run.draws = state, self.sampler.ledger, self.sampler.draws
            run.findings = list(self.sampler.findings)
            if run.ledger.work:
                run.seconds = time.monotonic() - origin
        while run.status is Status.RUNNING:
            used = self.budget.used(run)
            self.sampler.progress = max(used.values(), default=None)
            if self.report and self.bar.due():
                self.bar.draw(self.sampler.progress, run.history.last())
            if spent := [status for status, share in used.items() if share >= 1]:
                run.status = spent[0]
            elif self.interrupts.count:
                run.status = Status.INTERRUPTED
            else:
                try:
                    self._advance()
                except OutOfWork:
                    run.status = Status.MAX_ENV_STEPS
                finally:
                    run.seconds = time.monotonic() - origin
                    run.findings = list(self.sampler.findings)
                if self.folder and run.seconds - saved >= checkpoint_seconds:
                    self._save(self.folder)
                    saved = time.monotonic() - origin

    def _save(self, folder: Path) -> None:
        self.solver._save(self.run.state, self.sampler.oracle, folder)
        folders.save(folder, self.run, self.sampler.oracle)

    @contextmanager
    def _tentatively(self) -> Iterator[None]:
        """Work on a copy of the ledger, so that a failure leaves `run` at the last step."""
        run, sampler = self.run, self.sampler
        sampler.ledger, sampler.draws, sampler.context = run.ledger.copy(), run.draws, run.context
        try:
            with self.interrupts.allowed(), one_thread():
                yield
        except BaseException:
            run.ledger.lost = sampler.ledger.lost + exact(sampler.ledger.work - run.ledger.work)
            run.ledger.faults = sampler.ledger.faults
            raise

    def _advance(self) -> None:
        """One step."""
        run, sampler, start = self.run, self.sampler, time.monotonic()
        with self._tentatively():
            state, report = self.solver.step(run.state, sampler)
            if not np.isfinite(state["x"]).all():
                raise _Overflow("the iterate overflowed; lower the step size, if f has a minimum")
            if not run.history.rows:
                self._audit(report)
            context, metrics = run.context, dict(report.columns)
            if estimate := report.sample.estimate:
                context = sampler.oracle.adapt(context, estimate.rows)
                metrics |= sampler.oracle.metrics(estimate.sums)
        sampler.context = context
        self._commit(state, report, time.monotonic() - start)
        run.history.amend(metrics)
        self._score()
        self.report = report
        diagnostics.after_step(sampler.findings, run, self._origin, report.sample)
        if not report.provisional:
            if report.within(self.budget.tolerance or 0) and not report.stuck:
                run.status = Status.TOLERANCE
            elif report.limit and (report.stuck or not self.budget.bounded):
                run.status = Status.STUCK if report.stuck else Status.SETTLED
                run.limit = report.limit
        if self.callback or self.judge:
            self._call(report)

    def _audit(self, report: Report) -> None:
        oracle, solver = self.sampler.oracle, self.solver
        if isinstance(oracle, FunctionOracle) and (
            solver.settles or not audit.above_suspicion(oracle.gradient)
        ):
            eta = report.sample.eta
            lowest = min(solver.levels or [float(eta) if isinstance(eta, Fraction) else eta])
            audit.audit(oracle.gradient, self.sampler, self.x0, lowest)

    def _commit(self, state: Entries, report: Report, seconds: float) -> None:
        run, sampler, sample = self.run, self.sampler, report.sample
        index = run.history.rows
        run.weight += report.weight
        if sampler.rng(_RANDOM_ITERATE_STREAM, index).random() * run.weight < report.weight:
            run.x_random = run.x
        sampler.ledger.accept(sample.eta, sample.batch_size)
        run.state, run.ledger = state, sampler.ledger
        run.draws, run.context = sampler.draws, sampler.context
        run.history.append(
            {
                "step": index,
                "eta": sample.eta if isinstance(sample.eta, int) else float(sample.eta),
                "batch_size": sample.batch_size,
                "step_size": report.step_size,
                "stationarity": report.stationarity,
                "bias": sample.bias,
                "noise": sample.noise**0.5,
                **run.ledger.columns(),
                "seconds": run.history.latest("seconds", 0.0) + seconds,
            }
        )

    def _score(self) -> None:
        """Record the objective as the steps grow by 5%, for at most a fifth of the work."""
        run, oracle = self.run, self.sampler.oracle
        steps, work = run.history.rows, run.ledger.work
        if not math.isnan(run.history.latest("objective")):  # the solver knew it
            return
        if steps >= 1.05 * run.scored[0] and work - run.scored[1] >= 5 * oracle.objective_work:
            run.scored = steps, work
            with one_thread(), np.errstate(over="ignore", invalid="ignore"):
                objective = self.solver.objective(oracle, run.x)
            if objective is not None:
                run.history.amend({"objective": objective})
                run.ledger.evaluation += oracle.objective_work

    def _call(self, report: Report) -> None:
        run = self.run
        step = Step(run.history.rows - 1, run.x.copy(), self.sampler, run.history, report)
        try:
            # A callback that is cut short loses its records, so only a second signal does that.
            with self.interrupts.allowed(after=2):
                if self.judge:
                    run.memory, run.x_best = self.judge.watch(run.memory, run.state, step)
                stop = self.callback and self._call_back(self.callback, step)
        finally:
            run.draws, run.conditions = self.sampler.draws, self.sampler.conditions
            run.context = self.sampler.context
        if wants_to_stop(stop):
            run.status = Status.CALLBACK
        run.status = step.status or run.status

    def _call_back(self, callback: Callback, step: Step) -> bool | None:
        sampler = self.sampler
        before, stage = sampler.oracle.surroundings(), sampler.stage
        answer = callback(step)
        if before and sampler.stage == stage:
            after = sampler.oracle.surroundings()
            if changed := [name for name in after if after[name] != before.get(name)]:
                sampler.findings.add(
                    "changed_outside",
                    f"the callback changed {', '.join(changed[:3])}, which the env reads; that may "
                    "not reach the copies that are open, and reaches no shard and no resume",
                    "for a curriculum, call step.configure(NAME=VALUE)",
                )
        return answer

    def _select_best(self) -> None:
        run, sampler = self.run, self.sampler
        if self.judge is None or run.status is Status.INTERRUPTED:
            return
        sampler.ledger, start = run.ledger.copy(), time.monotonic()
        # A signal now skips the selection, and leaves the run as finished as it is.
        with suppress(KeyboardInterrupt), self.interrupts.allowed():
            best = self.judge.select_best(run.memory, run.state, run.status, sampler)
            run.x_best, run.objective = best
            if isinstance(self.judge, Goal):
                run.status = self.judge._verdict(run.status)
            run.closing = sampler.cost.evaluation - run.ledger.cost().evaluation
        run.seconds += time.monotonic() - start
        run.ledger.lost, run.ledger.faults = sampler.ledger.lost, sampler.ledger.faults

    @property
    def _origin(self) -> Array | None:
        """Where divergence is measured from."""
        return self.x0 if self.solver._can_diverge else None

    def _conclude(self) -> None:
        run, findings, tolerance = self.run, self.sampler.findings, self.budget.tolerance
        if report := self.report:
            diagnostics.at_end(findings, run, self._origin, report.sample)
            for one in self.sampler.oracle.review(run.x, run.history.last()):
                findings.add(one.code, one.message, one.remedy)
            beyond, top = report.sample.beyond, report.sample.eta in self.solver.levels[-1:]
            if tolerance and beyond > tolerance:
                diagnostics.grid_too_low(findings, beyond, f"the tolerance of {tolerance:g}")
            elif run.limit and top and beyond > report.accuracy:
                diagnostics.grid_too_low(findings, beyond, "what noise leaves")
        fresh = [one for one in findings if one not in run.findings + run.closing_findings]
        run.closing_findings = run.closing_findings + fresh

    def _fail(self, error: Exception) -> None:
        run = self.run
        # An oracle often overflows a step before x does. Growing gradients tell that from a bug.
        norms = run.history["stationarity"]
        grew = len(norms) > 1 and not norms[-1] <= 1e6 * norms[0]
        overflowed = isinstance(error, NonFiniteError | OverflowError | FloatingPointError)
        diverged = isinstance(error, _Overflow) or (overflowed and grew)
        run.status = Status.DIVERGED if diverged else Status.FAILED
        where = f"step {run.history.rows}"
        if isinstance(error, RayoptError) and not isinstance(error, FolderError):
            error.args = (f"{'the run diverged at ' if diverged else ''}{where}: {error}",)
        else:
            error.add_note(f"rayopt: the run stopped at {where}")
        with suppress(AttributeError):
            error.result = run.result(self.folder)  # type: ignore[attr-defined]
        if self.folder and not isinstance(error, FolderError):
            try:
                self._save(self.folder)
            except FolderError as second:
                error.add_note(f"rayopt: {second}")

    def _finish(self) -> Result:
        run, oracle = self.run, self.sampler.oracle
        try:
            try:
                if self.judge is None:
                    with one_thread():
                        run.objective = self.solver.objective(oracle, run.x)
            finally:
                if self.folder:
                    self._save(self.folder)
        except RayoptError as error:
            error.result = run.result(self.folder)
            raise
        return run.result(self.folder)
