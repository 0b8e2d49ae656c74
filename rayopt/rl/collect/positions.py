"""On the driver: where each env stands in its episode, so that any shard can rebuild it."""

import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rayopt.core import Array, Conditions, Record
from rayopt.rl.collect.messages import Backup, BlockReport, Plan
from rayopt.rl.collect.timeline import Timeline

#: An episode that is further on than this is not replayed, and starts afresh.
LONGEST_REPLAY = 100_000


class Positions(Record, prefix="envs.", stored_as={"actions": "samples"}):
    """With the run's seed, this rebuilds every env."""

    #: By copy, the steps since its episode started.
    ages: Array
    #: Their actions by time and lane, in two parts, so that an update seldom copies the long one.
    actions: Array
    latest: Array
    #: As in `Timeline`. The stages are JSON.
    clock: int = 0
    epoch: int = 0
    draw: int = -1
    stages: str = "[[0, {}]]"

    @classmethod
    def start(cls, copies: int, lanes: int, width: int, clock: int = 0) -> "Positions":
        """Every copy is about to start an episode."""
        actions = np.zeros((0, copies * lanes, width), dtype=np.float32)
        return cls(np.zeros(copies, dtype=int), actions, actions, clock, clock)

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

    def timeline(self, fresh: Timeline) -> Timeline:
        """The timeline of the next rollout."""
        stages = json.loads(self.stages)
        return fresh._replace(clock=self.clock, epoch=self.epoch, draw=self.draw, stages=stages)

    def after(self, played: Sequence[BlockReport], draw: int, replays: bool) -> "Positions":
        """Once these blocks have played. The actions are kept only if the env `replays`."""
        ages = np.concatenate([block.ages for block in played])
        new = np.concatenate([block.actions for block in played], axis=1)
        kept = int(ages[ages <= LONGEST_REPLAY].max(initial=0)) if replays else 0
        latest = _last(np.concatenate([self.latest, new]), kept)
        actions = _last(self.actions, kept - len(latest))
        if len(latest) ** 2 > 2 * len(new) * kept:  # which makes the copying least
            actions, latest = np.concatenate([actions, latest]), latest[:0]
        clock = self.clock + len(new)
        return self.replace(ages=ages, actions=actions, latest=latest, clock=clock, draw=draw)

    def forgotten(self) -> "Positions":
        """Without the actions, so that an env that is lost starts afresh."""
        return self.replace(actions=self.actions[:0], latest=self.latest[:0])

    def episode(self, copy: int) -> Array | None:
        """A copy's actions in its episode so far, unless they have not been kept."""
        age, lanes = self.ages[copy], self.latest.shape[1] // len(self.ages)
        parts = [part[:, copy * lanes : (copy + 1) * lanes] for part in (self.actions, self.latest)]
        return _last(np.concatenate(parts), age) if age <= sum(map(len, parts)) else None


def _last(rows: Array, count: int) -> Array:
    return rows[max(len(rows) - count, 0) :]


class Backups(Mapping[int, Backup]):
    """By block. Each is cut out only when a shard asks for it."""

    def __init__(self, positions: Positions, plan: Plan) -> None:
        self._positions, self._plan = positions, plan

    def __getitem__(self, block: int) -> Backup:
        return [self._positions.episode(copy) for copy in self._plan.copies(block)]

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return self._plan.blocks
