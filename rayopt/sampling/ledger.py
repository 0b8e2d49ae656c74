"""The cost ledger: what the paper counts, and what was really done."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

from rayopt.core import Json

#: Work is added up exactly, so that totals do not depend on the order of arrival.
Work = int | Fraction


def exact(work: float | Fraction) -> Work:
    if work == int(work):
        return int(work)
    return work if isinstance(work, Fraction) else Fraction(float(work))


def _plain(work: Work) -> float:
    return int(work) if work.denominator == 1 else float(work)


@dataclass(frozen=True)
class Cost:
    """What a run cost. Costs compare equal when all that the seed determines is equal."""

    #: ΣB over accepted steps, as in the paper.
    samples: int = 0
    #: Ση, likewise.
    eta: float = 0
    #: ΣηB, likewise.
    eta_batch: float = 0
    #: All that the shards did for the solver: rejected levels and calibration included.
    work: float = 0
    #: The part of `work` that went into measuring the bias.
    calibration: float = 0
    #: Scoring, which is outside `work`.
    evaluation: float = 0
    #: Building and checking the oracle, which is outside `work` too.
    setup: float = 0
    #: Non-finite blocks that the median outvoted.
    outvoted: int = 0
    #: `work`, by the shard that did it.
    by_shard: Mapping[str, float] = field(default_factory=dict, compare=False)
    #: Work done twice because of faults and stragglers. It is outside `work`.
    lost: float = field(default=0, compare=False)


@dataclass
class Ledger:
    """The running totals behind `Cost`, and a record of faults."""

    samples: int = 0
    eta: Work = 0
    eta_batch: Work = 0
    calibration: Work = 0
    evaluation: Work = 0
    setup: Work = 0
    outvoted: int = 0
    lost: Work = 0
    by_shard: dict[str, Work] = field(default_factory=dict)
    #: One JSON object for each fault that a pool survived.
    faults: list[Json] = field(default_factory=list)
    #: By Ray shard, its seconds of "computing", and of waiting for "shards" and for the "driver".
    seconds: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def work(self) -> float:
        return _plain(sum(self.by_shard.values()))

    def columns(self) -> dict[str, float]:
        """The totals that a history has."""
        eta, eta_batch = _plain(self.eta), _plain(self.eta_batch)
        return {"samples": self.samples, "eta_sum": eta, "eta_batch": eta_batch, "work": self.work}

    def charge(self, shard: str, work: Work) -> None:
        self.by_shard[shard] = self.by_shard.get(shard, 0) + work

    def clock(self, shard: str, **seconds: float) -> None:
        before = self.seconds.get(shard, {})
        self.seconds[shard] = {
            name: before.get(name, 0) + max(seconds[name], 0) for name in seconds
        }

    def accept(self, eta: float | Fraction, batch_size: int) -> None:
        """Count an accepted step in the paper's three measures."""
        self.samples += batch_size
        self.eta += exact(eta)
        self.eta_batch += exact(eta) * batch_size

    def copy(self) -> "Ledger":
        """It shares `seconds`, which have passed whatever becomes of the copy."""
        return replace(self, by_shard=dict(self.by_shard), faults=list(self.faults))

    def _totals(self) -> dict[str, Work]:
        others = ("by_shard", "faults", "seconds")
        return {name: value for name, value in vars(self).items() if name not in others}

    def cost(self) -> Cost:
        totals: Json = {name: _plain(value) for name, value in self._totals().items()}
        by_shard = {name: _plain(work) for name, work in sorted(self.by_shard.items())}
        return Cost(work=self.work, by_shard=by_shard, **totals)

    def to_json(self) -> Json:
        return {
            "totals": {name: str(value) for name, value in self._totals().items()},
            "by_shard": {name: str(work) for name, work in self.by_shard.items()},
            "faults": list(self.faults),
            "seconds": self.seconds,
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Ledger":
        def parse(texts: Mapping[str, str]) -> Json:
            return {name: (Fraction if "/" in t else int)(t) for name, t in texts.items()}

        others: Json = {"by_shard": parse(stored["by_shard"]), "faults": list(stored["faults"])}
        return cls(**parse(stored["totals"]) | others, seconds=stored.get("seconds", {}))
