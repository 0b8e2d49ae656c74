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


class Store(gym.Env):
    """A shop orders 0 to 40 units each morning, which arrive three mornings later.

    The observation is the stock, what is due in one and in two days, and the weekday. The reward is
    minus 0.20 for a unit kept overnight and 12 for an order. `info["cost"]` is the demand lost that
    day. Its expected sum over an episode may be at most `LIMIT`, of a demand of 420.
    """

    STEPS, IDLE, LIMIT = 84, 0, 9.0
    DEMAND = (4, 4, 4, 5, 7, 8, 3)  # the Poisson mean on each weekday
    action_space = gym.spaces.Discrete(41)
    observation_space = box([0, 0, 0, 0], [3400, 40, 40, 6])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.due, self.stock = 0, [0, 0], int(self.np_random.integers(20, 36))
        return self.look(), {}

    def look(self):
        return np.float32([self.stock, *self.due, self.t % 7])

    def step(self, action):
        order, demand = int(action), int(self.np_random.poisson(self.DEMAND[self.t % 7]))
        lost, left = max(demand - self.stock, 0), max(self.stock - demand, 0)
        self.t, self.stock, self.due = self.t + 1, left + self.due[0], [self.due[1], order]
        reward = -0.2 * left - 12.0 * (order > 0)
        return self.look(), reward, False, self.t >= self.STEPS, {"cost": float(lost)}


def store_rule(observation, s=22, S=49):
    """At a position of s or less, order up to S. No pair within the limit is cheaper."""
    position = int(sum(observation[:3]))
    return min(S - position, 40) if position <= s else 0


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


class Feeders:
    """Four feeders, each with a battery of 150 kWh, share a transformer of 160 kW for a day.

    An action is the charging power (kW) for half an hour. An agent sees the hour, the price, its
    charge (kWh), its load (kW) and the sum of all loads, batteries aside. It pays its own bill, is
    paid nothing for exports, and pays a quarter of the fine of 2 for each kWh of overload.
    """

    STEPS, IDLE, RATING = 48, np.float32([0]), 160.0
    metadata, render_mode = {"name": "feeders"}, None

    def __init__(self):
        self.possible_agents, self.agents = [f"feeder_{i}" for i in range(4)], []
        self.np_random = None
        self._seen, self._power = box([0] * 5, [24, 0.4, 150, 150, 600]), box([-50], [50])

    def observation_space(self, agent):
        return self._seen

    def action_space(self, agent):
        return self._power

    def reset(self, seed=None, options=None):
        if seed is not None or self.np_random is None:
            self.np_random = np.random.default_rng(seed)
        self.t, self.agents, self.drift = 0, list(self.possible_agents), [0.0] * 4
        self.sizes = self.np_random.uniform(0.7, 1.3, 4).tolist()
        self.charges = self.np_random.uniform(0, 30, 4).tolist()
        return self.look(), {agent: {} for agent in self.agents}

    def look(self):
        hour = self.t / 2 % 24
        self.price = 0.08 if 1 <= hour < 5 else 0.36 if 16 <= hour < 21 else 0.2
        usual = 14 + 14 * math.exp(-((hour - 8) ** 2) / 4) + 34 * math.exp(-((hour - 19) ** 2) / 6)
        self.drift = [0.8 * drift + 0.08 * self.np_random.normal() for drift in self.drift]
        self.loads = [min(usual * self.sizes[i] * math.exp(self.drift[i]), 150) for i in range(4)]
        total = sum(self.loads)
        rows = [[hour, self.price, self.charges[i], self.loads[i], total] for i in range(4)]
        return dict(zip(self.agents, np.array(rows, np.float32), strict=True))

    def step(self, actions):
        agents, drawn = self.agents, []
        for i, agent in enumerate(agents):  # 5% is lost each way
            charge = self.charges[i]
            power = clip(clip(actions[agent][0], -50, 50), -1.9 * charge, (150 - charge) / 0.475)
            self.charges[i] = clip(charge + (0.475 * power if power > 0 else power / 1.9), 0, 150)
            drawn.append(self.loads[i] + power)
        fine = 2 * 0.5 * max(abs(sum(drawn)) - self.RATING, 0) / 4
        bills = [0.5 * self.price * max(kw, 0) for kw in drawn]
        rewards = {agent: -bill - fine for agent, bill in zip(agents, bills, strict=True)}
        self.t += 1
        seen, over = self.look(), self.t >= self.STEPS
        self.agents = [] if over else agents
        ends = dict.fromkeys(agents, False), dict.fromkeys(agents, over)
        return seen, rewards, *ends, {agent: {} for agent in agents}


def feeders_rule(observation):
    """Fill up on a quarter of the transformer's room, by night first; cover the evening's load."""
    hour, price, charge, load, total = map(float, observation)
    room = (Feeders.RATING - total) / 4
    if price < 0.1 or 13 <= hour < 16:
        return np.float32([clip(room, -50, 50)])
    if price > 0.3:
        spare = 1.9 * charge - 30 * max(20.5 - hour, 0)
        return np.float32([-clip(max(min(load, spare), -room), 0, 50)])
    return np.float32([-clip(load if hour >= 21 else -room, 0, 50)])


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


def play_agents(env, controller, episodes, first_seed=77_000):
    """The mean return of an agent, where each acts by `controller` on its own observation."""
    total = 0.0
    for seed in range(first_seed, first_seed + episodes):
        seen, _ = env.reset(seed=seed)
        while env.agents:
            seen, rewards, *_ = env.step({agent: controller(seen[agent]) for agent in env.agents})
            total += sum(rewards.values())
    return total / episodes / len(env.possible_agents)
