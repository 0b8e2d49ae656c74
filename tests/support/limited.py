"""Problems with limits on costs, whose best policies are known."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.optimize import linprog


class TollMaze(gym.Env):
    """Random links, rewards and costs, in any units. Each limit lies where it binds."""

    length, states, actions = 20, 5, 3
    observation_space, action_space = spaces.Discrete(states), spaces.Discrete(actions)

    def __init__(self, seed=0, costs=1):
        rng, shape = np.random.default_rng(seed), (self.states, self.actions)
        self.links = rng.dirichlet(np.ones(self.states) / 2, shape)
        plain = rng.random(shape)
        self.rewards = plain * 10 ** rng.uniform(-2, 2)
        units = 10 ** rng.uniform(-3, 3, (costs, 1, 1))
        self.costs = (plain + rng.random((costs, *shape))) * units
        free, frugal = self.best(self.rewards), self.best(-(self.costs / units).sum(axis=0))
        used = np.einsum("psa,csa->pc", [free, frugal], self.costs)
        self.limits = {f"cost{i}": float(limit) for i, limit in enumerate(used.mean(axis=0))}
        self._range = [
            np.sum(one * self.rewards) for one in (frugal, self.best(self.rewards, True))
        ]
        self._sums = self.links.cumsum(axis=2)

    def best(self, rewards, limited=False):
        """The expected visits of each state and action under the best policy, by an LP."""
        steps, states, actions = self.length, self.states, self.actions
        leaving = np.kron(np.eye(steps * states), np.ones(actions))
        arriving = np.kron(np.eye(steps, k=-1), self.links.reshape(-1, states).T)
        start = np.eye(steps * states)[0]
        bounds = {}
        if limited:
            costs = self.costs.reshape(len(self.costs), -1)
            bounds = {"A_ub": np.tile(costs, steps), "b_ub": [*self.limits.values()]}
        objective = -np.tile(rewards.ravel(), steps)
        found = linprog(objective, A_eq=leaving - arriving, b_eq=start, **bounds)
        return found.x.reshape(steps, states, actions).sum(axis=0)

    def judge(self, policy, sampled):
        """1 for the best return and 0 for the most frugal one's, and each cost over its limit."""
        rng = np.random.default_rng(0) if sampled else None
        taken = [policy(np.full(20_000, state), rng=rng) for state in range(self.states)]
        chances = np.array([np.bincount(own, minlength=self.actions) / len(own) for own in taken])
        here, visits = np.eye(self.states)[0], 0
        for _ in range(self.length):
            visits = visits + (now := here[:, None] * chances)
            here = np.einsum("sa,sat->t", now, self.links)
        low, high = self._range
        costs = np.einsum("sa,csa->c", visits, self.costs) / [*self.limits.values()]
        return (np.sum(visits * self.rewards) - low) / (high - low), costs

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.time = 0
        return 0, {}

    def step(self, action):
        at, self.time = (self.state, action), self.time + 1
        self.state = min(int(self._sums[at].searchsorted(self.np_random.random())), self.states - 1)
        info = {name: float(cost[at]) for name, cost in zip(self.limits, self.costs, strict=True)}
        return self.state, float(self.rewards[at]), False, self.time >= self.length, info


class Throttle(gym.Env):
    """A speed a earns a, and burns `idle` + a² of fuel. The best is the steady one at the limit."""

    length = 20
    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Box(0, 2, (1,))

    def __init__(self, idle=0.0, unit=1.0):
        self.idle, self.unit = idle, unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time, speed = self.time + 1, float(action[0])
        info = {"fuel": self.unit * (self.idle + speed**2), "speed": speed}
        return np.zeros(1, np.float32), speed, False, self.time >= self.length, info


class Hazard(Throttle):
    """Action 1 earns twice as much, and once in 400 steps it costs 400."""

    action_space = spaces.Discrete(2)

    def step(self, action):
        self.time += 1
        cost = 400.0 * (self.np_random.random() < action / 400)
        return (
            np.zeros(1, np.float32),
            1.0 + action,
            False,
            self.time >= self.length,
            {"cost": cost},
        )
