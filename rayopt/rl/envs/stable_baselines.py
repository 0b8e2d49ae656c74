"""A `VecEnv` of Stable-Baselines3 as a vector env of Gymnasium."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rayopt.core import Json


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
            if env.has_attr(name):
                self.max_episode_steps = env.get_attr(name)[0]

    def parts(self) -> list[Any]:
        """Its wrappers and itself, and then those of its envs that are in this process."""
        chain = [self.env]
        while "venv" in vars(chain[-1]):
            chain.append(chain[-1].venv)
        return [*chain, *vars(chain[-1]).get("envs", ())]

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> Any:
        if seed is not None:
            self.env.seed(seed)
        observations, infos = self.env.reset(), Json()
        for lane, info in enumerate(self.env.unwrapped.reset_infos):
            infos = self._add_info(infos, info, lane)
        return observations, infos

    def step(self, actions: Any) -> Any:
        observations, rewards, dones, given = self.env.step(actions)
        truncated, infos = np.zeros(self.num_envs, dtype=bool), Json()
        for lane, info in enumerate(map(dict, given)):
            truncated[lane] = info.pop("TimeLimit.truncated", False)
            if dones[lane]:  # it has been reset already
                last = info.pop("terminal_observation")
                info = {"final_obs": last, "final_info": info}
                info |= self.env.unwrapped.reset_infos[lane]
            infos = self._add_info(infos, info, lane)
        return observations, rewards, dones & ~truncated, dones & truncated, infos

    def call(self, name: str, *arguments: Any) -> list[Any]:
        """A method of each env."""
        return list(self.env.env_method(name, *arguments))

    def set_attr(self, name: str, values: list[Any]) -> None:
        self.env.env_method("set_wrapper_attr", name, values[0])

    def close_extras(self, **_: Any) -> None:
        self.env.close()
