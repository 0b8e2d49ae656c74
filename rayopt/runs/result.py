"""What a run returns, and what a callback sees."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from rayopt.core import Array, Conditions, Entries, Finding, Json, Record, SettingsError, number
from rayopt.runs.history import History
from rayopt.sampling.ledger import Cost
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import Report

#: The columns that every history has. From `samples` on they are running totals.
COLUMNS = (
    *("step", "eta", "batch_size", "step_size", "stationarity", "bias", "noise"),
    *("samples", "eta_sum", "eta_batch", "work", "seconds"),
)


class Status(StrEnum):
    """Why a run stopped."""

    STEPS = "steps"
    MAX_WORK = "max_work"
    MAX_ENV_STEPS = "max_env_steps"
    MAX_SECONDS = "max_seconds"
    TOLERANCE = "tolerance"
    TARGET = "target"
    SETTLED = "settled"
    STUCK = "stuck"
    INFEASIBLE = "infeasible"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    DIVERGED = "diverged"
    FAILED = "failed"
    RUNNING = "running"

    @property
    def advice(self) -> str:
        return {
            "steps": "took all its steps; resume with more to go on",
            "max_work": "spent its work budget; resume with a larger one to go on",
            "max_env_steps": "spent its env steps; resume with more to go on",
            "max_seconds": "ran out of time; resume with more to go on",
            "tolerance": "the stationarity measure fell to the tolerance",
            "target": "reached its target",
            "settled": "the objective stopped improving",
            "stuck": "found no optimum; start elsewhere, or give bounds",
            "infeasible": "no policy was shown to keep to the limits, so this is the nearest",
            "callback": "was stopped by the callback",
            "interrupted": "was interrupted; resume to go on",
            "diverged": "diverged; lower the step size",
            "failed": "ended with an error",
            "running": "is still running, or was killed; resume to go on",
        }[self]


@dataclass(frozen=True, repr=False)
class Result:
    """What a run came to."""

    #: The last good iterate.
    x: Array
    #: The theorems' x_R: an earlier iterate, drawn with the weights that the theorem names.
    x_random: Array
    status: Status
    steps: int
    cost: Cost
    history: History
    #: f(x) + r(x), where the oracle can compute it.
    objective: float | None
    #: Wall time, over all resumes.
    seconds: float
    faults: Sequence[Json]
    #: The oracle, solver, seed and aggregation, as JSON.
    settings: Json
    #: The solver's last state, with its measured bias under "bias.h".
    state: Entries
    folder: Path | None = None
    #: The iterate that was judged best, in a run of `train`.
    x_best: Array | None = None
    #: What is suspect about the run, each with its remedy.
    findings: list[Finding] = field(default_factory=list)
    #: What `Step.configure` had set by the end.
    conditions: Conditions = field(default_factory=dict)
    #: Where a solver has settled by itself: what kept it from doing better.
    limit: str | None = None

    def _answer(self) -> dict[str, Any]:
        x = np.array2string(self.x, precision=4, threshold=6, max_line_width=200)
        x = x if self.x.size <= 6 else f"{x}, {self.x.size:,} in all"
        return {"x": x, "objective": self.objective}

    def __repr__(self) -> str:
        facts = {
            "status": f"{self.status}: {self.limit or self.status.advice}",
            **self._answer(),
            "work": f"{number(self.cost.work)} in {self.steps:,} steps and {self.seconds:.1f} s",
            "folder": self.folder,
        }
        shown = [*(("finding", str(one)) for one in self.findings), *facts.items()]
        lines = [f"  {name:<10}{number(value)}" for name, value in shown if value is not None]
        return "\n".join([type(self).__name__, *lines])


@dataclass
class Step:
    """The update that was just made."""

    #: Counts from 0.
    index: int
    #: A copy of the new iterate.
    x: Array
    #: The run's sampler, for scoring on its shards.
    sampler: Sampler
    history: History
    #: What the solver said of it.
    report: Report
    status: Status | None = None

    @property
    def cost(self) -> Cost:
        return self.sampler.cost

    @property
    def row(self) -> dict[str, float]:
        """This step's row of the history."""
        return self.history.last()

    def record(self, **columns: float) -> None:
        """Add columns of your own to this step's row."""
        if taken := sorted(set(columns) & set(COLUMNS)):
            raise SettingsError(f"the history already has a column {taken[0]!r}; use another name")
        self.history.amend({name: float(value) for name, value in columns.items()})

    def configure(self, **values: Any) -> None:
        """Change the env from now on, as a curriculum does: on every shard, and across a resume.

        Each copy gets `set_NAME(value)` if it has that method, and else the attribute NAME.
        """
        stage = self.sampler.stage
        self.sampler.configure(**values)
        if self.sampler.stage != stage:  # a target that was met, or a stall, was the last stage's
            self.status = None

    def reach_target(self) -> None:
        """End the run with the status "target"."""
        self.status = Status.TARGET

    def settle(self) -> None:
        """End the run with the status "settled"."""
        self.status = Status.SETTLED


MemoryT = TypeVar("MemoryT", bound=Record)
StateT = TypeVar("StateT", bound=Record, contravariant=True)


class Judge(Protocol[MemoryT, StateT]):
    """Scores iterates during a run, and names the best. That one is what the oracle saves."""

    def init(self) -> MemoryT:
        """What it remembers at first. Checkpoints keep that."""

    def watch(self, memory: MemoryT, state: StateT, step: Step) -> tuple[MemoryT, Array | None]:
        """After each step: the new memory, and the best iterate so far."""

    def select_best(
        self, memory: MemoryT, state: StateT, status: Status, sampler: Sampler
    ) -> tuple[Array, float | None]:
        """At the end of a run: the best iterate, and its objective."""


@runtime_checkable
class Tuned(Protocol):
    def _tuning(self) -> Json:
        """As `Solver._tuning`."""


@runtime_checkable
class Goal(Protocol):
    """A judge that has a target or a cap of its own, which a resumed run may change."""

    def _caps(self) -> Json:
        """Its part of the budget. Those count all work: scoring, set-up and what was lost."""

    def _met(self, memory: Any) -> bool:
        """Whether a run that has ended at a target has met the present one."""

    def _verdict(self, status: Status) -> Status:
        """Once it has named the best iterate: the run's status."""
