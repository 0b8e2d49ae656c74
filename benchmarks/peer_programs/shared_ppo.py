"""Stable-Baselines3's PPO with one policy for all agents, each a lane of a vector env.

It has 8 envs, batches of 3,072 steps in minibatches of 256, and a learning rate of 0.001.
"""

from types import SimpleNamespace

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv


class Lanes(VecEnv):
    """For envs whose agents are alike, and all stay until a time limit."""

    def __init__(self, make, count, seed):
        self.envs, self.rng = [make() for _ in range(count)], np.random.default_rng(seed)
        env, self.names = self.envs[0], self.envs[0].possible_agents
        spaces = env.observation_space(self.names[0]), env.action_space(self.names[0])
        super().__init__(count * len(self.names), *spaces)

    def _start(self, env):
        return env.reset(seed=int(self.rng.integers(2**31)))[0]

    def reset(self):
        return np.array([seen[name] for seen in map(self._start, self.envs) for name in self.names])

    def step_async(self, actions):
        self.actions = actions.reshape(len(self.envs), -1)

    def step_wait(self):
        lanes = []
        for env, actions in zip(self.envs, self.actions, strict=True):
            last, rewards, *_ = env.step(dict(zip(self.names, actions, strict=True)))
            seen = self._start(env) if (over := not env.agents) else last
            for name in self.names:
                ending = {"terminal_observation": last[name], "TimeLimit.truncated": True}
                lanes.append((seen[name], rewards[name], over, ending if over else {}))
        *arrays, infos = zip(*lanes, strict=True)
        return *map(np.array, arrays), list(infos)

    def get_attr(self, name, indices=None):
        return [None] * self.num_envs

    close = set_attr = env_method = env_is_wrapped = get_attr


def trained(make, steps, seed):
    """The policy, with the methods that rayopt's has."""
    torch.set_num_threads(1)
    options = {"n_steps": 128, "batch_size": 256, "learning_rate": 1e-3, "seed": seed}
    model = PPO("MlpPolicy", Lanes(make, 8, seed), **options).learn(steps)

    def act(observation, mask):
        return model.predict(observation, deterministic=True)[0]

    return SimpleNamespace(reset=lambda: None, for_agent=lambda name: act)
