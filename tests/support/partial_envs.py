"""Envs that hide a part of their state. Benchmarks use them too."""

from collections import deque

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Showing(gym.ObservationWrapper):
    """Only some entries of the observation."""

    def __init__(self, env, entries):
        super().__init__(env)
        self.entries, space = list(entries), env.observation_space
        low, high = space.low[self.entries], space.high[self.entries]
        self.observation_space = spaces.Box(low, high, dtype=space.dtype)

    def observation(self, observation):
        return observation[self.entries]


def cartpole_without_velocities():
    return Showing(gym.make("CartPole-v1"), [0, 2])


def pendulum_without_speed():
    return Showing(gym.make("Pendulum-v1"), [0, 1])


def acrobot_without_speeds():
    return Showing(gym.make("Acrobot-v1"), range(4))


def lander_without_velocities():
    return Showing(gym.make("LunarLander-v3"), [0, 1, 4, 6, 7])


class Cue(gym.Env):
    """A side is shown once, after up to `latest` steps, and is asked for `delay` steps later.

    The observation has the cue under `noise`, whether it is asked for now, and a distraction.
    """

    observation_space = spaces.Box(-np.inf, np.inf, (3,))
    action_space = spaces.Discrete(2)

    def __init__(self, delay=20, latest=0, noise=0.0):
        self.delay, self.latest, self.noise = delay, latest, noise
        self.max_episode_steps = latest + delay + 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side, self.since = (
            self.np_random.integers(2),
            -self.np_random.integers(self.latest + 1),
        )
        return self._look(), {}

    def _look(self):
        error, distraction = self.np_random.normal(size=2)
        cue = (2 * self.side - 1) * (self.since == 0) + self.noise * error
        return np.float32([cue, self.since == self.delay, distraction])

    def step(self, action):
        asked, self.since = bool(self.since == self.delay), self.since + 1
        return self._look(), float(asked and action == self.side), asked, False, {}


def late_noisy_cue():
    return Cue(latest=10, noise=0.05)


class Echo(gym.Env):
    """Say which of three signs was shown two steps ago."""

    observation_space = action_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.signs = [int(self.np_random.integers(3))] * 3
        return self.signs[-1], {}

    def step(self, action):
        right = action == self.signs[-3]
        self.signs.append(int(self.np_random.integers(3)))
        return self.signs[-1], float(right), False, len(self.signs) == 43, {}


class Maze(gym.Env):
    """A corridor that ends in a T. Only its first cell shows which turn is rewarded.

    The actions go back, forward, left and right.
    """

    observation_space = spaces.Discrete(4)
    action_space = spaces.Discrete(4)

    def __init__(self, length=15):
        self.length, self.max_episode_steps = length, 4 * length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side, self.cell, self.time = int(self.np_random.integers(2)), 0, 0
        return self.side, {}

    def step(self, action):
        self.time, before = self.time + 1, self.cell
        if self.cell == self.length and action > 1:
            return 3, float(action - 2 == self.side), True, False, {}
        if action < 2:
            self.cell = min(max(self.cell + 2 * action - 1, 0), self.length)
        seen = 2 + (self.cell == self.length) if self.cell else self.side
        return seen, -0.01 * (self.cell <= before), False, self.time == self.max_episode_steps, {}


class Delayed(gym.Wrapper):
    """An action takes effect so many steps later."""

    def __init__(self, env, steps):
        super().__init__(env)
        self.steps = steps

    def reset(self, *, seed=None, options=None):
        space = self.action_space
        self.waiting = deque(np.zeros((self.steps, *space.shape), space.dtype))
        return super().reset(seed=seed, options=options)

    def step(self, action):
        self.waiting.append(np.array(action))
        return self.env.step(self.waiting.popleft())


def delayed_pendulum():
    return Delayed(gym.make("Pendulum-v1"), 3)
