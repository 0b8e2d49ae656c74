"""Observations and actions as a table has them: a column for each number, and no one-hot codes."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array
from rayopt.rl.envs import spaces
from rayopt.rl.envs.spaces import Space

_NAMED = gym_spaces.Discrete | gym_spaces.MultiDiscrete


def count(space: Space) -> int:
    """The numbers in one value."""
    return sum(math.prod(spaces.shape_of(leaf)) for leaf in spaces.leaves(space))


def of_batch(space: Space, batch: Any) -> Array:
    """A row for each value of a batch."""
    if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        return np.hstack([of_batch(child, batch[key]) for key, child in spaces.children(space)])
    return np.array(batch, dtype=float).reshape(-1, count(space))


def to_batch(space: Space, rows: Array) -> Any:
    """The reverse."""
    parts = iter(_by_leaf(rows, [count(leaf) for leaf in spaces.leaves(space)]))

    def revived(leaf: Space) -> Array:
        own = next(parts) if np.dtype(leaf.dtype).kind == "f" else np.rint(next(parts))
        return own.astype(leaf.dtype).reshape(len(rows), *spaces.shape_of(leaf))

    return spaces.mapped(revived, space)


def of_flat(space: Space, rows: Array) -> Array:
    """From flat observations, which may go on with a mask."""
    leaves, found = spaces.leaves(space), []
    for leaf, own in zip(leaves, _by_leaf(rows, [*map(spaces.width, leaves)]), strict=True):
        if isinstance(leaf, _NAMED):
            firsts, counts = zip(*spaces.categories(leaf), strict=True)
            own = np.column_stack([code.argmax(axis=1) for code in _by_leaf(own, [*counts])])
            own += firsts
        found.append(own)
    return np.hstack(found, dtype=float)


def bounds(space: Space) -> tuple[Array, Array, Array]:
    """For each number: its lowest value, its highest, and whether it is a discrete choice."""
    found = []
    for leaf in spaces.leaves(space):
        if isinstance(leaf, gym_spaces.Box):
            found.append([leaf.low.ravel(), leaf.high.ravel(), np.zeros(count(leaf))])
            continue
        pairs = spaces.categories(leaf) if isinstance(leaf, _NAMED) else [(0, 2)] * count(leaf)
        found.append(np.array([(first, first + n - 1, 1) for first, n in pairs]).T.tolist())
    low, high, discrete = np.hstack(found, dtype=float)
    return low, high, discrete > 0


def _by_leaf(rows: Array, widths: list[int]) -> list[Array]:
    return np.split(rows, np.cumsum(widths), axis=1)[:-1]
