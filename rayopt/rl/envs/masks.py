"""Action masks. A flat one has an entry for each value of each discrete part of the action."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces as gym_spaces

from rayopt.core import Array, SettingsError
from rayopt.rl.envs import spaces, wrappers
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.spaces import Space
from rayopt.rl.envs.step_api import Info

KEY, METHOD = "action_mask", "action_masks"


def choices(space: Space) -> list[int]:
    """The number of values of each discrete part of an action."""
    if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        return [count for _, child in spaces.children(space) for count in choices(child)]
    if isinstance(space, gym_spaces.Discrete | gym_spaces.MultiDiscrete):
        return [count for _, count in spaces.categories(space)]
    return [2] * math.prod(space.shape) if isinstance(space, gym_spaces.MultiBinary) else []


def place_of(env: Env, observation: Any, info: Info) -> str | None:
    """Where an env that has just been reset keeps its mask."""
    if isinstance(observation, Mapping) and KEY in observation:
        return "observation"
    return "info" if KEY in info else "method" if wrappers.has(env, METHOD) else None


class Masks:
    def __init__(self, action_space: Space) -> None:
        self._space, counts = action_space, np.array(choices(action_space), dtype=int)
        self.width, self._starts = int(counts.sum()), np.cumsum(counts) - counts

    def read(self, place: str, env: Env, observation: Any, info: Info) -> tuple[Any, str]:
        """The mask as the env gives it, and what its author would call it."""
        if place == "method":
            return wrappers.call(env, METHOD), f"{METHOD}()"
        return (info if place == "info" else observation).get(KEY), f"{place}[{KEY!r}]"

    def flat(self, mask: Any, name: str, count: int = 1) -> Array:
        """A row for each of `count` masks. None allows everything."""
        if mask is None:
            return np.ones((count, self.width), dtype=bool)
        try:
            legal = _joined(self._space, mask, count)
        except (TypeError, ValueError, LookupError):
            legal = np.zeros((count, 0))
        if legal.shape[1] != self.width or ((legal != 0) & (legal != 1)).any():
            raise SettingsError(
                f"{name} is {' '.join(repr(mask).split()):.80}; for {self._space} it must have "
                f"{self.width} entries, each true where that value is legal and else false"
            )
        return legal != 0

    def require_choice(self, legal: Array, name: str) -> None:
        if not np.logical_or.reduceat(legal, self._starts, axis=1).all():
            raise SettingsError(
                f"{name} allows no action; end the episode there, or allow one that does nothing"
            )

    def make_legal(self, actions: Any, legal: Array, lanes: Array) -> None:
        """Give some lanes of a batch their first legal action."""
        groups = iter(np.split(legal[lanes], self._starts[1:], axis=1))
        for space, part in zip(spaces.leaves(self._space), spaces.leaves(actions), strict=True):
            if counts := choices(space):
                picks = np.stack([next(groups).argmax(axis=1) for _ in counts], axis=1)
                part[lanes] = picks.reshape(len(lanes), *space.shape) + getattr(space, "start", 0)


def _joined(space: Space, mask: Any, count: int) -> Array:
    """A mask may come in parts, as for `Space.sample`. A list of several is a batch."""
    if isinstance(mask, Mapping) and isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        parts = [(child, mask[key]) for key, child in spaces.children(space) if choices(child)]
    elif isinstance(mask, tuple | list) and count > 1 and len(mask) == count and not _split(mask):
        return np.concatenate([_joined(space, one, 1) for one in mask])
    elif isinstance(mask, tuple | list) and not np.isscalar(mask[0]):
        parts = [(space, part) for part in mask if part is not None]
    else:
        return np.asarray(mask, dtype=float).reshape(count, -1)
    return np.concatenate([_joined(child, part, count) for child, part in parts], axis=1)


def _split(mask: Any) -> bool:
    """Whether these are the parts of a batch, and not a batch of masks."""
    return isinstance(mask, tuple) and np.ndim(mask[0]) == 2
