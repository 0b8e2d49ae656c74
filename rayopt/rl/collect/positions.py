"""On the driver: where each env stands in its episode, so that any shard can rebuild it."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from rayopt.core import Array, Conditions, Record
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.collect.messages import Backup, BlockReport, Plan
from rayopt.rl.collect.timeline import Timeline

#: An episode that is further on than this is not replayed, and starts afresh.
LONGEST_REPLAY = 100_000
#: The most bytes of all the logs. Beyond that, the longest are given up.
LOG_BYTES = 2**28


class Positions(Record, prefix="envs.", stored_as={"older": "samples"}):
    """With the run's seed, this rebuilds every env."""

    #: By copy, the steps since its episode started.
    ages: Array
    #: The actions of those steps by lane, one copy after another, and by copy how many it has.
    log: Array
    logged: Array
    #: As in `Timeline`. The stages are JSON.
    clock: int = 0
    epoch: int = 0
    staggered: int = 0
    stagger: int = 0
    draw: int = -1
    stages: str = "[[0, {}]]"
    #: Format 3 has the actions by time and lane, in these two parts.
    older: Array | None = None
    latest: Array | None = None

    @classmethod
    def start(cls, copies: int, lanes: int, width: int, clock: int = 0) -> "Positions":
        """Every copy is about to start an episode."""
        zeros, log = np.zeros(copies, dtype=int), np.zeros((0, lanes, width), dtype=np.float32)
        return cls(zeros, log, zeros, clock, clock)

    def rarely_changed(self, conditions: Conditions, steps: float) -> bool:
        """Whether these conditions are new, and the first in the run or in so many steps."""
        since, current = json.loads(self.stages)[-1]
        return conditions != current and (not current or self.clock - since >= steps)

    def under(self, conditions: Conditions) -> "Positions":
        """Episodes that start from now on have these conditions."""
        stages, oldest = json.loads(self.stages), self.clock - self.ages.max()
        if stages[-1][1] == conditions:
            return self
        first = max(i for i, (since, _) in enumerate(stages) if since <= oldest)
        return self.replace(stages=json.dumps([*stages[first:], [self.clock, conditions]]))

    def out_of_step(self, limit: int, config: CollectorConfig) -> "Positions":
        """With a new stagger, if the envs have bunched up far into episodes of this time limit.

        They do when episodes have grown to the limit, and stay so. Batch after batch then has no
        early states, and nothing keeps the policy from unlearning those.
        """
        young = np.count_nonzero(self.ages < limit / 4)
        settled = self.clock >= max(self.epoch, self.staggered) + limit
        if settled and young < int(config.young_share * len(self.ages)):
            return self.replace(staggered=self.clock, stagger=limit)
        return self

    def timeline(self, fresh: Timeline) -> Timeline:
        """The timeline of the next rollout."""
        stages = json.loads(self.stages)
        fresh = fresh._replace(staggered=self.staggered, stagger=self.stagger or fresh.stagger)
        return fresh._replace(clock=self.clock, epoch=self.epoch, draw=self.draw, stages=stages)

    def after(self, played: Sequence[BlockReport], draw: int, replays: bool) -> "Positions":
        """Once these blocks have played. The actions are kept only if the env `replays`."""
        ages = np.concatenate([block.ages for block in played])
        new = np.concatenate([block.actions for block in played], axis=1)
        kept = ages * ((ages <= LONGEST_REPLAY) & replays)
        order = kept.argsort(kind="stable")
        kept[order[kept[order].cumsum() > LOG_BYTES // new[0].nbytes * len(ages)]] = 0
        parts, lanes = [self.log[:0]], self.log.shape[1]
        for copy, earlier in enumerate(self._logs()):
            own, before = new[:, copy * lanes : (copy + 1) * lanes], kept[copy] - len(new)
            if len(earlier) >= before:
                parts += [_last(earlier, before), _last(own, kept[copy])]
            else:
                kept[copy] = 0
        now = {"ages": ages, "log": np.concatenate(parts), "logged": kept, "draw": draw}
        return self.forgotten().replace(clock=self.clock + len(new), **now)

    def forgotten(self) -> "Positions":
        """Without the actions, so that an env that is lost starts afresh."""
        return self.replace(log=self.log[:0], logged=0 * self.ages, older=None, latest=None)

    def _logs(self) -> list[Array]:
        if stored := [part for part in (self.older, self.latest) if part is not None]:
            return np.split(np.concatenate(stored), len(self.ages), axis=1)
        ends = self.logged.cumsum().tolist()
        return [self.log[start:end] for start, end in pairwise([0, *ends])]

    def episodes(self) -> list[Array | None]:
        """By copy, its actions in its episode so far, unless they have not been kept."""
        pairs = zip(self._logs(), self.ages.tolist(), strict=True)
        return [_last(log, age) if age <= len(log) else None for log, age in pairs]


def _last(rows: Array, count: int) -> Array:
    return rows[max(len(rows) - count, 0) :]


class Backups(Mapping[int, Backup]):
    """By block. Each is cut out only when a shard asks for it."""

    def __init__(self, positions: Positions, plan: Plan) -> None:
        self._positions, self._plan = positions, plan

    def __getitem__(self, block: int) -> Backup:
        return [self._episodes[copy] for copy in self._plan.copies(block)]

    @cached_property
    def _episodes(self) -> list[Array | None]:
        return self._positions.episodes()

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return self._plan.blocks
