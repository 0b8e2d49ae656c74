"""Confirming a target, and choosing a policy, on episodes whose returns have a known mean."""

import gymnasium as gym
import numpy as np
import pytest
from support.hard_envs import Steering
from support.known_answers import Gamble, Problem

import rayopt
from rayopt.rl.evidence import RecentReturns

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")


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
    assert plain.cost.work < 30_000
    # A hopeless confirmation is given up, and leaves the allowance to further checks.
    assert np.isfinite(none.history["score"]).sum() >= 5


class Slips(Problem):
    """Whatever is done, 19 episodes in 20 earn 50, and the other ends at once."""

    length = 50

    def look(self):
        return [0]

    def act(self, action):
        return 1, not self.time and self.np_random.random() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("env", "unmet"),
    [(lambda: Gamble(rare=-1000, every=200), 25), (Slips, 49)],
    ids=["fine", "slip"],
)
def test_a_target_that_most_episodes_reach_and_no_policy_does_is_never_met(env, unmet, seed):
    options = {"max_work": 40_000, "hidden": (), "step_size": 1e-4, "seed": seed, "shards": 0}
    result = rayopt.train(env, target_return=unmet, **options)
    assert (result.status, result.target_met) == ("max_work", False)


def test_a_few_episodes_do_not_rule_out_what_training_has_seen_and_many_do():
    recent = RecentReturns.none().including(np.r_[np.full(98, 40.0), -960, -960], 1, 0)
    assert recent.missed(40, 30, 3) == pytest.approx(1000 * 2 / 100)
    assert recent.missed(40, 200, 3) == pytest.approx(1000 / 100)
    assert recent.missed(40, 400, 3) == recent.missed(-960, 30, 3) == 0
    assert recent.including(np.zeros(0), 2, 1).missed(40, 30, 3) == 0


@pytest.mark.slow
def test_each_new_target_and_each_new_stage_is_checked_afresh(cli):
    flags = ["train", "support.hard_envs:Steering", "--hidden", 8, "--max-work", 40_000]
    flags += ["--shards", 0, "--out", "run", "--resume", "--target-return"]
    assert "-30 was reached" in cli(*flags, -30)
    first = rayopt.load_result("run").steps
    assert "-40 was reached" in cli(*flags, -40)
    assert rayopt.load_result("run").steps == first
    assert "-10 was reached" in cli(*flags, -10)
    assert "5 was not confirmed" in cli(*flags, 5)
    assert rayopt.load_result("run").status == "max_work"

    def curriculum(step):
        if step.status == "target" and not step.sampler.conditions:
            step.configure(pause=0)

    options = {"max_work": 40_000, "hidden": 8, "callback": curriculum, "shards": 0}
    result = rayopt.train(Steering, target_return=-30, **options)
    assert (result.status, np.nansum(result.history["target_met"])) == ("target", 2)
