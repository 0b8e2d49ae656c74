"""A study: runs that differ only in their seeds, and what their scores add up to."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic

import numpy as np
from typing_extensions import TypeVar

from rayopt.core import Array, File, Json
from rayopt.runs.folder import CHECKPOINT, load_result
from rayopt.runs.result import Result

STUDY = "study.json"
ResultT = TypeVar("ResultT", bound=Result, default=Result, covariant=True)
_RESAMPLES = 2000


def run_folder(study: Path, seed: int) -> Path:
    """That of one seed."""
    return study / f"seed-{seed}"


def run_folders(study: Path) -> list[Path]:
    """Those that there are, by their seeds."""
    found = [path for path in study.glob("seed-*") if path.name[5:].isdecimal()]
    return sorted(found, key=lambda path: int(path.name[5:]))


def interquartile_mean(values: Array) -> Array:
    """Along the last axis. A value that straddles a quartile counts in part."""
    edges = np.linspace(0, 1, values.shape[-1] + 1).clip(0.25, 0.75)
    return np.sort(values) @ (2 * np.diff(edges))


@dataclass(frozen=True, repr=False)
class Study(Generic[ResultT]):
    """What `train` returns for several `seeds`."""

    #: In the order of their seeds.
    runs: Sequence[ResultT]
    folder: Path | None = None

    @classmethod
    def load(cls, folder: File) -> "Study":
        """The runs of a study folder that have a checkpoint. A run folder is a study of one."""
        several = Path(folder, STUDY).exists()
        found = [p for p in run_folders(Path(folder)) if (p / CHECKPOINT).exists()]
        return Study([*map(load_result, found if several else [folder])], Path(folder))

    @property
    def scores(self) -> Array:
        """The closing score of each run that has one. For runs without a policy, the objective."""
        known = [run for run in self.runs if run.objective is not None]
        return np.array(
            [np.multiply(run.objective or 0, 1 if run.x_best is None else -1) for run in known]
        )

    @property
    def mean(self) -> float:
        """The interquartile mean of the scores, which one odd seed hardly moves."""
        return float(interquartile_mean(self.scores)) if len(self.scores) else np.nan

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% bootstrap interval for that. With few seeds it is too narrow."""
        if len(scores := self.scores) < 2:
            return np.nan, np.nan
        drawn = np.random.default_rng(0).choice(scores, (_RESAMPLES, len(scores)))
        low, high = np.quantile(interquartile_mean(drawn), [0.025, 0.975]).tolist()
        return low, high

    def table(self) -> list[Json]:
        """A row for each run."""
        return [
            {
                "seed": run.settings["seed"],
                "score": next(iter(Study([run]).scores.tolist()), ""),
                "status": str(run.status),
                "work": run.cost.work,
                "findings": ", ".join(one.code for one in run.findings),
            }
            for run in self.runs
        ]

    def _summed_up(self) -> str:
        interval = "95% interval {:.5g} to {:.5g}".format(*self.interval)
        return f"{self.mean:.5g} ({interval}) over {len(self.scores)} seeds"

    def __repr__(self) -> str:
        return f"Study(interquartile mean {self._summed_up()})"
