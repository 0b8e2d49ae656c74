"""Confirming a target on fresh episodes, whose returns have a known mean."""

import gymnasium as gym
import numpy as np
import pytest

import rayopt


class Lottery(gym.Env):
    """Whatever is done, a return has the mean 0 and the deviation 1."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = 100
        return 0, {}

    def step(self, action):
        self.left -= 1
        return 0, self.np_random.normal() / 10, False, not self.left, {}


def train(target):
    options = {"max_work": 60_000, "batch_steps": 4096, "hidden": 2, "eval_episodes": 1}
    return rayopt.train(Lottery, target_return=target, shards=0, **options)


@pytest.mark.slow
def test_a_plain_lead_is_confirmed_early_and_none_never():
    plain, none = train(-3), train(0.1)
    assert (plain.status, none.status) == ("target", "max_work")
    assert plain.cost.work < 20_000
    # A hopeless confirmation is given up, and leaves the allowance to further checks.
    assert np.isfinite(none.history["score"]).sum() >= 5
