"""EnvPool as a vector env that takes a seed at `reset`, pickles, and keeps to one thread."""

import importlib
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rayopt.core import Array, Json, SettingsError
from rayopt.rl.envs import spaces

#: The envs in a pool of our own cutting. More would spread a call's cost, and fill fewer shards.
LANES = 8
#: Settings that are ours to choose, or that belong to one machine.
_OURS = ("num_envs", "batch_size", "num_threads", "thread_affinity_offset", "seed", "env_seed")
_BOOKKEEPING = ("env_id", "players", "elapsed_step")


def is_pool(env: Any) -> bool:
    ancestors = (kind.__name__ for kind in type(env).__mro__)
    return "GymnasiumEnvPoolMixin" in ancestors


def settings_of(pool: Any) -> tuple[str, Json]:
    """A task and the arguments with which `envpool.make` builds the same envs."""
    registry = importlib.import_module("envpool.registration").registry
    config = {name: value for name, value in pool.config.items() if name not in _OURS}
    if config["max_num_players"] > 1:
        raise SettingsError("this EnvPool has several players; rayopt trains a single agent")
    path = config.pop("base_path")
    kind = type(pool).__name__.replace("PixelGymnasium", "Gymnasium")

    def differences(task: str) -> int:
        registered = registry.specs[task][2]
        return sum(config.get(name, value) != value for name, value in registered.items())

    tasks = [task for task, kinds in registry.envpools.items() if kinds["gymnasium"][1] == kind]
    pixels = {} if kind == type(pool).__name__ else {"from_pixels": True}
    task = min(reversed(tasks), key=differences)
    # The registered path is that of this machine's install, and another machine has its own.
    own = {} if path == registry.specs[task][2]["base_path"] else {"base_path": path}
    return task, config | pixels | own


class Pooled(VectorEnv[Any, Any, Any]):
    """EnvPool fixes its seeds as it is built, so each seeded reset builds a new pool."""

    def __init__(self, task: str, config: Json, lanes: int) -> None:
        self._task, self._config, self._pool = task, config, None
        #: The lanes that the next step is for, if not all. The others answer with zeros.
        self.busy: Array | None = None
        spec = importlib.import_module("envpool").make_spec(task, **config)
        self.num_envs, self.metadata = lanes, {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.max_episode_steps = config["max_episode_steps"]
        if self.max_episode_steps == 2**31 - 1:  # its way to say that there is none
            self.max_episode_steps = None
        self.single_observation_space = spec.gymnasium_observation_space
        self.single_action_space = spec.gymnasium_action_space
        self.observation_space = batch_space(self.single_observation_space, lanes)
        self.action_space = batch_space(self.single_action_space, lanes)

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> Any:
        if seed is not None or self._pool is None:
            self.close_extras()
            ours = {"num_envs": self.num_envs, "num_threads": 1, "seed": seed or 0}
            make = importlib.import_module("envpool").make_gymnasium
            self._pool = make(self._task, **self._config, **ours)
        assert self._pool is not None
        observations, info = self._pool.reset(options=options)
        return observations, _own(info)

    def step(self, actions: Any) -> Any:
        assert self._pool is not None
        if self.busy is None or self.busy.all():
            *answer, info = self._pool.step(actions)
            return *answer, _own(info)
        lanes = self.busy.nonzero()[0]
        *answer, info = self._pool.step(spaces.mapped(lambda part: part[lanes], actions), lanes)

        def widened(part: Array) -> Array:
            whole = np.zeros((self.num_envs, *part.shape[1:]), part.dtype)
            whole[lanes] = part
            return whole

        return spaces.mapped(widened, (*answer, _own(info)))

    def close_extras(self, **_: Any) -> None:
        self._pool = None  # its threads end with it


def build(task: str, config: Json, lanes: int, /, **spent: Any) -> Pooled:
    """In the place of a user's factory, whose arguments have gone into `config`."""
    return Pooled(task, config, lanes)


def _own(info: Json) -> Json:
    for key in _BOOKKEEPING:
        info.pop(key, None)
    return info


def adapted(env: Any) -> Any:
    """With any pool in it replaced, also beneath vector wrappers."""
    if is_pool(env):
        return Pooled(*settings_of(env), env.num_envs)
    if isinstance(env, gym.vector.VectorWrapper):
        env.env = adapted(env.env)
    return env
