"""Games that show only pictures. Benchmarks use them too."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Catch(gym.Env):
    """A ball falls from anywhere along the top, and a paddle moves along the bottom to catch it.

    With a `drift`, the ball also moves sideways, which one frame does not show.
    """

    action_space = spaces.Discrete(3)

    def __init__(self, size=64, drift=0):
        self.size, self.cell, self.drift = size, size // 16, drift
        self.observation_space = spaces.Box(0, 255, (size, size, 3), np.uint8)
        self.max_episode_steps = 15

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row, self.ball = 0, int(self.np_random.integers(self.size - self.cell + 1))
        self.paddle = int(self.np_random.integers(14)) * self.cell
        self.speed = self.drift * int(self.np_random.choice([-1, 1]))
        return self._look(), {}

    def _look(self):
        frame, cell = np.zeros(self.observation_space.shape, np.uint8), self.cell
        frame[-cell:, self.paddle : self.paddle + 3 * cell] = 255
        frame[self.row * cell : (self.row + 1) * cell, self.ball : self.ball + cell] = 255, 64, 64
        return frame

    def step(self, action):
        self.row, cell = self.row + 1, self.cell
        self.paddle = min(max(self.paddle + (int(action) - 1) * cell, 0), self.size - 3 * cell)
        self.ball = (self.ball + self.speed) % (self.size - cell + 1)
        caught = self.paddle <= self.ball + cell // 2 < self.paddle + 3 * cell
        return self._look(), float(self.row == 15 and caught), self.row == 15, False, {}


def drifting_catch():
    return Catch(32, drift=2)


class Reach(gym.Env):
    """Steer a bright square to a dark one, on a floor with a pattern. Each step costs the distance.

    The picture is large, grey and channels first. A number says whether the controls are reversed.
    """

    action_space = spaces.Box(-1, 1, (2,))
    observation_space = spaces.Dict(
        camera=spaces.Box(0, 255, (1, 120, 160), np.uint8), sign=spaces.Box(-1, 1, (1,))
    )

    def __init__(self):
        self.floor = np.random.default_rng(0).integers(80, 180, (1, 120, 160), dtype=np.uint8)
        self.max_episode_steps = 25

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.goal = self.np_random.random((2, 2))
        self.time, self.sign = 0, self.np_random.choice([-1.0, 1.0])
        return self._look(), {}

    def _look(self):
        frame = self.floor.copy()
        for place, shade in [(self.goal, 0), (self.place, 255)]:
            row, column = (place * (108, 148)).astype(int)
            frame[0, row : row + 12, column : column + 12] = shade
        return {"camera": frame, "sign": np.float32([self.sign])}

    def step(self, action):
        self.time, self.place = self.time + 1, np.clip(self.place + 0.1 * self.sign * action, 0, 1)
        distance = float(np.linalg.norm(self.place - self.goal))
        return self._look(), -distance, False, self.time == self.max_episode_steps, {}


class Lamp(gym.Env):
    """Say whether a tiny picture is lit."""

    observation_space = spaces.Box(0, 255, (6, 6, 1), np.uint8)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lit = int(self.np_random.integers(2))
        return np.full((6, 6, 1), 255 * self.lit, np.uint8), {}

    def step(self, action):
        return np.zeros((6, 6, 1), np.uint8), float(action == self.lit), True, False, {}
