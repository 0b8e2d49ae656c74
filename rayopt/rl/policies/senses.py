"""From the observations of some lanes to a policy's rows, with each lane's memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rayopt.core import Array
from rayopt.rl.envs import spaces
from rayopt.rl.envs.roster import slices
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.perception import Perception, Weights
from rayopt.rl.policies.team import Team


class Senses:
    """For a policy that takes flat observations as they are. They end with any mask."""

    #: Those of the last `look`, by lane.
    frames: Array | None = None

    def look(self, weights: Weights, observations: Array, lanes: Sequence[int]) -> Array:
        """A row for each lane. Only these need be right, and the next call may overwrite them."""
        return observations

    def remember(self, observations: Array, actions: Any, lanes: Sequence[int]) -> None:
        """These lanes are about to take their part of the batch of actions."""

    def forget(self, lanes: Sequence[int]) -> None:
        """These lanes start an episode."""


class _Perceiving(Senses):
    def __init__(self, design: Architecture, perception: Perception, count: int) -> None:
        self._perception, self._actions = perception, design.head.space
        self._state = np.zeros((count, perception.state_size), dtype=np.float32)
        self._rows = np.ones((count, design.width), dtype=np.float32)
        self._mask = design.width - len(design.shift)
        self.frames = perception.no_frames(count) if perception.eyes else None

    def look(self, weights: Weights, observations: Array, lanes: Sequence[int]) -> Array:
        if not lanes:
            return self._rows
        observations = observations[index := _index(lanes)]
        parts, frames = self._perception.look(self._state[index], observations)
        if self.frames is not None:
            self.frames[index] = frames[0] if len(frames) == 1 else np.hstack(frames)
            parts.append(self._perception.encode(weights, self.frames[index])[0])
        parts.append(observations[:, observations.shape[1] - self._mask :])
        self._rows[index] = np.concatenate(parts, axis=1)
        return self._rows

    def remember(self, observations: Array, actions: Any, lanes: Sequence[int]) -> None:
        if lanes and self._perception.memory:
            index, taken = _index(lanes), spaces.flatten(self._actions, actions)
            state = self._state[index]
            self._state[index] = self._perception.after(state, observations[index], taken[index])

    def forget(self, lanes: Sequence[int]) -> None:
        self._state[list(lanes)] = 0


class _OfAgents(Senses):
    """An agent's memory starts when it joins."""

    def __init__(self, design: Team, count: int) -> None:
        self._kinds = [senses_of(replace(kind, mask_place=None), count) for kind in design.kinds]
        widths = [spaces.width(kind.observation_space) for kind in design.kinds]
        self._flat, self._columns = slices(widths, len(widths)), design.network.columns
        self._rows = np.zeros((count, design.width), dtype=np.float32)

    def look(self, weights: Weights, observations: Array, lanes: Sequence[int]) -> Array:
        rows, kinds = self._rows, len(self._kinds)
        rows[:, :kinds] = observations[:, :kinds]
        rows[:, self._columns[-1].stop :] = observations[:, self._flat[-1].stop :]
        for k, senses in enumerate(self._kinds):
            own = [lane for lane in lanes if observations[lane, k]]
            seen = senses.look([], observations[:, self._flat[k]], own)
            rows[:, self._columns[k]] = np.where(observations[:, k, None], seen, 0)
        return rows

    def remember(self, observations: Array, actions: Any, lanes: Sequence[int]) -> None:
        for k, senses in enumerate(self._kinds):
            senses.forget([lane for lane in lanes if not observations[lane, k]])
            own = [lane for lane in lanes if observations[lane, k]]
            senses.remember(observations[:, self._flat[k]], actions[k], own)

    def forget(self, lanes: Sequence[int]) -> None:
        for senses in self._kinds:
            senses.forget(lanes)


def senses_of(design: Architecture, count: int) -> Senses:
    if isinstance(design, Team) and design.remembers:
        return _OfAgents(design, count)
    return _Perceiving(design, design.perception, count) if design.perception else Senses()


def _index(lanes: Sequence[int]) -> slice | Array:
    """Of rising lanes. A slice spares a copy."""
    whole = lanes[-1] - lanes[0] + 1 == len(lanes)
    return slice(lanes[0], lanes[-1] + 1) if whole else np.array(lanes)
