"""What a group of envs played in one update: by time while it plays, and then as segments."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.actor_critic.segments import Segments, terminal_steps
from rayopt.rl.envs.tiles import Tile
from rayopt.rl.policies.architecture import Architecture

#: How a segment ends: its episode goes on, or we cut it, or the env truncated or terminated it.
PAUSED, CUT, TRUNCATED, TERMINATED = 1, 2, 3, 4


class Endings(NamedTuple):
    """All that the driver needs to follow the episodes of every env."""

    #: By step. One at which the env failed has NaN, until the driver has given it a value.
    rewards: Array
    #: By segment. A success is 1, 0, or NaN where the env did not say.
    lengths: Array
    lanes: Array
    kinds: Array
    successes: Array

    @property
    def final(self) -> Array:
        return terminal_steps(self.lengths, self.kinds != TERMINATED)

    @classmethod
    def join(cls, parts: Sequence["Endings"]) -> "Endings":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Tape:
    """`look` gives the tile's rows as they are now, for the lanes that it is asked about."""

    def __init__(
        self, steps: int, lanes: slice, design: Architecture, look: Callable[[list[int]], Array]
    ) -> None:
        self._lanes, self._look, shape = lanes, look, (steps, lanes.stop - lanes.start)
        self.observations = np.zeros((*shape, design.width), dtype=np.float32)
        self.samples = np.zeros((*shape, design.head.width), dtype=np.float32)
        self.frames = (
            design.perception.no_frames(*shape) if design.perception else self.samples[..., :0]
        )
        self._rewards, self._kinds = np.zeros(shape), np.zeros(shape, dtype=np.int8)
        self._live = np.ones(shape, dtype=bool)
        #: By lane, for each of its segments: the last observation, and the success.
        self._ends: list[list[tuple[Array, float]]] = [[] for _ in range(shape[1])]

    def note(self, t: int, rewards: Array, alive: list[int] | None) -> None:
        """A vector env also says which lanes are `alive`, since some spend a step on a reset."""
        self._rewards[t] = rewards[self._lanes]
        if alive is not None:
            self._live[t], self._live[t, alive] = False, True

    def end(self, t: int, tile: Tile, ended: Iterable[int], cut: Iterable[int]) -> None:
        kinds = {lane: TERMINATED if tile.terminated[lane] else TRUNCATED for lane in ended}
        self._mark(t, kinds | dict.fromkeys(cut, CUT), tile.success)

    def fail(self, t: int, lanes: Iterable[int]) -> None:
        """What the step gave is spoilt, so it counts as one that stayed where it was."""
        for column in (lane - self._lanes.start for lane in lanes):
            if self._live[t, column]:
                self._rewards[t, column], self._kinds[t, column] = math.nan, CUT
                self._ends[column].append((self.observations[t, column], math.nan))

    def taken(self, rows: range, start: int, stop: int | None = None) -> Array:
        """The samples of some lanes between two times."""
        first = rows.start - self._lanes.start
        return self.samples[max(start, 0) : stop, first : first + len(rows)].copy()

    def close(self, tile: Tile) -> None:
        going = self._live[-1] & (self._kinds[-1] == 0)
        paused = {lane: PAUSED for lane in tile.alive if going[lane - self._lanes.start]}
        self._mark(-1, paused, lambda lane: math.nan)

    def _mark(self, t: int, kinds: dict[int, int], success: Callable[[int], float]) -> None:
        rows = self._look(sorted(lane for lane in kinds if kinds[lane] != TERMINATED))
        for lane, kind in kinds.items():
            self._kinds[t, lane - self._lanes.start] = kind
            self._ends[lane - self._lanes.start].append((rows[lane].copy(), success(lane)))

    def read(self, rows: range, first: int) -> tuple[Segments, Array, Endings, Array]:
        """Of some lanes, numbered from `first` in the run: with frames by step, samples by time."""
        own = slice(rows.start - self._lanes.start, rows.stop - self._lanes.start)
        live = self._live[:, own].T
        observations, frames, samples, rewards, kinds = (
            array[:, own].swapaxes(0, 1)[live]
            for array in (self.observations, self.frames, self.samples, self._rewards, self._kinds)
        )
        ends, by_lane = kinds.nonzero()[0], self._ends[own]
        lengths, kinds = ends + 1, kinds[ends]
        lengths[1:] -= ends[:-1] + 1
        last = np.array([seen for lane in by_lane for seen, _ in lane], dtype=np.float32)
        successes = np.array([success for lane in by_lane for _, success in lane])
        lanes = np.array([first + i for i, lane in enumerate(by_lane) for _ in lane], dtype=int)
        last, truncated = last.reshape(-1, observations.shape[1]), kinds != TERMINATED
        last[~truncated] = 0
        segments = Segments(observations, samples, rewards, lengths, truncated, last)
        endings = Endings(rewards, lengths, lanes, kinds, successes)
        return segments, frames, endings, self.samples[:, own]
