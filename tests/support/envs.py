"""Small Gymnasium envs, and a tabular MDP whose gradient is known exactly."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import rayopt


class Toy(gym.Env):
    """Any spaces and any reward. It refuses an action outside its space, and counts its steps."""

    steps = 0

    def __init__(self, observations=None, actions=None, reward=None, length=lambda rng: np.inf):
        self.observation_space = observations or spaces.Box(-1, 1, (2,))
        self.action_space = actions or spaces.Discrete(2)
        self._reward, self._length = reward or (lambda observation, action: 1.0), length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._left = self._length(self.np_random)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self._observation = self.observation_space.sample()
        return self._observation, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        assert self._left > 0, "stepped after the end"
        Toy.steps += 1
        self._left -= 1
        reward = self._reward(self._observation, action)
        return self._observation, reward, self._left == 0, False, {}


_rng = np.random.default_rng(5)
#: Three states and two actions. A move to the fourth state ends the episode.
MOVES = _rng.dirichlet([1, 1, 1, 0.15], size=(3, 2))
REWARDS = _rng.uniform(-0.5, 1, size=(3, 2))
LIMITS = MOVES.cumsum(axis=2)
DISCOUNT = 0.8


def _step(state, action, u):
    here, limits = int(state[0]), LIMITS[int(state[0]), action]
    there = int(u[0] > limits[0]) + int(u[0] > limits[1]) + int(u[0] > limits[2])
    return (there,), REWARDS[here, action], there == 3


TABULAR = rayopt.Dynamics(
    lambda u: (0.0,),
    _step,
    lambda state: (float(state[0] == 0), float(state[0] == 1), float(state[0] == 2)),
    action_space=spaces.Discrete(2),
)
TABULAR_X = np.array([0.5, -0.3, 0.8, -0.4, 0.6, 0.1, 0.2, -0.1])


def tabular_oracle(**options):
    return rayopt.PolicyGradient(TABULAR, discount=DISCOUNT, hidden=(), **options)


def exact_gradient(x, eta):
    """Of minus the expected discounted return of η steps, by dynamic programming and autograd."""
    import torch  # here, since every shard that plays one of these envs imports this module

    x = torch.tensor(x, requires_grad=True)
    policy = (x[:6].view(2, 3).T + x[6:]).softmax(dim=1)
    values = torch.zeros(3, dtype=torch.float64)
    for _ in range(eta):
        values = (
            policy * (torch.tensor(REWARDS) + DISCOUNT * torch.tensor(MOVES[..., :3]) @ values)
        ).sum(dim=1)
    return torch.autograd.grad(-values[0], x)[0].numpy()


class Point(gym.Env):
    """A point to steer to 0 in 60 steps. With `flaky`, its server now and then names its key."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, gain=1, key=None, flaky=0):
        self.gain, self.key, self.flaky = gain, key, flaky

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time = self.np_random.uniform(-1, 1), 0
        return np.float32([self.place]), {}

    def step(self, action):
        if self.np_random.random() < self.flaky:
            raise ConnectionError(f"the server refused {self.key}")
        self.place, self.time = self.place + 0.1 * action[0], self.time + 1
        return np.float32([self.place]), -self.gain * abs(self.place), False, self.time == 60, {}


class Negated(gym.ObservationWrapper):
    def observation(self, observation):
        return -observation
