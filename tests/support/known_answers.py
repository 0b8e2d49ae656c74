"""Small problems whose best policy is known exactly. Benchmarks use them too.

Each has `score(policy)`, with no sampling: 1 for the best policy, and 0 for an idle or random one.
"""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Problem(gym.Env):
    """It keeps the time, and truncates itself without stating a limit."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Discrete(2)
    length = np.inf
    #: The work that it gets.
    budget = 100_000

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        self.start()
        return np.float32(self.look()), {}

    def start(self):
        pass

    def step(self, action):
        reward, terminated = self.act(action)
        self.time += 1
        return np.float32(self.look()), float(reward), terminated, self.time >= self.length, {}


class Maze(Problem):
    """Random links and rewards, in any units. With `exits`, the last state ends the episode."""

    length, states, actions = 40, 8, 3

    def __init__(self, seed=0, unit=1.0, offset=0.0, exits=False):
        rng, shape = np.random.default_rng(seed), (self.states, self.actions)
        self.links = rng.integers(self.states, size=(*shape, 2))
        self.odds, self.pay = rng.uniform(size=shape), unit * (rng.normal(size=shape) + offset)
        self.goes_on = np.arange(self.states) < self.states - exits
        self.observation_space = spaces.Box(0, 1, (self.states + 1,))
        self.action_space = spaces.Discrete(self.actions)

    def start(self):
        self.state = 0

    def look(self):
        return self.seen(self.time)[self.state]

    def seen(self, time):
        return np.c_[np.eye(self.states), np.full(self.states, time / self.length)]

    def act(self, action):
        here = self.state, action
        self.state = self.links[here][int(self.np_random.random() > self.odds[here])]
        return self.pay[here], not self.goes_on[self.state]

    def value(self, pick):
        values = np.zeros(self.states)
        for time in reversed(range(self.length)):
            first, second = np.moveaxis((values * self.goes_on)[self.links], 2, 0)
            values = pick(self.pay + self.odds * first + (1 - self.odds) * second, time)
        return values[0]

    def score(self, policy):
        own = self.value(lambda q, time: q[range(self.states), policy(self.seen(time))])
        best, random = (self.value(lambda q, _, f=f: f(q, axis=1)) for f in (np.max, np.mean))
        return (own - random) / (best - random)


class Corridor(Problem):
    """Three steps to the right pay 1. Three to the left end in a truncation, or in a crash."""

    length, budget = 30, 30_000

    def __init__(self, crashes=False):
        self.crashes = crashes

    def start(self):
        self.place = 0

    def look(self):
        return [self.place]

    def act(self, action):
        self.place += 2 * action - 1
        if self.place == -3 and self.crashes:
            raise FloatingPointError("off the map")
        self.time = self.length if self.place == -3 else self.time
        return self.place == 3, bool(self.place == 3)

    def score(self, policy):
        return float(policy(np.float32([[0], [1], [2]])).all())


class Gamble(Problem):
    """Action 0 pays 1. Action 1 pays `usual`, or `rare` once in so many steps."""

    length, budget = 20, 200_000

    def __init__(self, usual=2.0, rare=-10_000.0, every=2000, ends=False):
        self.usual, self.rare, self.every, self.ends = usual, rare, every, ends

    def look(self):
        return [self.time / self.length]

    def act(self, action):
        if action and self.np_random.random() * self.every < 1:
            return self.rare, self.ends
        return self.usual if action else 1, False

    def score(self, policy):
        best = self.usual + (self.rare - self.usual) / self.every > 1
        return float(np.mean(policy(np.arange(self.length)[:, None] / self.length) == best))


class LatePrize(Problem):
    """The first action takes 1 now, or a prize at the end. Every step has a wage."""

    observation_space, budget = spaces.Box(-1, 1, (2,)), 150_000

    def __init__(self, prize=5.0, length=300, wage=0.01):
        self.prize, self.length, self.wage = prize, length, wage

    def start(self):
        self.choice = 0

    def look(self):
        return [self.choice, self.time / self.length]

    def act(self, action):
        self.choice, last = self.choice or 2 * action - 1, self.time + 1 == self.length
        paid = self.prize * last if self.choice > 0 else not self.time
        return self.wage + paid, last

    def score(self, policy):
        return float(policy(np.zeros(2)) == (self.prize > 1))


class SharedPrize(LatePrize):
    """The same, where the first action is the share that waits."""

    action_space = spaces.Box(0, 1, (1,))

    def act(self, action):
        self.choice = self.choice if self.time else float(action[0])
        last = self.time + 1 == self.length
        return (not self.time) * (1 - self.choice) + last * self.prize * self.choice, last

    def look(self):
        return [self.choice if self.time else -1, self.time / self.length]

    def score(self, policy):
        return 2 * float(policy(np.array([-1.0, 0.0]))[0]) - 1


class Savings(Problem):
    """Putting a by costs a², and each unit is paid out twice at the end. So a = 1 is best."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-2, 2, (1,))
    budget = 200_000

    def __init__(self, length=300):
        self.length = length

    def start(self):
        self.saved = 0.0

    def look(self):
        return [self.saved / self.length, self.time / self.length]

    def act(self, action):
        self.saved += (amount := float(action[0]))
        last = self.time + 1 == self.length
        return 2 * self.saved * last - amount**2, last

    def score(self, policy):
        return play(self, policy) / self.length


class Harvest(Problem):
    """Plant, or reap all that grows. The time limit is in view, so planting stops half-way."""

    observation_space, length = spaces.Box(0, 16, (2,)), 15

    def start(self):
        self.plants = 1

    def look(self):
        return [self.plants, self.time]

    def act(self, action):
        self.plants += action
        return self.plants * (not action), False

    def score(self, policy):
        return play(self, policy) / ((self.length + 1) / 2) ** 2


class Toll(Problem):
    """Each step costs 1, and leaving costs 10. So it is best to leave at once."""

    length, budget, action_space = 50, 60_000, spaces.Discrete(4)

    def look(self):
        return [self.time]

    def act(self, action):
        return (-1, False) if action else (-10, True)

    def score(self, policy):
        return (play(self, policy) + self.length) / (self.length - 10)


class Shortcut(Problem):
    """Action 1 saves half of a step's cost, but now and then its reward is NaN."""

    length, budget = 20, 50_000

    def __init__(self, rate=0.02):
        self.rate = rate

    def look(self):
        return [self.time]

    def act(self, action):
        return np.nan if action and self.np_random.random() < self.rate else action / 2 - 1, False

    def score(self, policy):
        return float(np.mean(policy(np.arange(self.length)[:, None]) == 0))


class Regulator(Problem):
    """x′ = Ax + Bu at a cost of x² + u² / 10. The Box may be far wider than any useful action."""

    def __init__(self, states=2, box=3.0, length=50, copies=1):
        self.length, self.action_space = length, spaces.Box(-box, box, (copies,))
        self.observation_space = spaces.Box(-np.inf, np.inf, (states * copies,))
        one = np.eye(states) + 0.1 * np.eye(states, k=1), 0.1 * np.eye(states)[:, -1:]
        self.a, self.b = (np.kron(np.eye(copies), part) for part in one)

    def start(self):
        self.x = self.np_random.uniform(-1, 1, len(self.a))

    def look(self):
        return self.x

    def act(self, action):
        self.x = self.a @ self.x + self.b @ action
        return -self.x @ self.x - action @ action / 10, False

    def score(self, policy):
        """By Riccati's recursion, on fixed starts."""
        starts, cost = np.random.default_rng(0).uniform(-1, 1, (200, len(self.a))), 0 * self.a
        for _ in range(self.length):
            later = cost + np.eye(len(self.a))
            pull = self.b.T @ later @ self.a
            effort = np.eye(len(pull)) / 10 + self.b.T @ later @ self.b
            cost = self.a.T @ later @ self.a - pull.T @ np.linalg.solve(effort, pull)

        def total(rule):
            x, found = starts, 0.0
            for _ in range(self.length):
                x = x @ self.a.T + (u := rule(x)) @ self.b.T
                found += np.sum(x**2) + np.sum(u**2) / 10
            return found

        best, idle = np.sum(starts @ cost * starts), total(lambda x: 0 * x @ self.b)
        return (idle - total(policy)) / (idle - best)


class Motor(Problem):
    """A current must follow its reference for ever. Going beyond 1 ends that, for a fine of 10.

    A random policy does best to take the fine at once, and a good one loses 2 in 500 steps.
    """

    observation_space, action_space = spaces.Box(-2, 2, (2,)), spaces.Box(-1, 1, (1,))

    def start(self):
        self.current, self.wanted = 0.0, self.np_random.uniform(-0.6, 0.6)

    def look(self):
        return [self.current, self.wanted]

    def act(self, action):
        self.current += 0.5 * float(action[0]) - 0.02 * self.current
        self.wanted = min(max(self.wanted + 0.01 * self.np_random.normal(), -0.8), 0.8)
        broken = abs(self.current) > 1
        return -10 if broken else -abs(self.current - self.wanted) / 2, broken

    def score(self, policy):
        return (np.mean([play(self, policy, seed, 500) for seed in range(5)]) + 10) / 8


class Tides(Problem):
    """It never ends. An action should cancel a drift, and its sign turns every so many steps."""

    observation_space, action_space = spaces.Box(-2, 2, (2,)), spaces.Box(-1, 1, (1,))
    budget = 400_000

    def __init__(self, period=3000):
        self.period = period

    def start(self):
        self.x = self.np_random.uniform(-1, 1)

    def look(self):
        return [self.x, 1 - 2 * (self.time // self.period % 2)]

    def act(self, action):
        moved = self.x + 0.1 * self.look()[1] * float(action[0]) + 0.01 * self.np_random.normal()
        self.x = min(max(moved, -2), 2)
        return -abs(self.x), False

    def score(self, policy):
        return 1 + play(self, policy, steps=2 * self.period) / (2 * self.period)


def play(env, policy, seed=0, steps=np.inf):
    """The return of one episode, in a plain loop."""
    (observation, _), total, over = env.reset(seed=seed), 0.0, False
    while not over and env.time < steps:
        observation, reward, *ends, _ = env.step(policy(observation))
        total, over = total + reward, any(ends)
    return total


#: By name, a class and its arguments.
PROBLEMS = {
    "maze": (Maze, {"seed": 1, "unit": 1e3, "offset": 5}),
    "maze with exits": (Maze, {"seed": 2, "unit": 1e-3, "offset": -1, "exits": True}),
    "corridor": (Corridor, {}),
    "corridor with a crash": (Corridor, {"crashes": True}),
    "rare fine": (Gamble, {}),
    "rare fatal fine": (Gamble, {"rare": -2000, "every": 500, "ends": True}),
    "rare fine worth risking": (Gamble, {"rare": -300, "every": 1000}),
    "rare prize": (Gamble, {"usual": 0, "rare": 2000, "every": 500}),
    "late prize": (LatePrize, {}),
    "narrow late prize": (LatePrize, {"prize": 1.3, "length": 150}),
    "distant prize": (LatePrize, {"prize": 2.2, "length": 400}),
    "distant prize in a box": (SharedPrize, {"prize": 2.5, "length": 400}),
    "late prize not worth it": (LatePrize, {"prize": 0.6, "length": 100}),
    "savings": (Savings, {}),
    "harvest": (Harvest, {}),
    "toll": (Toll, {}),
    "shortcut": (Shortcut, {}),
    "regulator": (Regulator, {}),
    "regulator in a wide box": (Regulator, {"states": 1, "box": 100.0, "length": 100}),
    "16 regulators": (Regulator, {"copies": 16}),
    "motor": (Motor, {}),
    "tides": (Tides, {}),
}
