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


def parts_of(space: Space, mask: Any) -> list[tuple[Space, Any]]:
    """A mask may come in parts, as for `Space.sample`. These are in the action's order."""
    nested = isinstance(space, gym_spaces.Tuple | gym_spaces.Dict)
    if isinstance(mask, Mapping) and nested:
        pairs = [(child, mask[key]) for key, child in _children(space) if choices(child)]
    elif isinstance(mask, tuple | list) and not np.isscalar(mask[0]):
        every = [child for _, child in _children(space)]
        own = every if len(every) == len(mask) else [child for child in every if choices(child)]
        if len(own) != len(mask):  # cut otherwise than the space is, so None has no plain width
            return [(space, part) for part in mask if part is not None]
        pairs = [(child, part) for child, part in zip(own, mask, strict=True) if choices(child)]
    else:
        return [(space, mask)]
    return [leaf for child, part in pairs for leaf in parts_of(child, part)]


def _children(space: Space) -> list[tuple[Any, Space]]:
    if isinstance(space, gym_spaces.MultiDiscrete):
        return list(enumerate(gym_spaces.MultiDiscrete(np.atleast_1d(n)) for n in space.nvec))
    return spaces.children(space) if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict) else []


def _joined(space: Space, mask: Any, count: int) -> Array:
    """A list of several masks is a batch. None allows all of its part."""
    if isinstance(mask, np.ndarray) and mask.dtype == object and mask.shape == (count,):
        return np.concatenate([_joined(space, one, 1) for one in mask])
    if isinstance(mask, tuple | list) and count > 1 and len(mask) == count and not _split(mask):
        return np.concatenate([_joined(space, one, 1) for one in mask])
    if len(parts := parts_of(space, mask)) != 1 or parts[0][1] is not mask:
        return np.concatenate([_joined(child, part, count) for child, part in parts], axis=1)
    if mask is None:
        return np.ones((count, sum(choices(space))))
    return np.asarray(mask, dtype=float).reshape(count, -1)


def _split(mask: Any) -> bool:
    """Whether these are the parts of a batch, and not a batch of masks."""
    return isinstance(mask, tuple) and any(getattr(part, "ndim", 0) == 2 for part in mask)
