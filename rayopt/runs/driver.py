"""The one loop that owns budgets, non-finite checks, history, callbacks and checkpoints."""

import dataclasses
import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt import checks, records
from rayopt.errors import FolderError, NonFiniteError, RayoptError, SettingsError
from rayopt.oracle import Oracle
from rayopt.runs import folder as folders
from rayopt.runs.checkpoint import Checkpoint
from rayopt.runs.result import Judge, Result, Status, Step
from rayopt.runs.settings import run_settings
from rayopt.runs.signals import Interrupts
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.sampling.ledger import exact
from rayopt.sampling.placement import Placement
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.threads import one_thread
from rayopt.solvers.base import Report, Solver

Callback = Callable[[Step], bool | None]
_RANDOM_ITERATE_STREAM = 0


def wants_to_stop(answer: object) -> bool:
    """Only True stops a run, so that a callback may return whatever its last call gave."""
    return isinstance(answer, bool | np.bool_) and bool(answer)


class _Overflow(NonFiniteError):
    pass


@dataclass(frozen=True)
class Budget:
    steps: int | None
    max_work: float | None
    max_seconds: float | None
    tolerance: float | None

    @classmethod
    def checked(cls, steps: Any, *limits: Any) -> "Budget":
        names = ("max_work", "max_seconds", "tolerance")
        return cls(
            None if steps is None else checks.whole("steps", steps, least=0),
            *(
                None if v is None else checks.positive(n, v)
                for n, v in zip(names, limits, strict=True)
            ),
        )

    def used(self, run: Checkpoint) -> dict[Status, float]:
        """The share that is spent of each limit that is set."""
        limits = [
            (Status.STEPS, run.history.rows, self.steps),
            (Status.MAX_WORK, run.ledger.work, self.max_work),
            (Status.MAX_SECONDS, run.seconds, self.max_seconds),
        ]
        return {
            s: spent / limit if limit else 1.0 for s, spent, limit in limits if limit is not None
        }


def minimize(
    oracle: Oracle,
    solver: Solver,
    *,
    x0: ArrayLike | None = None,
    steps: int | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    shards: int | str = "auto",
    address: str | None = None,
    blocks: int | None = None,
    aggregate: MedianOfMeans | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    callback: Callback | None = None,
    judge: Judge | None = None,
    checkpoint_seconds: float = 30.0,
    notes: Mapping[str, Any] | None = None,
    resources_per_shard: Mapping[str, float] | None = None,
    spread: bool = Placement.spread,
    min_shards: int | None = None,
    block_timeout: float = Placement.block_timeout,
    retries: int = Placement.retries,
    start_timeout: float = Placement.start_timeout,
) -> Result:
    """Run a solver on an oracle until a budget, the tolerance or the callback stops it.

    Ctrl-C and SIGTERM return the result so far. An exception that ends the run carries that
    result as `error.result`, with the last good iterate.

    Args:
        x0: The starting point, in place of `oracle.x0`.
        steps, max_work, max_seconds: Budgets, checked between steps. They count across resumes.
        tolerance: Stop when a step's stationarity, and its bias where known, are at most this.
        shards: A number of Ray actors, 0 for this process, or "auto".
        address: A Ray cluster. By default the caller's Ray, RAY_ADDRESS, or a private one.
        blocks: How many blocks a batch is cut into. Unlike `shards`, it changes the samples.
        aggregate: `MedianOfMeans()`, or None for the mean.
        out: A run folder to write, with a checkpoint every `checkpoint_seconds`.
        resume: Go on with the run in `out`, if there is one.
        callback: Called with a `Step` after each update. It stops the run by returning True.
        judge: Scores iterates and names the best, as `train` has one do.
        notes: Anything else to keep in the folder's run.json.
        resources_per_shard, spread: What Ray reserves for a shard, and whether to use many nodes.
        min_shards: Start although the cluster has room for only so many of `shards`.
        block_timeout, retries: Seconds until a block counts as hung, and its further tries.
        start_timeout: Seconds to wait while no shard at all is ready.
    """
    if not isinstance(solver, Solver):
        raise SettingsError(f"solver must be a solver such as rayopt.ABSG(...), got {solver!r}")
    budget = Budget.checked(steps, max_work, max_seconds, tolerance)
    if total := solver.total_steps:
        budget = dataclasses.replace(budget, steps=total if steps is None else min(steps, total))
    if callback is None and judge is None and all(limit is None for limit in vars(budget).values()):
        raise SettingsError("the run would never end; give steps, max_work or max_seconds")
    if resume and out is None:
        raise SettingsError("resume=True needs out, the folder of the run")
    checks.non_negative("checkpoint_seconds", checkpoint_seconds)
    sampler = Sampler(
        oracle,
        shards=shards,
        address=address,
        blocks=blocks,
        aggregate=aggregate,
        seed=seed,
        resources_per_shard=resources_per_shard,
        spread=spread,
        min_shards=min_shards,
        block_timeout=block_timeout,
        retries=retries,
        start_timeout=start_timeout,
    )
    x = checks.vector("x0", oracle.x0 if x0 is None else x0, size=oracle.x0.size)
    run = Checkpoint(run_settings(sampler, solver, x), solver.init(x, sampler), sampler.ledger, x)
    folder = None if out is None else Path(out)
    with ExitStack() as stack:
        if folder:
            stack.enter_context(
                folders.claim(folder, folders.RUN, run.settings, resume=resume, notes=notes)
            )
            if stored := folders.restore(folder):
                run = dataclasses.replace(stored, state=records.restore(run.state, stored.state))
                oracle.resume_from(folder)
        oracle.set_conditions(run.conditions)
        sampler.conditions = run.conditions
        sampler.findings.keep([*oracle.findings, *run.findings])
        if judge:
            run.memory = records.restore(judge.init(), run.memory)
        interrupts = stack.enter_context(Interrupts())
        stack.enter_context(sampler)
        return _Driver(run, solver, sampler, budget, callback, judge, folder, interrupts).drive(
            checkpoint_seconds
        )


@dataclass
class _Driver:
    run: Checkpoint
    solver: Solver
    sampler: Sampler
    budget: Budget
    callback: Callback | None
    judge: Judge | None
    folder: Path | None
    interrupts: Interrupts

    def drive(self, checkpoint_seconds: float) -> Result:
        run, budget = self.run, vars(self.budget)
        # A run that had met its goal stays finished, unless it is given a new budget.
        met = run.status in (Status.TARGET, Status.SETTLED, Status.CALLBACK, Status.TOLERANCE)
        if not (met and run.budget == budget):
            run.status, run.budget = Status.RUNNING, budget
            run.objective, run.closing, run.closing_findings = None, 0, []
        run.findings = list(self.sampler.findings)
        try:
            self._loop(checkpoint_seconds)
            self._hear_verdict()
        except KeyboardInterrupt:
            run.status = Status.INTERRUPTED
        except Exception as error:
            self._fail(error)
            raise
        return self._finish()

    def _loop(self, checkpoint_seconds: float) -> None:
        run = self.run
        origin, saved = time.monotonic() - run.seconds, run.seconds
        while run.status is Status.RUNNING:
            used = self.budget.used(run)
            self.sampler.progress = max(used.values(), default=None)
            if spent := [status for status, share in used.items() if share >= 1]:
                run.status = spent[0]
            elif self.interrupts.count:
                run.status = Status.INTERRUPTED
            else:
                try:
                    self._advance()
                finally:
                    run.seconds = time.monotonic() - origin
                    run.findings = list(self.sampler.findings)
                if self.folder and run.seconds - saved >= checkpoint_seconds:
                    folders.save(self.folder, run, self.sampler.oracle)
                    saved = time.monotonic() - origin

    def _advance(self) -> None:
        """One step. It works on a copy of the ledger, so a failure leaves `run` at the last one."""
        run, sampler, start = self.run, self.sampler, time.monotonic()
        sampler.ledger, sampler.draws, sampler.context = run.ledger.copy(), run.draws, run.context
        try:
            with self.interrupts.allowed(), one_thread():
                state, report = self.solver.step(run.state, sampler)
                if not np.isfinite(state["x"]).all():
                    raise _Overflow("the iterate overflowed; lower the step size")
                context, metrics = run.context, dict(report.columns)
                if estimate := report.sample.estimate:
                    context = sampler.oracle.adapt(context, estimate.rows)
                    metrics |= sampler.oracle.metrics(estimate.sums)
        except BaseException:
            run.ledger.lost = sampler.ledger.lost + exact(sampler.ledger.work - run.ledger.work)
            run.ledger.faults = sampler.ledger.faults
            raise
        sampler.context = context
        self._commit(state, report, time.monotonic() - start)
        run.history.amend(metrics)
        self._score()
        tolerance = self.budget.tolerance
        # A biased gradient can vanish far from the optimum, so the bias must be small too.
        if tolerance and report.stationarity <= tolerance and not report.sample.bias > tolerance:
            run.status = Status.TOLERANCE
        if self.callback or self.judge:
            self._call()

    def _commit(self, state: Any, report: Report, seconds: float) -> None:
        run, sampler, sample = self.run, self.sampler, report.sample
        index = run.history.rows
        run.weight += report.weight
        if sampler.rng(_RANDOM_ITERATE_STREAM, index).random() * run.weight < report.weight:
            run.x_random = run.state["x"]
        sampler.ledger.accept(sample.eta, sample.batch_size)
        run.state, run.ledger, run.draws, run.context = (
            state,
            sampler.ledger,
            sampler.draws,
            sampler.context,
        )
        cost = sampler.cost
        run.history.append(
            {
                "step": index,
                "eta": sample.eta if isinstance(sample.eta, int) else float(sample.eta),
                "batch_size": sample.batch_size,
                "step_size": report.step_size,
                "stationarity": report.stationarity,
                "bias": sample.bias,
                "noise": sample.noise**0.5,
                "samples": cost.samples,
                "eta_sum": cost.eta,
                "eta_batch": cost.eta_batch,
                "work": cost.work,
                "seconds": run.history.last().get("seconds", 0.0) + seconds,
            }
        )

    def _score(self) -> None:
        """Record the objective as the steps grow by 5%, for at most a fifth of the work."""
        run, oracle = self.run, self.sampler.oracle
        steps, work = run.history.rows, run.ledger.work
        if steps >= 1.05 * run.scored[0] and work - run.scored[1] >= 5 * oracle.objective_work:
            run.scored = steps, work
            with one_thread(), np.errstate(over="ignore", invalid="ignore"):
                objective = self.solver.objective(oracle, run.state["x"])
            if objective is not None:
                run.history.amend({"objective": objective})
                run.ledger.evaluation += oracle.objective_work

    def _call(self) -> None:
        run = self.run
        step = Step(run.history.rows - 1, run.state["x"].copy(), self.sampler, run.history)
        try:
            # A callback that is cut short loses its records, so only a second signal does that.
            with self.interrupts.allowed(after=2):
                if self.judge:
                    run.memory, run.x_best = self.judge.watch(run.memory, run.state, step)
                stop = self.callback and self._call_back(self.callback, step)
        finally:
            run.draws, run.conditions = self.sampler.draws, self.sampler.conditions
        if wants_to_stop(stop):
            run.status = Status.CALLBACK
        run.status = step.status or run.status

    def _call_back(self, callback: Callback, step: Step) -> Any:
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

    def _hear_verdict(self) -> None:
        run, sampler = self.run, self.sampler
        if self.judge is None or run.status is Status.INTERRUPTED:
            return
        sampler.ledger = run.ledger.copy()
        # A signal now skips the verdict, and leaves the run as finished as it is.
        with suppress(KeyboardInterrupt), self.interrupts.allowed():
            verdict = self.judge.verdict(run.memory, run.state, run.status, sampler)
            run.x_best, run.objective = verdict
            run.closing = sampler.cost.evaluation - run.ledger.cost().evaluation
            run.closing_findings = [one for one in sampler.findings if one not in run.findings]
        run.ledger.lost, run.ledger.faults = sampler.ledger.lost, sampler.ledger.faults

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
                folders.save(self.folder, run, self.sampler.oracle)
            except FolderError as second:
                error.add_note(f"rayopt: {second}")

    def _finish(self) -> Result:
        run, oracle = self.run, self.sampler.oracle
        try:
            try:
                if self.judge is None:
                    with one_thread():
                        run.objective = self.solver.objective(oracle, run.state["x"])
            finally:
                if self.folder:
                    folders.save(self.folder, run, oracle)
        except RayoptError as error:
            error.result = run.result(self.folder)
            raise
        return run.result(self.folder)
