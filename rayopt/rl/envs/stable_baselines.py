"""A `VecEnv` of Stable-Baselines3 as a vector env of Gymnasium."""

from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rayopt.core import Json
from rayopt.rl.envs import spaces, step_api


def is_vec_env(env: Any) -> bool:
    return all(hasattr(type(env), name) for name in ("step_async", "step_wait", "env_method"))


class FromVecEnv(VectorEnv[Any, Any, Any]):
    def __init__(self, env: Any) -> None:
        self.env, self.num_envs = env, env.num_envs
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.observation_space = batch_space(env.observation_space, env.num_envs)
        self.action_space = batch_space(env.action_space, env.num_envs)
        for name in ("max_episode_steps", "_max_episode_steps"):
            if self.has(name):
                self.max_episode_steps = next(iter(env.get_attr(name) or ()), None)

    def has(self, name: str) -> bool:
        """Whether its envs have this attribute. A `VecEnv` need not be able to say."""
        try:
            return bool(self.env.has_attr(name))
        except (NotImplementedError, TypeError, LookupError):
            return False

    def parts(self) -> list[Any]:
        """Its wrappers and itself, and then those of its envs that are in this process."""
        chain = [self.env]
        while "venv" in vars(chain[-1]):
            chain.append(chain[-1].venv)
        return [*chain, *vars(chain[-1]).get("envs", ())]

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> Any:
        if seed is not None:
            self.env.seed(seed)
        return self.env.reset(), step_api.by_key(self._reset_infos())

    def _reset_infos(self) -> list[Json]:
        return list(getattr(self.env.unwrapped, "reset_infos", [{}] * self.num_envs))

    def step(self, actions: Any) -> Any:
        observations, rewards, dones, given = self.env.step(actions)
        infos, dones = [dict(info) for info in given], np.asarray(dones, dtype=bool)
        cut = np.array([bool(info.pop("TimeLimit.truncated", False)) for info in infos])
        for lane in dones.nonzero()[0]:  # it has been reset already
            first = spaces.mapped(itemgetter(lane), observations)
            last = infos[lane].pop("terminal_observation", first)
            infos[lane] = {"final_obs": last, "final_info": infos[lane]} | self._reset_infos()[lane]
        return observations, rewards, dones & ~cut, dones & cut, step_api.by_key(infos)

    def call(self, name: str, *arguments: Any) -> list[Any]:
        """A method of each env."""
        return list(self.env.env_method(name, *arguments))

    def set_attr(self, name: str, values: list[Any]) -> None:
        self.env.env_method("set_wrapper_attr", name, values[0])

    def close_extras(self, **_: Any) -> None:
        self.env.close()

    def __del__(self) -> None:
        """Gymnasium 1.2 would close the env here, which may be the user's."""
