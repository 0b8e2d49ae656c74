"""On the driver: where each env stands in its episode, and what the finished ones returned."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rayopt.core import Array, Conditions, Record
from rayopt.rl.actor_critic.live_envs import Timeline
from rayopt.rl.actor_critic.rounds import Backup, Played, Round
from rayopt.rl.actor_critic.tape import CUT, PAUSED, Endings
from rayopt.rl.rollouts import success_rate

#: An episode that is further on than this is not replayed, and starts afresh.
LONGEST_REPLAY = 100_000
#: With no finished episode in so many steps of each env, the return is projected.
_STALE = 2000


class Positions(Record, prefix="envs."):
    """With the run's seed, this rebuilds every env."""

    #: By copy, the steps since its episode started.
    ages: Array
    #: Their samples by time and lane, in two parts, so that an update seldom copies the long one.
    samples: Array
    latest: Array
    #: As in `Timeline`. The stages are JSON.
    clock: int = 0
    epoch: int = 0
    draw: int = -1
    stages: str = "[[0, {}]]"

    @classmethod
    def start(cls, copies: int, lanes: int, width: int, clock: int = 0) -> "Positions":
        samples = np.zeros((0, copies * lanes, width), dtype=np.float32)
        return cls(np.zeros(copies, dtype=int), samples, samples, clock, clock)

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
        stages = json.loads(self.stages)
        return fresh._replace(clock=self.clock, epoch=self.epoch, draw=self.draw, stages=stages)

    def after(self, played: Sequence[Played], draw: int, replays: bool) -> "Positions":
        ages = np.concatenate([block.ages for block in played])
        new = np.concatenate([block.samples for block in played], axis=1)
        kept = int(ages[ages <= LONGEST_REPLAY].max(initial=0)) if replays else 0
        latest = _last(np.concatenate([self.latest, new]), kept)
        samples = _last(self.samples, kept - len(latest))
        if len(latest) ** 2 > 2 * len(new) * kept:  # which makes the copying least
            samples, latest = np.concatenate([samples, latest]), latest[:0]
        clock = self.clock + len(new)
        return self.replace(ages=ages, samples=samples, latest=latest, clock=clock, draw=draw)

    def episode(self, copy: int) -> Array | None:
        """Its samples so far, unless they have not been kept."""
        age, lanes = self.ages[copy], self.latest.shape[1] // len(self.ages)
        parts = [part[:, copy * lanes : (copy + 1) * lanes] for part in (self.samples, self.latest)]
        return _last(np.concatenate(parts), age) if age <= sum(map(len, parts)) else None


def _last(rows: Array, count: int) -> Array:
    return rows[max(len(rows) - count, 0) :]


class Backups(Mapping[int, Backup]):
    """By block. Each is cut out only when a shard asks for it."""

    def __init__(self, positions: Positions, round: Round) -> None:
        self._positions, self._round = positions, round

    def __getitem__(self, block: int) -> Backup:
        return [self._positions.episode(copy) for copy in self._round.copies(block)]

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return self._round.blocks


class Returns(Record, prefix="returns."):
    #: By lane, the rewards and the steps of its episode so far.
    totals: Array
    lengths: Array
    #: The means of the episodes that finished last, and the steps of each env since.
    mean: float = math.nan
    length: float = math.nan
    success: float = math.nan
    waited: int = 0

    @classmethod
    def start(cls, lanes: int) -> "Returns":
        return cls(np.zeros(lanes), np.zeros(lanes))

    def after(self, endings: Endings, eta: int, horizon: int) -> "Returns":
        """An episode that goes on past the horizon counts as one for each such stretch."""
        rewards, lengths, lanes, kinds, successes = endings
        sums, lengths = np.add.reduceat(rewards, lengths.cumsum() - lengths), lengths.astype(float)
        first = np.diff(lanes, prepend=-1) > 0
        sums[first] += self.totals[lanes[first]]
        lengths[first] += self.lengths[lanes[first]]
        finished = (kinds > CUT) | (lengths >= horizon)
        going, carried = (kinds == PAUSED) & ~finished, np.zeros((2, len(self.totals)))
        carried[:, lanes[going]] = sums[going], lengths[going]
        if not finished.any():
            return self.replace(totals=carried[0], lengths=carried[1], waited=self.waited + eta)
        shares, rate = np.minimum(horizon / lengths[finished], 1), success_rate(successes[finished])
        mean, length = (float(np.mean(values[finished] * shares)) for values in (sums, lengths))
        known = not math.isnan(self.success)  # some envs say it only where it is true
        success = rate if rate is not None else 0.0 if known else math.nan
        return Returns(carried[0], carried[1], mean, length, success)

    @property
    def stale(self) -> bool:
        return self.waited > _STALE
