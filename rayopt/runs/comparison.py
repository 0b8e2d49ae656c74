"""Running solvers × step sizes × seeds on one problem."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import (
    Cache,
    File,
    Json,
    NonFiniteError,
    Piece,
    SettingsError,
    checks,
    sizes,
    storage,
)
from rayopt.core.oracle import Array, Block, Oracle, Request
from rayopt.runs import folder as folders
from rayopt.runs.driver import minimize, uninterrupted
from rayopt.runs.history import History
from rayopt.runs.private import public
from rayopt.runs.result import Status, Step
from rayopt.runs.settings import as_json
from rayopt.runs.trials import COMPARISON, TRIALS, Comparison, Trial
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.sampling.placement import PlacementArguments
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Job
from rayopt.solvers.base import AnySolver, Sized

Monitor = Callable[[Array], Mapping[str, float]]
_Key = tuple[str, float, int]
#: A run whose gradients end so many times larger than they began has diverged, finite or not.
_BLOWN_UP = 1e6


def compare(
    oracle: Oracle,
    solvers: Mapping[str, AnySolver],
    *,
    max_work: float | None = None,
    steps: int | None = None,
    seeds: int | Iterable[int] = 5,
    sweep: Sequence[float] = (0.25, 1.0, 4.0),
    monitor: Monitor | None = None,
    points: int = 50,
    x0: ArrayLike | None = None,
    blocks: int | None = None,
    aggregate: MedianOfMeans | None = None,
    out: File | None = None,
    resume: bool = False,
    shards: int | str = "auto",
    callback: Callable[[Trial], object] | None = None,
    notes: Json | None = None,
    **placement: Unpack[PlacementArguments],
) -> Comparison:
    """Run each solver on each seed and step size, with one whole run on a shard at a time.

    Args:
        solvers: By name.
        max_work: The budget of each run. `steps` gives equal steps in its place.
        seeds: A count, or the seeds.
        sweep: What every solver's step size is multiplied by.
        monitor: From x to history columns. Its "objective", or else the oracle's, ranks the runs.
        points: How often a run is scored.
        out, resume: A folder that gets each trial as it ends, and whether to use those it holds.
        callback: Called with each finished `Trial`.
        x0, blocks, aggregate, shards, notes, placement: As for `minimize`.

    Returns:
        All the trials, with a table of each solver at its best step size.
    """
    given = solvers if isinstance(solvers, Mapping) else {}
    sized = {name: solver for name, solver in given.items() if isinstance(solver, Sized)}
    if not given or len(sized) < len(given):
        raise SettingsError("solvers must map names to solvers, like {'AB-SG': rayopt.ABSG(...)}")
    if max_work is None and steps is None:
        raise SettingsError("give max_work, the budget of each run")
    if resume and out is None:
        raise SettingsError("resume=True needs out, the folder of the comparison")
    listed = seeds if isinstance(seeds, Iterable) else range(checks.whole("seeds", seeds))
    if isinstance(listed, range):
        sizes.within("seeds", len(listed), sizes.RUNS)
    seeds = sorted({checks.whole("seed", seed, least=0) for seed in listed})
    scales = sorted({float(checks.positive("sweep", scale)) for scale in sweep})
    if not (seeds and scales):
        raise SettingsError("seeds and sweep must not be empty")
    options: Json = {"max_work": max_work, "steps": steps, "x0": x0}
    options |= {"blocks": blocks, "aggregate": aggregate}
    dry_run: Json = options | {"steps": 0, "shards": 0}
    for solver, scale in itertools.product(sized.values(), scales):  # refuse before any work
        minimize(oracle, solver.scaled(scale), **dry_run)
    runner = _Runner(oracle, sized, options, monitor, checks.whole("points", points))
    settings = as_json(
        {"oracle": oracle.describe(), "names": list(solvers), "solvers": solvers, **options}
    )
    keys = list(itertools.product(solvers, scales, seeds))
    folder, done = None if out is None else Path(out), dict[_Key, Trial]()
    with ExitStack() as stack:
        if folder:
            content = {"settings": settings, "notes": notes or {}}
            stack.enter_context(folders.claim(folder, COMPARISON, content, resume=resume))
            (folder / TRIALS).mkdir(exist_ok=True)
            done = {(t.solver, t.scale, t.seed): t for t in Comparison.load(folder).trials}
        if missing := [key for key in keys if key not in done]:
            # A part here is a whole run, which may well take longer than any block should.
            placement.setdefault("block_timeout", 86_400.0)
            sampler = Sampler(runner, shards=shards, **placement)
            job = Job.of(_Runner.trial, Request((), 1, 0, 0), missing)
            for output in stack.enter_context(sampler).pool.stream(job, sampler.ledger):
                trial = output.items[0].value
                done[trial.solver, trial.scale, trial.seed] = trial
                if folder:
                    position = list(solvers).index(trial.solver)
                    trial.write(folder / TRIALS / f"{position}_{trial.scale!r}_{trial.seed}.npz")
                if callback:
                    callback(trial)
        comparison = Comparison(tuple(done[key] for key in keys), public(settings), folder)
        if folder:
            cost = {"work": sum(trial.cost.work for trial in comparison.trials)}
            summary = {"status": "done", "cost": cost, "solvers": comparison.table()}
            storage.write_json(folder / folders.SUMMARY, summary)
    return comparison


@dataclasses.dataclass(eq=False)
class _Runner(Oracle):
    """Passes for an oracle, so that whole runs get the pool's scheduling and recovery."""

    oracle: Oracle
    solvers: dict[str, Sized]
    options: Json
    monitor: Monitor | None
    points: int

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        return self.oracle.compute(request, block, cache)

    def prepare(self) -> None:
        self.oracle.prepare()

    def trial(self, request: Request, key: _Key, cache: Cache) -> Piece[Trial]:
        name, scale, seed = key
        solver, message = self.solvers[name].scaled(scale), ""
        scored: list[tuple[int, int]] = []
        steps = min(filter(None, [self.options["steps"], solver.total_steps]), default=None)
        budget = {"work": self.options["max_work"], "step": steps}

        def score(step: Step) -> None:
            row = step.row | {"step": step.index + 1}
            used = max(row[name] / limit + 1e-12 for name, limit in budget.items() if limit)
            point = int(self.points * used)
            if not scored or point > scored[-1][0]:
                scored.append((point, step.index))
                columns = dict(self.monitor(step.x)) if self.monitor else {}
                if (
                    "objective" not in columns
                    and (value := solver.objective(self.oracle, step.x)) is not None
                ):
                    columns["objective"] = value
                step.record(**columns)

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # a sweep is meant to overflow
                options: Json = self.options | {"seed": seed, "shards": 0, "callback": score}
                result = uninterrupted(partial(minimize, self.oracle, solver, **options))
        except (NonFiniteError, OverflowError, FloatingPointError) as error:
            result, message = error.result, str(error)  # type: ignore[union-attr]
        norms, status = result.history["stationarity"], result.status
        if len(norms) > 1 and not norms[-1] <= _BLOWN_UP * (norms[0] or np.inf):
            status = Status.DIVERGED
        marks = np.array([index for _, index in scored], dtype=int)
        rows = np.union1d(
            np.linspace(0, result.steps - 1, min(result.steps, 200)).astype(int), marks
        )
        columns = {name: column[rows] for name, column in result.history.items()}
        if "objective" in columns:  # the driver's own scores lie at other steps in every run
            columns["objective"] = np.where(np.isin(rows, marks), columns["objective"], np.nan)
        trial = Trial(name, scale, seed, status, result.cost, History(columns), message)
        return Piece(trial, result.cost.work)
