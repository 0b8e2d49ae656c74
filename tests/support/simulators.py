"""Envs with the habits of people's own simulators. Shards import this, so it stays light."""

import os
import random
import uuid
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import rayopt


def train(env, shards=0, **options):
    defaults = {"steps": 20, "batch_steps": 200, "blocks": 2}
    defaults |= {} if options.get("start_from") else {"hidden": (8,)}
    return rayopt.train(env, shards=shards, **defaults | options)


def codes(result):
    return [finding.code for finding in result.findings]


def plain_score(env, policy, episodes=100):
    """The mean return in the loop that anyone would write."""
    total = 0.0
    for episode in range(episodes):
        (observation, _), ended = env.reset(seed=episode), False
        getattr(policy, "reset", lambda: None)()
        while not ended:
            observation, reward, *flags, _ = env.step(policy(observation))
            total, ended = total + reward, any(flags)
    return total / episodes


class Sign(gym.Env):
    """Five times: say whether the first entry is positive. Guessing scores 2.5."""

    observation_space = spaces.Box(-1, 1, (2,))
    action_space = spaces.Discrete(2)
    length = 5

    def draw(self):
        return self.np_random.uniform(-1, 1, 2)

    def look(self):
        self.seen = np.float32(self.draw())
        return self.seen

    def pay(self, action):
        return float((self.seen[0] > 0) == action)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.look(), {}

    def step(self, action):
        self.time += 1
        reward = self.pay(action)
        return self.look(), reward, self.time == self.length, False, {}


class OldSeeds(Sign):
    def reset(self, *, seed=None, options=None):
        self.rng = np.random.RandomState(seed)
        np.random.seed(seed)
        return super().reset()

    def draw(self):
        return self.rng.uniform(-1, 1), np.random.uniform(-1, 1)


class GlobalChance(Sign):
    def draw(self):
        return random.uniform(-1, 1), np.random.uniform(-1, 1)


class OwnChance(Sign):
    def __init__(self):
        self.rng, self.observation_space = np.random.default_rng(), spaces.Box(-1, 1, (2,))

    def draw(self):
        return self.rng.uniform(-1, 1), self.observation_space.sample()[0]


class ForgetsItsSeed(Sign):
    def reset(self, *, seed=None, options=None):
        return super().reset()


class RandomLayout(Sign):
    def __init__(self):
        self.layout = random.random()

    def draw(self):
        return self.np_random.uniform(-1, 1), self.layout


class Entropy(Sign):
    def draw(self):
        return np.frombuffer(os.urandom(2), np.int8) / 128


class Walker(Sign):
    """Each episode is the next of 100 rows, and pays that row's number."""

    length, row = 1, -1

    def reset(self, *, seed=None, options=None):
        self.row = (self.row + 1) % 100
        return super().reset(seed=seed)

    def pay(self, action):
        return self.row


WORLD = {}


class InItsModule(Sign):
    def look(self):
        WORLD["seen"] = super().look()
        return WORLD["seen"]

    def pay(self, action):
        return float((WORLD["seen"][0] > 0) == action)


class FromFile(Sign):
    def __init__(self):
        self.price = float(Path("prices.txt").read_text())

    def pay(self, action):
        return self.price * super().pay(action)


class FromEnvironment(Sign):
    def pay(self, action):
        return float(os.environ.get("SIGN_PRICE", 1)) * super().pay(action)


BONUS = 0


class Levels(Sign):
    level = 1

    def pay(self, action):
        return self.level + BONUS + super().pay(action) / 100


class Licensed(Sign):
    """It holds a file from its making to its closing."""

    def __init__(self, folder, most=None):
        if most and len(list(Path(folder).glob(f"{os.getpid()}-*"))) >= most:
            raise RuntimeError("no licence is free")
        self.licence = Path(folder, f"{os.getpid()}-{uuid.uuid4()}")
        self.licence.touch()

    def step(self, action):
        assert self.licence.exists(), "stepped after close"
        if (self.licence.parent.parent / "broken").exists():
            raise OSError("the simulator broke")
        return super().step(action)

    def close(self):
        self.licence.unlink()


class TinyUnits(Sign):
    observation_space = spaces.Box(-1, 1, (3,))

    def draw(self):
        return self.np_random.uniform(-1, 1, 3) * [1e-4, 1, 1]


class Long(Sign):
    length = 1500

    def look(self):
        return np.zeros(2, np.float32)

    def pay(self, action):
        return 1.0


class Offset(Sign):
    """The answer turns on a small difference from 100, so the scaling matters."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,))

    def __init__(self, length=5):
        self.length = length

    def draw(self):
        return 100 + super().draw()

    def pay(self, action):
        return float((self.seen[0] > 100) == action)


class Succeeds(Sign):
    length = 1

    def step(self, action):
        observation, reward, *flags, _ = super().step(action)
        return observation, reward, *flags, {"is_success": reward == 1}


class Alternate(Sign):
    """It pays for a change of action and shows nothing, so only a random policy earns."""

    length, last = 20, None

    def draw(self):
        return 0, 0

    def pay(self, action):
        changed, self.last = self.time > 1 and action != self.last, action
        return float(changed)


class Auction(Sign):
    """A higher action pays more, and a random half of them are legal."""

    action_space = spaces.Discrete(6)

    def __init__(self, place):
        self.place = place
        if place == "method":
            self.action_masks = self._legal
        if place == "observation":
            parts = {"seen": Sign.observation_space, "action_mask": spaces.MultiBinary(6)}
            self.observation_space = spaces.Dict(parts)

    def _legal(self):
        return self.legal.tolist()

    def look(self):
        self.legal, seen = self.np_random.permutation(6) < 3, super().look()
        mask = self.legal.astype(np.int8)
        return {"seen": seen, "action_mask": mask} if self.place == "observation" else seen

    def pay(self, action):
        assert self.legal[action], "an illegal action"
        return float(action == np.flatnonzero(self.legal)[-1])

    def _told(self, answer):
        return *answer[:-1], {"action_mask": np.int8(self.legal)} if self.place == "info" else {}

    def reset(self, *, seed=None, options=None):
        return self._told(super().reset(seed=seed))

    def step(self, action):
        return self._told(super().step(action))


class Aim(Sign):
    """One shot at 0.5. Not moving scores -0.5, and so does the nearer end of the Box."""

    length, action_space = 1, spaces.Box(-1, 1, (1,))

    def draw(self):
        return 0, 0

    def pay(self, action):
        return -abs(float(action[0]) - 0.5)


class Levers(Sign):
    """A Dict of actions, each of which should follow the sign. One switch is always held on."""

    length = 1
    action_space = spaces.Dict(
        gear=spaces.Discrete(3, start=-1),
        rest=spaces.Tuple([spaces.Box(0, 4, (1,)), spaces.MultiBinary(2)]),
    )

    def action_masks(self):
        return {"gear": [1, 0, 1], "rest": (None, [[1, 1], [0, 1]])}

    def pay(self, action):
        gear, (push, switches), up = action["gear"], action["rest"], self.seen[0] > 0
        assert self.action_space.contains(action), action
        assert (gear != 0, switches[1]) == (True, 1), "an illegal action"
        return (gear == 2 * up - 1) + 1 - abs(push[0] - 4 * up) / 4 + (switches[0] == up)


class OldGym:
    """No base class, `seed` apart from `reset`, and four values from `step`."""

    observation_space, action_space = Sign.observation_space, Sign.action_space

    def seed(self, seed):
        self.inner = Sign()
        self.inner.reset(seed=seed)

    def reset(self):
        return self.inner.reset()[0]

    def step(self, action):
        observation, reward, done, _, info = self.inner.step(action)
        return observation, reward, done, info


class Returns(Sign):
    """From step `after` of its life on, what it returns goes through `change`."""

    def __init__(self, change, after=0):
        self.change, self.left = change, after

    def step(self, action):
        self.left -= 1
        answer = super().step(action)
        return answer if self.left >= 0 else self.change(*answer)
