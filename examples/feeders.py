"""Four batteries learn to share a transformer, each on what it sees. It needs PettingZoo.

python examples/feeders.py
rayopt train examples/feeders.py:Feeders --max-work 2e6
"""

import argparse
import math

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

import rayopt


def clip(value, low, high):
    return min(max(float(value), low), high)


class Feeders(ParallelEnv):
    """Four feeders, each with a battery of 150 kWh, share a transformer of 160 kW for a day.

    An action is the charging power (kW) for half an hour. An agent sees the hour, the price, its
    charge (kWh), its load (kW) and the sum of all loads, batteries aside. It pays its own bill, is
    paid nothing for exports, and pays a quarter of the fine of 2 for each kWh of overload.
    """

    STEPS, RATING = 48, 160.0
    metadata, render_mode = {"name": "feeders"}, None

    def __init__(self):
        self.possible_agents, self.agents = [f"feeder_{i}" for i in range(4)], []
        self.np_random = None
        self._seen, self._power = Box(0, np.float32([24, 0.4, 150, 150, 600])), Box(-50, 50, (1,))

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--work", type=float, default=2e6)
    result = rayopt.train(Feeders, max_work=parser.parse_args().work)
    score = rayopt.evaluate(result.policy, env=Feeders, against=feeders_rule)
    print(f"a feeder earns {score.mean:.1f} a day, and under the rule {score.baseline.mean:.1f}")
