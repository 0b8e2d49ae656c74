"""Envs with bad rewards, rare rewards, long episodes or slow steps. Benchmarks use them too."""

import math
import time

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class BadRewards(gym.Wrapper):
    """One reward in `every` is off by ± `size`, or each has 3 times Student's t with `degrees`."""

    def __init__(self, env, every=None, size=1e6, degrees=None):
        super().__init__(env)
        self.every, self.size, self.degrees = every, size, degrees

    def reset(self, *, seed=None, options=None):
        self.noise = np.random.default_rng([seed or 0, 1])
        return super().reset(seed=seed, options=options)

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        if self.degrees:
            reward += 3 * self.noise.standard_t(self.degrees)
        elif self.noise.random() * self.every < 1:
            reward += self.noise.choice([-self.size, self.size])
        return observation, reward, *rest


def pendulum_with_outliers():
    return BadRewards(gym.make("Pendulum-v1"), every=20_000)


def pendulum_with_heavy_noise():
    return BadRewards(gym.make("Pendulum-v1"), degrees=1.2)


class Jackpot(gym.Env):
    """The last arm pays `prize` once in `every` pulls, and the others always pay `usual`."""

    observation_space = spaces.Box(-1, 1, (1,))

    def __init__(self, arms=2, usual=1.0, prize=600.0, every=200, length=1):
        self.action_space, self.length = spaces.Discrete(arms), length
        self.usual, self.prize, self.every = usual, prize, every

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time, reward = self.time + 1, self.usual
        if action == self.action_space.n - 1:
            reward = self.prize * (self.np_random.random() * self.every < 1)
        return np.zeros(1, np.float32), reward, self.time == self.length, False, {}


class Thermostat(gym.Env):
    """A year of quarter hours. Heating and cooling cost, and so does each degree away from 21."""

    observation_space = spaces.Box(-np.inf, np.inf, (4,))
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self):
        self.max_episode_steps = 35_040

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.inside, self.weather = 0, self.np_random.uniform(15, 25), 0.0
        return self._look(), {}

    def _look(self):
        day = math.tau * self.time / 96
        self.outside = 11 - 10 * math.cos(day / 365) - 4 * math.cos(day) + self.weather
        return np.float32([self.inside, self.outside, math.sin(day), math.cos(day)])

    def step(self, action):
        power, self.time = float(action[0]), self.time + 1
        self.inside += 0.02 * (self.outside - self.inside) + power
        self.weather = 0.995 * self.weather + 0.3 * self.np_random.standard_normal()
        cost = 0.2 * abs(power) + 0.1 * (self.inside - 21) ** 2
        return self._look(), -cost, False, self.time == self.max_episode_steps, {}

    @staticmethod
    def controller(observation):
        """It makes up for the loss of heat, and aims at the degree where more would not pay."""
        inside, outside = observation[:2]
        wanted = 21 - np.clip(21 - outside, -0.02, 0.02)
        return np.clip([wanted - inside - 0.02 * (outside - inside)], -1, 1)


class Steering(gym.Env):
    """Steer a point to 0. A step sleeps for `pause`."""

    observation_space = spaces.Box(-2, 2, (1,))
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, length=50, pause=0.0):
        self.max_episode_steps, self.pause = length, pause

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.place = 0, self.np_random.uniform(-1, 1)
        return np.float32([self.place]), {}

    def step(self, action):
        if self.pause:
            time.sleep(self.pause)
        self.time, self.place = self.time + 1, min(max(self.place + 0.1 * float(action[0]), -2), 2)
        over = self.time == self.max_episode_steps
        return np.float32([self.place]), -abs(self.place), False, over, {}


class Reversal(gym.Env):
    """It never ends. An action earns itself, and from step `turn` on its opposite."""

    observation_space = action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, turn=3000):
        self.turn = turn

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.side = 0, 1
        return np.float32([1]), {}

    def step(self, action):
        self.time, reward = self.time + 1, self.side * float(action[0])
        self.side = 1 if self.time < self.turn else -1
        return np.float32([self.side]), reward, False, False, {}


class DiscreteReversal(Reversal):
    action_space = spaces.Discrete(2)

    def step(self, action):
        return super().step([2 * int(action) - 1])


def _return(env, policy, seed):
    (observation, info), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        legal = {"mask": info["action_mask"]} if "action_mask" in info else {}
        observation, reward, *ends, info = env.step(policy(observation, **legal))
        total, over = total + reward, any(ends)
    return total


def true_score(name, policy, episodes=30):
    """Of a policy for an env of this module, or for an id, in a plain loop and with no bad rewards.

    A `Jackpot` gives the arm's mean prize, and a `Thermostat` the cost over its controller's.
    A `Reversal` gives the reward of a step after the turn.
    """
    if name == "Jackpot":
        return 3.0 if policy(np.zeros(1, np.float32)) else 1.0
    if name.endswith("Reversal"):
        action = policy(np.float32([-1]))
        return -float(action[0]) if name == "Reversal" else 1.0 - 2 * int(action)
    if name == "Thermostat":
        ours, its = (_return(Thermostat(), rule, 0) for rule in (policy, Thermostat.controller))
        return ours / its
    env = gym.make("Pendulum-v1" if name.startswith("pendulum") else name)
    if env.spec.max_episode_steps is None:  # or a poor policy would play for ever
        env = gym.wrappers.TimeLimit(env, 1000)
    return float(np.mean([_return(env, policy, seed) for seed in range(episodes)]))
