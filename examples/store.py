"""The cheapest way to stock a shop that may lose at most 9 sales in 12 weeks.

python examples/store.py
rayopt train examples/store.py:Store --limit cost=9 --max-work 1e6
"""

import argparse

import gymnasium as gym
import numpy as np

import rayopt


class Store(gym.Env):
    """A shop orders 0 to 40 units each morning, which arrive three mornings later.

    The observation is the stock, what is due in one and in two days, and the weekday. The reward is
    minus 0.20 for a unit kept overnight and 12 for an order. `info["cost"]` is the demand lost that
    day. Its expected sum over an episode may be at most `LIMIT`, of a demand of 420.
    """

    STEPS, LIMIT = 84, 9.0
    DEMAND = (4, 4, 4, 5, 7, 8, 3)  # the Poisson mean on each weekday
    action_space = gym.spaces.Discrete(41)
    observation_space = gym.spaces.Box(0, np.float32([3400, 40, 40, 6]))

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--work", type=float, default=1e6)
    result = rayopt.train(Store, limits={"cost": Store.LIMIT}, max_work=parser.parse_args().work)
    print(f"{result.status}; lost sales: {result.limits['cost']}")
    score = rayopt.evaluate(result.policy, env=Store, against=store_rule)
    for name, side in [("policy", score), ("rule", score.baseline)]:
        print(f"the {name} earns {side.mean:.0f}, and loses {side.info['cost']:.1f} sales")
