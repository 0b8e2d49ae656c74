"""Envs that can say what a step would have earned toward another goal."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array
from rayopt.rl.envs import spaces, wrappers
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.spaces import Space

_KEYS = "achieved_goal", "desired_goal"
#: The most numbers of the info that `compute_reward` may read.
_MOST_READ = 16


def offered(env: Env, space: Space) -> bool:
    """Whether it has `compute_reward`, and two goals of one shape among its observations."""
    if not (isinstance(space, gym_spaces.Dict) and set(_KEYS) <= space.spaces.keys()):
        return False
    kinds = gym_spaces.Box | gym_spaces.MultiBinary
    alike = all(isinstance(space[key], kinds) for key in _KEYS)
    alike = alike and len({space[key].shape for key in _KEYS}) == 1
    return alike and wrappers.holder(env, "compute_reward") is not None


class Goals:
    """An env's `compute_reward` and `compute_terminated`, for flat goals by row.

    Gymnasium-Robotics promises them only for one pair of goals, with the step's info.
    """

    def __init__(self, env: Env, space: "gym_spaces.Dict") -> None:
        self.env, self._space = env, space[_KEYS[0]]
        widths = {key: spaces.width(child) for key, child in spaces.children(space)}
        stops = dict(zip(widths, np.cumsum([*widths.values()]).tolist(), strict=True))
        #: Their columns in a flat observation.
        self.achieved, self.desired = (slice(stops[key] - widths[key], stops[key]) for key in _KEYS)
        # Three pairs, or four where three could be mistaken for the entries of one goal.
        count = 3 + (3 in spaces.shape_of(self._space))
        tried = (
            np.random.default_rng(0).integers(2, size=(2, count, widths[_KEYS[0]])).astype(float)
        )
        tried[1, 0], read = tried[0, 0], defaultdict[Any, float](float)
        rewards = [self._call("compute_reward", a, b, read) for a, b in zip(*tried, strict=True)]
        #: Whether an episode ends at its goal.
        self.ends = False
        with suppress(NotImplementedError):
            self.ends = wrappers.holder(env, "compute_terminated") is not None and bool(
                self._call("compute_terminated", tried[0, 0], tried[0, 0], read)
            )
        #: The entries of the info that the two read.
        self.names: tuple[Any, ...] = tuple(read)[:_MOST_READ]
        self._batches = False
        with suppress(Exception):
            together = self._call(
                "compute_reward", tried[0], tried[1], dict.fromkeys(read, np.zeros(count))
            )
            self._batches = np.shape(together) == (count,) and np.allclose(together, rewards)

    def _call(self, name: str, achieved: Array, desired: Array, info: Mapping[Any, Any]) -> Any:
        shape = *achieved.shape[:-1], *spaces.shape_of(self._space)
        goals = (goal.reshape(shape).astype(self._space.dtype) for goal in (achieved, desired))
        return self._method(name)(*goals, info)

    def _method(self, name: str) -> Any:
        return getattr(wrappers.holder(self.env, name), name)

    def _own(self, infos: Array) -> Array:
        return infos[:, infos.shape[1] - len(self.names) :]

    def _by_row(self, name: str, achieved: Array, desired: Array, infos: Array) -> Iterator[Any]:
        method, shape = self._method(name), (-1, *spaces.shape_of(self._space))
        goals = (goal.reshape(shape).astype(self._space.dtype) for goal in (achieved, desired))
        for one, other, info in zip(*goals, self._own(infos).tolist(), strict=True):
            said = {k: v for k, v in zip(self.names, info, strict=True) if not math.isnan(v)}
            yield np.asarray(method(one, other, defaultdict(float, said))).item()

    def rewards(self, achieved: Array, desired: Array, infos: Array) -> Array:
        """`infos` ends with a column for each of `names`."""
        if self._batches and len(achieved):
            info = dict(zip(self.names, np.nan_to_num(self._own(infos).T), strict=True))
            return np.asarray(self._call("compute_reward", achieved, desired, info), float)
        return np.fromiter(self._by_row("compute_reward", achieved, desired, infos), float)

    def terminated(self, achieved: Array, desired: Array, infos: Array) -> Array:
        """Row by row, since many envs answer a batch with one truth value."""
        if not self.ends:
            return np.zeros(len(achieved), bool)
        return np.fromiter(self._by_row("compute_terminated", achieved, desired, infos), bool)
