"""The replay buffer: the newest steps, each linked to what its env saw next."""

from typing import Self

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.rl.collect.segments import PAUSED, RewardLog, Segments, episode_times


class Rows(Record, prefix="fresh."):
    """A row for each step, and after each segment one that has only its last observation."""

    observations: Array
    actions: Array
    #: The numbers from the step's info that `EnvSource.watched` names.
    infos: Array
    rewards: Array
    #: The steps that the episode had taken before.
    times: Array
    #: 0 for a step, and else how the segment ended.
    kinds: Array
    #: Where a segment carries an episode on: how many rows back its previous step lies.
    back: Array

    @classmethod
    def empty(cls, count: int, *widths: int) -> Self:
        """Room for so many, with these widths. Memory is taken only as they are written."""
        floats = (np.zeros((count, n), np.float32) for n in widths)
        return cls(*floats, *(np.zeros(count, kind) for kind in (float, np.int32, np.int8, int)))

    @classmethod
    def of(cls, steps: Segments, log: RewardLog, paused: Array) -> tuple[Self, Array]:
        """From segments and their log.

        `paused` has by lane how many rows ago its episode's last step came, or 0. The same comes
        back, as of the end of these rows.
        """
        ends, lanes, count = steps.ends + 1, log.lanes, steps.steps + len(log.lanes)
        stubs, back = ends + np.arange(len(lanes)), np.zeros(count, int)
        starts, going = stubs - steps.lengths, (steps.ages > steps.lengths) & (paused[lanes] > 0)
        back[starts[going]] = starts[going] + paused[lanes[going]]
        paused, waits = 0 * paused, steps.kinds == PAUSED
        paused[lanes[waits]] = count - stubs[waits] + 1
        rows = cls(
            np.insert(steps.observations, ends, steps.last, axis=0),
            np.insert(steps.actions, ends, 0, axis=0),
            np.insert(log.infos, ends, 0, axis=0),
            np.insert(steps.rewards, ends, 0),
            np.insert(episode_times(steps.lengths, steps.ages), ends, steps.ages).astype(np.int32),
            np.insert(np.zeros(steps.steps, np.int8), ends, steps.kinds),
            back,
        )
        return rows, paused

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.kinds)

    def at(self, index: Array | slice) -> Self:
        """Some of them."""
        return type(self)(*(column[index] for column in vars(self).values()))


class ReplayBuffer:
    """A ring of at most so many bytes. Rows are numbered through the whole run."""

    def __init__(self, size: float, *widths: int) -> None:
        self.row_bytes = sum(column.nbytes for column in Rows.empty(1, *widths).values()) + 8
        self.capacity = int(size // self.row_bytes)
        self.rows = Rows.empty(self.capacity, *widths)
        #: By place, that of the row with the next observation.
        self.onward = np.zeros(self.capacity, int)
        #: The numbers of the oldest row that it holds, of the next to come, and of the first that
        #: the run folder lacks.
        self.first = self.count = self.saved = 0

    def extend(self, rows: Rows, start: int) -> None:
        """Take in rows from this number on. Doing so again changes nothing."""
        stop = start + rows.size
        if stop <= self.count:
            return
        rows = rows.at(slice(-self.capacity, None))
        numbers = np.arange(stop - rows.size, stop)
        self.first = max(self.first if start <= self.count else start, stop - self.capacity)
        places = numbers % self.capacity
        for column, new in zip(self.rows.values(), rows.values(), strict=True):
            column[places] = new
        self.onward[places] = np.where(rows.kinds, places, (places + 1) % self.capacity)
        linked = (rows.back > 0) & (numbers - rows.back >= self.first)
        self.onward[(numbers - rows.back)[linked] % self.capacity] = places[linked]
        self.count = stop

    def draw(self, count: int, since: int, recency: float, rng: Generator) -> Array:
        """The places of so many steps, from the row of this number on."""
        first, found = max(self.first, since), np.zeros(0, int)
        while len(found) < count:
            ages = (self.count - first) * rng.random(2 * count) ** (1 / (1 + recency))
            places = (first + np.minimum(ages.astype(int), self.count - first - 1)) % self.capacity
            found = np.append(found, places[self.rows.kinds[places] == 0])
        return found[:count]
