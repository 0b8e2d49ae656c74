"""Keeping a policy to legal actions: the outputs of the others are pushed out of reach."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array
from rayopt.rl.envs import spaces
from rayopt.rl.envs.masks import choices
from rayopt.rl.envs.spaces import Space
from rayopt.rl.policies.networks import BoundNetwork, Linearized

#: Large enough for a probability of exactly 0, and finite so that 0 times it is 0.
FAR = np.float32(1e9)


def mask_columns(space: Space) -> Array:
    """For each output, the entries of a flat mask whose being false lowers it, and raises it.

    The entry after the last stands for one that is always true.
    """
    always, start, found = sum(choices(space)), 0, []
    for leaf in spaces.leaves(space):
        entries = start + np.arange(sum(choices(leaf)))
        if isinstance(leaf, gym_spaces.Box):
            found.append(np.full((2, math.prod(leaf.shape)), always))
        elif isinstance(leaf, gym_spaces.MultiBinary):
            found.append(np.array([entries[1::2], entries[::2]]))
        else:
            found.append(np.array([entries, np.full(len(entries), always)]))
        start += len(entries)
    return np.concatenate(found, axis=1)


def restricted(out: Array, legal: Array, columns: Array) -> Array:
    legal = np.column_stack([legal, np.ones(len(legal), dtype=np.float32)])
    return out + FAR * (legal[:, columns[0]] - legal[:, columns[1]])


def free(out: Array) -> Array:
    """Which outputs no mask has touched."""
    return np.abs(out) < FAR / 2


class Masked:
    """A network for rows that end with a flat mask, which the network itself does not see."""

    def __init__(self, body: BoundNetwork, inputs: int, columns: Array) -> None:
        self._body, self._inputs, self._columns = body, inputs, columns

    def _restricted(self, out: Array, rows: Array) -> Array:
        return restricted(out, rows[:, self._inputs :], self._columns)

    def __call__(self, rows: Array) -> Array:
        return self._restricted(self._body(rows[:, : self._inputs]), rows)

    def tiled(self, count: int) -> Callable[[Array], Array]:
        body = self._body.tiled(count)
        return lambda rows: self._restricted(body(rows[:, : self._inputs]), rows)

    def linearize(self, rows: Array, pieces: int | None = None) -> Linearized:
        linear = self._body.linearize(rows[:, : self._inputs], pieces)
        return linear._replace(out=self._restricted(linear.out, rows))

    def module(self) -> Any:
        return self._body.module()
