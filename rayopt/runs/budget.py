"""The limits that end a run."""

from dataclasses import dataclass

from rayopt.core import checks
from rayopt.runs.checkpoint import Checkpoint
from rayopt.runs.result import Status


@dataclass(frozen=True)
class Budget:
    steps: int | None
    max_work: float | None
    max_seconds: float | None
    tolerance: float | None

    @classmethod
    def checked(cls, steps: int | None, *limits: float | None) -> "Budget":
        named = zip(("max_work", "max_seconds", "tolerance"), limits, strict=True)
        rest = [None if limit is None else checks.positive(name, limit) for name, limit in named]
        return cls(None if steps is None else checks.whole("steps", steps, least=0), *rest)

    @property
    def bounded(self) -> bool:
        return any(limit is not None for limit in (self.steps, self.max_work, self.max_seconds))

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
