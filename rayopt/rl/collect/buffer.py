"""On a shard: what a group of envs plays in one rollout, by time and then as segments."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.collect.segments import FAILED, PAUSED, TERMINATED, RewardLog, Segments
from rayopt.rl.envs.tiles import Tile
from rayopt.rl.policies.architecture import Architecture


class Starts(NamedTuple):
    """By lane of a tile: the time at which its episode started, and its seed."""

    times: Array
    seeds: Array


class _End(NamedTuple):
    observation: Array
    age: int
    seed: int
    success: float


class RolloutBuffer:
    """Room for these `times` of some lanes of a tile.

    `look` gives the tile's rows as they are now, for the lanes that it is asked about.
    """

    def __init__(
        self,
        times: range,
        lanes: slice,
        design: Architecture,
        look: Callable[[list[int]], Array],
        starts: Starts,
        watched: int,
    ) -> None:
        self._times, self._lanes, self._look, self._starts = times, lanes, look, starts
        shape = len(times), lanes.stop - lanes.start
        self.observations = np.zeros((*shape, design.width), dtype=np.float32)
        self.actions = np.zeros((*shape, design.head.width), dtype=np.float32)
        self.frames = (
            design.perception.no_frames(*shape) if design.perception else self.actions[..., :0]
        )
        self._rewards, self._kinds = np.zeros(shape), np.zeros(shape, dtype=np.int8)
        self.infos = np.zeros((*shape, watched), dtype=np.float32)
        self._live = np.ones(shape, dtype=bool)
        #: By lane, for each of its segments.
        self._ends: list[list[_End]] = [[] for _ in range(shape[1])]

    def add_rewards(self, t: int, rewards: Array, alive: list[int] | None) -> None:
        """Store a step's rewards. A vector env says who is `alive`, as a reset may take a step."""
        self._rewards[t] = rewards[self._lanes]
        if alive is not None:
            self._live[t], self._live[t, alive] = False, True

    def add_infos(self, t: int, infos: Array) -> None:
        """Store the watched numbers of a step's infos."""
        self.infos[t] = infos[self._lanes]

    def end(self, t: int, kinds: dict[int, int], success: Callable[[int], float]) -> None:
        """End the segments of these lanes after step t, each in its way."""
        rows = self._look(sorted(lane for lane in kinds if kinds[lane] != TERMINATED))
        for lane, kind in kinds.items():
            self._end(t, lane, kind, rows[lane].copy(), success(lane))

    def fail(self, t: int, lanes: Iterable[int]) -> None:
        """End these lanes' segments with a failure, which spoils all that step t gave."""
        for lane in lanes:
            if self._live[t, column := lane - self._lanes.start]:
                self._rewards[t, column] = math.nan
                self._end(t, lane, FAILED, self.observations[t, column], math.nan)

    def close(self, tile: Tile) -> None:
        """End the segments whose episodes go on."""
        going = self._live[-1] & (self._kinds[-1] == 0)
        paused = {lane: PAUSED for lane in tile.alive if going[lane - self._lanes.start]}
        self.end(len(self._times) - 1, paused, lambda lane: math.nan)

    def _end(self, t: int, lane: int, kind: int, observation: Array, success: float) -> None:
        column, age = lane - self._lanes.start, self._times[t] + 1 - self._starts.times[lane]
        self._kinds[t, column] = kind
        self._ends[column].append(_End(observation, age, self._starts.seeds[lane], success))

    def taken(self, rows: range, start: int, stop: int | None = None) -> Array:
        """The actions of some lanes between two steps."""
        first = rows.start - self._lanes.start
        return self.actions[max(start, 0) : stop, first : first + len(rows)].copy()

    def read(self, rows: range, first: int) -> tuple[Segments, Array, RewardLog]:
        """The segments, frames and log of some lanes, which count from `first` in the run."""
        own = slice(rows.start - self._lanes.start, rows.stop - self._lanes.start)
        live = self._live[:, own].T
        observations, frames, actions, rewards, kinds = (
            array[:, own].swapaxes(0, 1)[live]
            for array in (self.observations, self.frames, self.actions, self._rewards, self._kinds)
        )
        stops, ends = kinds.nonzero()[0], [end for lane in self._ends[own] for end in lane]
        lengths, kinds = np.diff(stops, prepend=-1), kinds[stops]
        lanes = np.repeat(first + np.arange(len(rows)), [len(lane) for lane in self._ends[own]])
        last = np.array([end.observation for end in ends], dtype=np.float32)
        last = last.reshape(-1, observations.shape[1])
        last[kinds == TERMINATED] = 0
        ages, seeds = np.array([(end.age, end.seed) for end in ends], dtype=int).reshape(-1, 2).T
        successes = np.array([end.success for end in ends])
        log = RewardLog(
            rewards,
            lengths,
            kinds,
            ages,
            lanes,
            seeds,
            successes,
            self.infos[:, own].swapaxes(0, 1)[live],
        )
        return Segments(observations, actions, rewards, lengths, kinds, ages, last), frames, log
