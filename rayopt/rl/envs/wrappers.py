"""Reaching through an env's wrappers, and into the envs within a vector env."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from rayopt.core import SettingsError
from rayopt.rl.envs.legacy import Adapter, Env, Legacy
from rayopt.rl.envs.stable_baselines import FromVecEnv, is_vec_env

#: Wrappers that pass observations and actions on as they are.
_WATCHERS = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "DictInfoToList"}
_WATCHERS |= {"RecordEpisodeStatistics", "Monitor", "RecordVideo", "HumanRendering", "Borrowed"}
_WATCHERS |= {"RenderCollection"}


def layers(env: Env) -> list[Env]:
    """The env and all that it wraps in this process, outermost first."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper | Legacy):
        return [env, *layers(env.env)]
    if isinstance(env, Adapter):
        inner = getattr(env.env, "unwrapped", env.env)
        return [env, env.env, *[inner] * (inner is not env.env)]
    if isinstance(env, SyncVectorEnv):
        return [env, *(layer for inner in env.envs for layer in layers(inner))]
    if isinstance(env, FromVecEnv):
        return [env, *(layer for inner in env.parts() for layer in layers(inner))]
    return [env]


class Borrowed(gym.vector.VectorWrapper):
    """The user's vector env, which Gymnasium 1.2 would close with each wrapper that is dropped."""

    def close(self, **_: Any) -> None:
        pass


def names(parts: list[Env]) -> tuple[str, ...] | None:
    """Of the layers that may change what a policy sees or does. None if some are out of reach."""
    if isinstance(parts[-1], AsyncVectorEnv) or is_vec_env(parts[-1]):
        return None
    kinds = [type(one) for one in parts if isinstance(one, gym.Wrapper | gym.vector.VectorWrapper)]
    rewards = gym.RewardWrapper, gym.vector.VectorRewardWrapper
    found = (kind.__name__ for kind in kinds[::-1] if not issubclass(kind, rewards))
    return tuple(name for name in dict.fromkeys(found) if name not in _WATCHERS)


def action_space_within(parts: list[Env], stated: Any) -> Any:
    """The Box that one of these layers clips actions to, where it states one without bounds."""
    for layer in parts:
        if isinstance(layer, gym.wrappers.ClipAction) and layer.action_space == stated:
            return layer.env.action_space
        if isinstance(layer, gym.wrappers.vector.ClipAction):
            inner = layer.env.single_action_space
            return inner if layer.single_action_space == stated else stated
    return stated


def _inner(env: Env) -> SyncVectorEnv | AsyncVectorEnv | FromVecEnv | None:
    """The vector env that passes calls on to single envs, if this is one."""
    inner = env.unwrapped
    return inner if isinstance(inner, SyncVectorEnv | AsyncVectorEnv | FromVecEnv) else None


def holder(env: Env, name: str) -> Env | None:
    """The outermost layer in this process that has this attribute."""
    return next((layer for layer in layers(env) if name in dir(layer)), None)


def has(env: Env, name: str) -> bool:
    if isinstance(inner := _inner(env), FromVecEnv):
        return inner.has(name)
    # Asking an async env for what it lacks would end its workers.
    return all(inner.call("has_wrapper_attr", name)) if inner else holder(env, name) is not None


def call(env: Env, name: str, *arguments: Any) -> Any:
    """An attribute, or a method's answer. From a vector env, that of each of its envs."""
    if inner := _inner(env):
        return list(inner.call(name, *arguments))
    found = getattr(holder(env, name), name)
    return found(*arguments) if callable(found) else found


def require_settable(env: Env, name: str) -> None:
    if not (has(env, f"set_{name}") or has(env, name)):
        raise SettingsError(
            f"{type(layers(env)[-1]).__name__} has no attribute {name!r} and no method set_{name}"
        )


def assign(env: Env, name: str, value: Any) -> None:
    """Call the env's `set_NAME`, or else set its attribute."""
    require_settable(env, name)
    if has(env, f"set_{name}"):
        call(env, f"set_{name}", value)
    elif inner := _inner(env):
        inner.set_attr(name, [value] * inner.num_envs)
    else:
        setattr(holder(env, name), name, value)


def time_limit(env: Env) -> int | None:
    names = ("_max_episode_steps", "max_episode_steps")
    limits = [vars(layer).get(name) for layer in layers(env) for name in names]
    if isinstance(env.unwrapped, AsyncVectorEnv):
        limits += [limit for name in names if has(env, name) for limit in call(env, name)]
    return min((limit for limit in limits if isinstance(limit, int) and limit > 0), default=None)
