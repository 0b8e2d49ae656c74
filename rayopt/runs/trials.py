"""The trials of a comparison, and what they add up to."""

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rayopt.core import File, Json, storage
from rayopt.runs.history import History
from rayopt.runs.result import Status
from rayopt.sampling.ledger import Cost

COMPARISON, TRIALS = "comparison.json", "trials"


@dataclass(frozen=True)
class Trial:
    """One solver at one step size on one seed."""

    solver: str
    #: What the solver's step size was multiplied by.
    scale: float
    seed: int
    status: Status
    cost: Cost
    #: Thinned to a few hundred rows.
    history: History = field(repr=False)
    #: The error that ended it, if one did.
    message: str = ""

    @property
    def broke(self) -> bool:
        return self.status in (Status.DIVERGED, Status.FAILED)

    def final(self, metric: str) -> float:
        """The mean of the last tenth of the recorded values, and infinity for a run that broke."""
        values = self.history.get(metric, np.zeros(0))
        values = values[~np.isnan(values)]
        if self.broke or not len(values):
            return math.inf
        return float(values[-math.ceil(len(values) / 10) :].mean())

    def write(self, path: Path) -> None:
        meta = {name: value for name, value in vars(self).items() if name != "history"}
        meta |= {"cost": dataclasses.asdict(self.cost), "columns": list(self.history)}
        storage.write_arrays(path, meta, self.history.to_arrays())

    @classmethod
    def read(cls, path: Path) -> "Trial":
        meta, arrays = storage.read_arrays(path)
        history, status = History.from_arrays(meta["columns"], arrays), Status(meta["status"])
        key = meta["solver"], meta["scale"], meta["seed"]
        return cls(*key, status, Cost(**meta["cost"]), history, meta["message"])


@dataclass(frozen=True)
class Comparison:
    """Every trial of `compare`, those that diverged included."""

    trials: tuple[Trial, ...]
    settings: Json = field(repr=False)
    folder: Path | None = None

    @classmethod
    def load(cls, folder: File) -> "Comparison":
        settings = storage.read_json(Path(folder) / COMPARISON)["settings"]
        paths = sorted((Path(folder) / TRIALS).glob("[!.]*.npz"))
        return cls(tuple(map(Trial.read, paths)), settings, Path(folder))

    @property
    def metric(self) -> str:
        """What trials are ranked by, lower being better."""
        return "objective" if any("objective" in t.history for t in self.trials) else "stationarity"

    def sweep(self, solver: str) -> dict[float, list[Trial]]:
        """A solver's trials by the scale of their step size."""
        scales = sorted({trial.scale for trial in self.trials if trial.solver == solver})
        return {s: [t for t in self.trials if (t.solver, t.scale) == (solver, s)] for s in scales}

    def best(self) -> dict[str, list[Trial]]:
        """Each solver's trials at its best step size: fewest broken runs, then lowest median."""
        metric = self.metric

        def rank(trials: list[Trial]) -> tuple[float, float]:
            return sum(t.broke for t in trials) / len(trials), float(
                np.median([t.final(metric) for t in trials])
            )

        sweeps = {name: self.sweep(name) for name in self.settings["names"]}
        return {name: min(sweep.values(), key=rank) for name, sweep in sweeps.items() if sweep}

    def table(self) -> list[Json]:
        """A row for each solver, at its best step size. Figures are medians over seeds."""
        rows, metric = [], self.metric
        for name, trials in self.best().items():
            sweep, finals = self.sweep(name), [trial.final(metric) for trial in trials]
            low, high = np.quantile(finals, [0.25, 0.75], method="nearest")
            everything = [trial for group in sweep.values() for trial in group]
            edge = len(sweep) > 1 and trials[0].scale in (min(sweep), max(sweep))
            rows.append(
                {
                    "solver": name,
                    "step scale": f"{trials[0].scale:g}{' (edge)' if edge else ''}",
                    metric: float(np.median(finals)),
                    "quartiles": f"{low:.4g} to {high:.4g}",
                    "work": float(np.median([trial.cost.work for trial in trials])),
                    "eta_batch": float(np.median([trial.cost.eta_batch for trial in trials])),
                    "diverged": f"{sum(t.broke for t in trials)} of {len(trials)}",
                    "diverged in sweep": f"{sum(t.broke for t in everything)} of {len(everything)}",
                }
            )
        return rows
