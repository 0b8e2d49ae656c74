"""`minimize`: from its arguments to a run, fresh or resumed."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from rayopt.core import File, Json, SettingsError, checks, records
from rayopt.runs import folder as folders
from rayopt.runs import private
from rayopt.runs.budget import Budget
from rayopt.runs.checkpoint import Checkpoint
from rayopt.runs.loop import Callback, Loop
from rayopt.runs.progress import Bar
from rayopt.runs.result import Goal, Judge, Result, Status, Tuned
from rayopt.runs.settings import as_json, run_settings
from rayopt.runs.signals import Interrupts
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.sampling.ledger import exact
from rayopt.sampling.placement import Placement, PlacementArguments
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto import Auto
from rayopt.solvers.base import AnySolver, OracleT, Solver
from rayopt.solvers.parts.metric_prox import Bounds


def minimize(
    oracle: OracleT,
    solver: Solver[Any, OracleT] | None = None,
    *,
    x0: ArrayLike | None = None,
    bounds: Bounds | None = None,
    steps: int | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    shards: int | str = "auto",
    address: str | None = None,
    blocks: int | None = None,
    aggregate: MedianOfMeans | None = None,
    out: File | None = None,
    resume: bool = False,
    callback: Callback | None = None,
    judge: Judge[Any, Any] | None = None,
    progress: bool | None = None,
    checkpoint_seconds: float = 30.0,
    notes: Json | None = None,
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
        oracle: The problem.
        solver: The default is `Auto()`, which needs no settings, and no budget either.
        x0: The starting point, in place of `oracle.x0`.
        bounds: (low, high), as `Auto` takes them. The oracle is never asked outside them.
        steps, max_work, max_seconds: Budgets, checked between steps. They count across resumes.
        tolerance: Stop when a step's stationarity, and its bias where known, are at most this.
        seed: The same seed gives the same bits, on any shards.
        shards: A number of Ray actors, 0 for this process, or "auto".
        address: A Ray cluster. By default the caller's Ray, RAY_ADDRESS, or a private one.
        blocks: How many blocks a batch is cut into. Unlike `shards`, it changes the samples.
        aggregate: `MedianOfMeans()`, or None for the mean.
        out: A run folder to write.
        checkpoint_seconds: The time between its checkpoints.
        resume: Go on with the run in `out`, if there is one.
        callback: Called with a `Step` after each update. It stops the run by returning True.
        judge: Scores iterates and names the best, as `train` has one do.
        progress: Whether to draw a progress bar. By default, on a terminal and in a notebook.
        notes: Anything else to keep in the folder's run.json.
        resources_per_shard: What Ray reserves for a shard. The default is one CPU.
        spread: Spread shards over nodes, so that losing a node loses few of them.
        min_shards: Start although the cluster has room for only so many of `shards`.
        block_timeout: Seconds until a block counts as hung. Each retry doubles it.
        retries: The further tries of a block that kills or hangs its shard.
        start_timeout: Seconds to wait while no shard at all is ready.

    Returns:
        The answer `x`, why the run stopped, what it cost, and its history and findings.
    """
    given = dict(locals())
    solver = Auto() if solver is None else solver
    if not isinstance(solver, Solver):
        raise SettingsError(f"solver must be a solver such as rayopt.ABSG(...), got {solver!r}")
    solver = solver if bounds is None else _bounded(solver, bounds)
    budget = Budget.checked(steps, max_work, max_seconds, tolerance)
    if total := solver.total_steps:
        budget = dataclasses.replace(budget, steps=total if steps is None else min(steps, total))
    if not (callback or judge or solver.settles or budget.bounded or budget.tolerance):
        raise SettingsError("the run would never end; give steps, max_work or max_seconds")
    if resume and out is None:
        raise SettingsError("resume=True needs out, the folder of the run")
    checks.non_negative("checkpoint_seconds", checkpoint_seconds)
    placement = {name: given[name] for name in PlacementArguments.__annotations__}
    sampler = Sampler(
        oracle, shards=shards, blocks=blocks, aggregate=aggregate, seed=seed, **placement
    )
    solver, sampler.tolerance = solver.fitted_to(oracle), budget.tolerance or 0.0
    x = checks.vector("x0", oracle.x0 if x0 is None else x0, size=oracle.x0.size)
    settings = run_settings(sampler, solver, x)
    run = Checkpoint(private.public(settings), solver.init(x, sampler), sampler.ledger, x)
    folder = None if out is None else Path(out)
    with ExitStack() as stack:
        if folder:
            tuning = as_json(
                solver._tuning() | (judge._tuning() if isinstance(judge, Tuned) else {})
            )
            content = {"settings": settings, "notes": notes or {}, "tuning": tuning}
            stack.enter_context(folders.claim(folder, folders.RUN, content, resume=resume))
            if stored := folders.restore(folder):
                state: Any = records.restore(run.state, stored.state)
                run = dataclasses.replace(stored, state=state)
                oracle.resume_from(folder)
                solver._load(state, oracle, folder)
                if isinstance(judge, Goal) and judge._caps():  # both are done again
                    run.ledger.lost += oracle.setup_work + exact(run.closing)
        oracle.set_conditions(run.conditions)
        sampler.conditions = run.conditions
        sampler.findings.keep([*oracle.findings, *run.findings])
        if judge:
            run.memory = records.restore(judge.init(), run.memory)
        interrupts = stack.enter_context(Interrupts())
        stack.enter_context(sampler)
        bar = stack.enter_context(Bar(progress))
        loop = Loop(run, x, solver, sampler, budget, callback, judge, folder, interrupts, bar)
        return loop.drive(checkpoint_seconds)


def _bounded(solver: AnySolver, bounds: Bounds) -> Auto:
    if not isinstance(solver, Auto):
        raise SettingsError(
            f"bounds are for the default solver, and not for {type(solver).__name__}; ProxABSG and "
            "the other proximal methods take regularizer=Box(low, high)"
        )
    if solver.bounds is not None:
        raise SettingsError("bounds are given both to minimize and to Auto; leave one out")
    return dataclasses.replace(solver, bounds=bounds)


def uninterrupted(run: Callable[[], Result]) -> Result:
    """For a run within a larger job, whose result so far would pass for its answer.

    A signal raises KeyboardInterrupt, even one that came too late to stop the run.
    """
    with Interrupts() as interrupts:
        result = run()
    if interrupts.count or result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result
