"""What a copy of an env shows of itself, and the settings that say how to read its steps."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from rayopt.core import SettingsError, checks, sizes
from rayopt.rl.envs import seeding, spaces, wrappers
from rayopt.rl.envs.external_state import frozen
from rayopt.rl.envs.legacy import Env


def own_spaces(env: Env) -> tuple[spaces.Space, spaces.Space]:
    """Of observations and of actions, for one lane."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def keeps_its_world(env: Env) -> bool:
    """Whether a Box2D world outlives a reset, in an env that itself remembers nothing.

    Such a world orders its contacts by its past, so only a new one replays.
    """
    attributes = vars(wrappers.layers(env)[-1])

    def worlds() -> list[Any]:
        return [value for value in attributes.values() if type(value).__name__ == "b2World"]

    def after_reset() -> dict[str, Any]:
        with seeding.GlobalSeed(0):
            env.reset(seed=0)
        return {name: frozen(value) for name, value in attributes.items()}

    if not worlds():
        return False
    first, before = after_reset(), worlds()
    return after_reset() == first and any(map(operator.is_, before, worlds()))


def refuse_statistics(parts: list[Env]) -> None:
    for layer in parts:
        name = type(layer).__name__
        learns = name == "VecNormalize" and vars(layer)["training"]
        if learns or name in ("NormalizeObservation", "NormalizeReward"):
            raise SettingsError(
                f"{name} keeps statistics in each copy of the env, so results would depend on the "
                "shards; drop it, and use normalize=True for observations"
            )


def checked_range(given: Any) -> tuple[float, float]:
    """`reward_range`."""
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(given, str) or not low < high:
        raise SettingsError(f"reward_range must be two numbers, the lower first, got {given!r}")
    return low, high


def checked_limits(given: Any) -> dict[str, float]:
    """`limits`, in the order of their names."""
    if not (isinstance(given, Mapping) and all(name and isinstance(name, str) for name in given)):
        raise SettingsError(
            f'limits must be numbers by name, like {{"cost": 9}}, got {given!r:.60}'
        )
    sizes.within("the number of limits", len(given), sizes.LIMITS)
    return {n: float(checks.finite(f"the limit on {n!r}", given[n])) for n in sorted(given)}
