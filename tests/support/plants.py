"""Simulators of plants, with the controllers that they have today."""

import math

import gymnasium as gym
import numpy as np


def box(low, high):
    return gym.spaces.Box(np.float32(low), np.float32(high))


def clip(value, low, high):
    return min(max(float(value), low), high)


class Reactor(gym.Env):
    """A stirred tank with an exothermic reaction, which is unstable above about 335 K.

    The action is the coolant's temperature (K) for 6 s; the jacket lags it. The observation is the
    tank's temperature and set point (K), the error (K), its clamped integral (K min), the
    temperature's slope (K/min), the last action (K) and the feed's temperature (K). The feed's
    concentration drifts unmeasured. The reward is minus the error and a tenth of the action's move.
    """

    STEPS, IDLE = 120, np.float32([298])
    action_space = box([270], [330])
    observation_space = box([250, 0, -300, -10, -3e3, 270, 0], [620, 342, 300, 10, 3e3, 330, 360])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.integral, self.slope = 0, 0.0, 0.0
        self.temperature = self.reading = self.np_random.uniform(320, 328)
        self.concentration, self.jacket, self.coolant = 0.88, 298.0, 298.0
        self.feed, self.strength = 350.0, 1.0  # K, mol/L
        self.target = self.np_random.uniform(320, 342)
        return self.look(), {}

    def look(self):
        loop = self.reading, self.target, self.target - self.reading, self.integral, self.slope
        return np.float32([*loop, self.coolant, self.feed])

    def step(self, action):
        coolant, rng, h = clip(action[0], 270, 330), self.np_random, 0.02
        for _ in range(5):  # minutes; 100 L, fed at 100 L/min
            k = 7.2e10 * math.exp(-8750 / self.temperature)
            self.concentration = (self.concentration + h * self.strength) / (1 + h + h * k)
            self.jacket += h * (coolant - self.jacket) / 0.1
            heat = 209.2 * k * self.concentration + 2.092 * (self.jacket - self.temperature)
            self.temperature += h * (self.feed - self.temperature + heat)
        reward = -abs(self.target - self.temperature) - 0.1 * abs(coolant - self.coolant)
        reading = self.temperature + 0.05 * rng.normal()
        self.slope, self.reading = (reading - self.reading) / 0.1, reading
        self.integral = clip(self.integral + 0.1 * (self.target - reading), -10, 10)
        self.t, self.coolant = self.t + 1, coolant
        self.strength += 0.05 * (1 - self.strength) + 0.01 * rng.normal()
        if rng.random() < 0.04:
            self.feed = rng.uniform(342, 358)
        if self.t % 30 == 0:
            self.target = rng.uniform(320, 342)
        return self.look(), reward, False, self.t >= self.STEPS, {}


def _reactor_loop(observation, gain, reset, rate, bias=298.0, lead=0.0, forward=0.0, hold=0.0):
    _, target, error, integral, slope, last, feed = map(float, observation)
    coolant = bias + gain * error + reset * integral - rate * slope
    coolant += lead * (target - 331) - forward * (feed - 350)
    return np.float32([clip(coolant + hold * (last - coolant), 270, 330)])


def reactor_pid(observation):
    """The loop in use today: safe, slow, and blind to the feed."""
    return _reactor_loop(observation, 1.5, 1.0, 0.3)


def reactor_tuned(observation):
    """A PID with feedforward from the set point and the feed, tuned by a search."""
    return _reactor_loop(observation, 4.1, 8.0, 0.37, bias=292.9, lead=-0.9, forward=0.4, hold=0.2)


class Arm(gym.Env):
    """A planar arm of three links must bring its tip within 15 mm of a goal, and keep it there.

    The action is the joints' speeds (rad/s) for 0.1 s; the servos lag it. The observation is the
    joints' angles (rad) and speeds, and the goals are points (m).
    """

    STEPS, IDLE, TOLERANCE = 50, np.zeros(3, np.float32), 0.015
    LINKS, STOPS = np.array([0.4, 0.3, 0.2]), np.array([2.8, 2.4, 2.4])
    action_space = box([-1.5] * 3, [1.5] * 3)
    observation_space = gym.spaces.Dict(
        observation=box([*-STOPS, -1.5, -1.5, -1.5], [*STOPS, 1.5, 1.5, 1.5]),
        achieved_goal=box([-1, -1], [1, 1]),
        desired_goal=box([-1, -1], [1, 1]),
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        rng, self.t, self.speeds = self.np_random, 0, np.zeros(3)
        self.angles = rng.uniform([-1.2, 0.4, 0.4], [-0.2, 1.4, 1.4])
        self.goal = start = self.tip()
        while math.dist(self.goal, start) < 0.2:
            reach, bearing = rng.uniform(0.35, 0.85), rng.uniform(-1.3, 1.7)
            self.goal = np.float32([reach * math.cos(bearing), reach * math.sin(bearing)])
        return self.look(), {}

    def tip(self):
        headings = self.angles.cumsum()
        return np.float32([self.LINKS @ np.cos(headings), self.LINKS @ np.sin(headings)])

    def look(self):
        joints = np.concatenate([self.angles, self.speeds], dtype=np.float32)
        return {"observation": joints, "achieved_goal": self.tip(), "desired_goal": +self.goal}

    def compute_reward(self, achieved, desired, info):
        """0 or -1, for one pair of points or for any batch of them."""
        gap = np.subtract(achieved, desired)
        return (np.hypot(gap[..., 0], gap[..., 1]) <= self.TOLERANCE) - 1.0

    def step(self, action):
        speeds = 0.4 * self.speeds + 0.6 * np.minimum(np.maximum(action, -1.5), 1.5)
        free = self.angles + 0.1 * speeds
        self.angles = np.minimum(np.maximum(free, -self.STOPS), self.STOPS)
        self.t, self.speeds = self.t + 1, speeds * (free == self.angles)
        seen = self.look()
        reward = float(self.compute_reward(seen["achieved_goal"], seen["desired_goal"], {}))
        return seen, reward, False, self.t >= self.STEPS, {"is_success": reward == 0}


def arm_rule(observation):
    """Damped least squares on the Jacobian."""
    headings = observation["observation"][:3].cumsum()
    links = Arm.LINKS * np.array([-np.sin(headings), np.cos(headings)])
    jacobian = links[:, ::-1].cumsum(axis=1)[:, ::-1]
    gap = observation["desired_goal"] - observation["achieved_goal"]
    speeds = 7 * jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + 0.005 * np.eye(2), gap)
    return np.float32(speeds / max(np.abs(speeds).max() / 1.5, 1))


def play(env, controller, episodes, first_seed=77_000):
    """The mean return, the mean summed cost, and the share of episodes that end in success."""
    sums = np.zeros(3)
    for seed in range(first_seed, first_seed + episodes):
        observation, over = env.reset(seed=seed)[0], False
        getattr(controller, "reset", lambda: None)()  # a policy with memory has one
        while not over:
            observation, reward, terminated, truncated, info = env.step(controller(observation))
            over = terminated or truncated
            sums += reward, info.get("cost", 0), over and info.get("is_success", False)
    return tuple((sums / episodes).tolist())
