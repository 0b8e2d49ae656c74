"""Envs written for the old gym package, for another or for none, as Gymnasium envs."""

import inspect
from typing import Any

import gymnasium as gym

from rayopt.core import Json, SettingsError
from rayopt.rl.envs import atari, pooled, stable_baselines, step_api
from rayopt.rl.envs.spaces import Space

_NEEDED = ("reset", "step", "observation_space", "action_space")
#: What cannot be trained: an attribute that gives it away, what it is, and what would work.
_FOREIGN = {
    "num_agents": (
        "a multi-agent env without PettingZoo's API",
        "make its observation_space and action_space methods of an agent's name",
    ),
    "observation_spec": (
        "an env with the API of dm_env or TorchRL",
        'wrap it as a Gymnasium env; EnvPool gives one with env_type="gymnasium"',
    ),
    "default_params": ("a functional env, as of gymnax", "use its wrapper for Gymnasium"),
}
#: One copy of an env, which may be a vector of them.
Env = gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any]


def modern(env: Any, name: str) -> Env:
    """The env itself, or an adapter where it cannot be called as Gymnasium's are."""
    if isinstance(env, gym.vector.VectorEnv):
        atari.require_whole_steps(env.unwrapped, name)
        return pooled.adapted(env)
    if stable_baselines.is_vec_env(env):
        return stable_baselines.FromVecEnv(env)
    _refuse_foreign(env, name)
    if missing := [needed for needed in _NEEDED if getattr(env, needed, None) is None]:
        raise SettingsError(
            f"{name} gave {type(env).__name__}, not a Gymnasium env: it has no {missing[0]}"
        )
    if isinstance(env, gym.Wrapper) and not _takes_seed(env.unwrapped):
        raise SettingsError(
            f"{type(env.unwrapped).__name__}.reset takes no seed, and Gymnasium's wrappers pass it "
            "one; write reset(self, *, seed=None, options=None), or name the class itself"
        )
    own_spaces = all(isinstance(getattr(env, key), gym.Space) for key in _NEEDED[2:])
    return env if isinstance(env, gym.Env) and own_spaces and _takes_seed(env) else Legacy(env)


def _refuse_foreign(env: Any, name: str) -> None:
    if not isinstance(getattr(env, "action_space", None), gym.Space):
        for attribute, (kind, remedy) in _FOREIGN.items():
            if attribute in dir(env):
                raise SettingsError(f"{name} is {kind}, which rayopt cannot train; {remedy}")


def _takes_seed(env: Any) -> bool:
    parameters = inspect.signature(env.reset).parameters.values()
    return any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in parameters)


def _space(space: Any) -> Space:
    """Gymnasium's counterpart of an old space. The two have the same names and attributes."""
    match type(space).__name__:
        case _ if isinstance(space, gym.Space):
            return space
        case "Box":
            return gym.spaces.Box(space.low, space.high, dtype=space.dtype)
        case "Discrete":
            return gym.spaces.Discrete(space.n, start=getattr(space, "start", 0))
        case "MultiDiscrete":
            return gym.spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return gym.spaces.MultiBinary(space.n)
        case "Tuple":
            return gym.spaces.Tuple(map(_space, space.spaces))
        case "Dict":
            return gym.spaces.Dict([(key, _space(part)) for key, part in space.spaces.items()])
    raise SettingsError(f"{space!r:.60} is not a Gymnasium space")


class Adapter(gym.Env[Any, Any]):
    """Gymnasium's API over an env that has another."""

    env: Any

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self.env.close()


class Legacy(Adapter):
    def __init__(self, env: Any) -> None:
        self.env = env
        self.observation_space, self.action_space = (_space(getattr(env, n)) for n in _NEEDED[2:])
        # An old wrapper takes any keyword, and passes it on.
        self._seeded = _takes_seed(env) and _takes_seed(getattr(env, "unwrapped", env))

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> Any:
        if self._seeded:
            return step_api.of_reset(self.env.reset(seed=seed))
        if callable(getattr(self.env, "seed", None)):
            self.env.seed(seed)
        return step_api.of_reset(self.env.reset())

    def step(self, action: Any) -> Any:
        return step_api.of_step(self.env.step(action), f"{type(self.env).__name__}.step")
