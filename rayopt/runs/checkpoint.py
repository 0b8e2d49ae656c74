"""All that a run needs to go on, and its form on disk."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rayopt.core import Array, Arrays, Conditions, Entries, Finding, FolderError, Json, storage
from rayopt.runs import private
from rayopt.runs.history import History
from rayopt.runs.result import COLUMNS, Result, Status
from rayopt.sampling.ledger import Cost, Ledger

_FINDINGS = ("findings", "closing_findings")
#: Fields that are stored as they are: by every release, and by those after the first.
_PLAIN = ("settings", "weight", "draws", "budget", "seconds", "objective")
_LATER = ("closing", "limit")


@dataclass
class Checkpoint:
    settings: Json
    #: The solver's record. Read from a file, it is a plain mapping until a solver takes it up.
    state: Entries
    ledger: Ledger
    x_random: Array
    #: The total weight of the iterates that `x_random` was drawn from.
    weight: float = 0.0
    draws: int = 0
    context: Arrays = field(default_factory=dict)
    history: History = field(default_factory=lambda: History(dict.fromkeys(COLUMNS, ())))
    status: Status = Status.RUNNING
    #: The budget under which `status` came about.
    budget: Json = field(default_factory=dict)
    seconds: float = 0.0
    objective: float | None = None
    #: The steps and the work at which the history last got an objective.
    scored: tuple[float, float] = (0, 0)
    #: What a `Judge` remembers, the iterate that it holds best, and the work of its last selection.
    #: That work is apart from the ledger, since a run that goes on selects anew.
    memory: Entries = field(default_factory=dict)
    x_best: Array | None = None
    closing: float = 0
    conditions: Conditions = field(default_factory=dict)
    #: Those of the run's course, and those of its end, which a run that goes on leaves behind.
    findings: list[Finding] = field(default_factory=list)
    closing_findings: list[Finding] = field(default_factory=list)
    limit: str | None = None

    @property
    def x(self) -> Array:
        return self.state["x"]

    def cost(self) -> Cost:
        cost = self.ledger.cost()
        return replace(cost, evaluation=cost.evaluation + self.closing)

    def result(self, folder: Path | None) -> Result:
        same = ("status", "history", "objective", "seconds", "settings", "x_best", "conditions")
        fields = {name: getattr(self, name) for name in (*same, "limit")}
        fields |= {"x": self.x.copy(), "x_random": self.x_random.copy(), "state": dict(self.state)}
        fields |= {"steps": self.history.rows, "findings": self.findings + self.closing_findings}
        return Result(cost=self.cost(), faults=tuple(self.ledger.faults), folder=folder, **fields)

    def write(self, path: Path) -> None:
        meta = {name: getattr(self, name) for name in (*_PLAIN, "status", "scored", *_LATER)}
        meta |= {"ledger": self.ledger.to_json(), "columns": list(self.history)}
        meta |= {name: [one._stored() for one in getattr(self, name)] for name in _FINDINGS}
        if self.conditions:  # a reader of format 1 would go on without them
            meta |= {"conditions": self.conditions, "format": 2}
        arrays = self.history.to_arrays()
        for group, values in [("state", self.state), ("judge", self.memory)]:
            arrays |= {f"{group}/{name}": np.asarray(value) for name, value in values.items()}
        if self.x_best is not None:
            arrays["x_best"] = self.x_best
        arrays |= {f"context/{name}": value for name, value in self.context.items()}
        storage.write_arrays(path, meta, {"x_random": self.x_random, **arrays})

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        meta, arrays = storage.read_arrays(path)

        def group(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        def record(prefix: str) -> Entries:
            return {name: v if v.ndim else v.item() for name, v in group(prefix).items()}

        try:
            fields: Json = {name: meta[name] for name in _PLAIN}
            fields["settings"] = private.public(meta["settings"])  # formats 1 to 3 have the values
            fields |= {name: meta[name] for name in (*_LATER, "conditions") if name in meta}
            fields |= {name: [Finding(**one) for one in meta.get(name, ())] for name in _FINDINGS}
            return cls(
                state=record("state/"),
                ledger=Ledger.from_json(meta["ledger"]),
                x_random=arrays["x_random"],
                context=group("context/"),
                history=History.from_arrays(meta["columns"], arrays),
                status=Status(meta["status"]),
                scored=tuple(meta["scored"]),
                memory=record("judge/"),
                x_best=arrays.get("x_best"),
                **fields,
            )
        except (KeyError, TypeError, ValueError) as error:
            raise FolderError(f"{path} is damaged ({error!r}); it was left as it is") from error
