"""Wild rewards do not spoil training, and rare ones that are real are still found."""

import numpy as np
import pytest
from support.hard_envs import BadRewards, Jackpot, Steering

import rayopt
from rayopt.rl import outliers
from rayopt.rl.policies.scaling import Moments

rng = np.random.default_rng(0)
TAILS = {
    "normal": (rng.normal(size=8000), False),
    "exponential": (rng.exponential(size=8000), False),
    "a rare prize": (600.0 * (rng.random(8000) < 0.005) + rng.normal(size=8000), False),
    "Cauchy": (rng.standard_cauchy(size=8000), True),
}


@pytest.mark.parametrize("name", TAILS)
def test_only_a_power_law_is_cut_into(name):
    rewards, heavy = TAILS[name]
    assert outliers.power_law(rewards, np.zeros(len(rewards), bool)) == heavy
    kept = outliers.clipped(rewards, rewards > np.inf, outliers.reward_bounds(rewards, heavy))
    assert np.mean(kept != rewards) == pytest.approx(0.03 * heavy, abs=1e-3)


def test_a_prize_at_the_end_is_no_tail_of_the_other_rewards():
    # A cost that is mostly at its limit, as that of a clipped action is.
    rewards, final = -0.1 * np.minimum(TAILS["normal"][0] + 2.2, 1) ** 2, np.arange(8000) < 20
    rewards[final] = 100
    assert outliers.power_law(rewards, final & False)
    assert not outliers.power_law(rewards, final)
    assert outliers.power_law(TAILS["Cauchy"][0], final | True)


def test_a_lone_large_reward_is_believed_only_at_an_episodes_end():
    rewards = np.append(TAILS["normal"][0], 500)
    bounds, last = outliers.reward_bounds(rewards, False), rewards == 500
    assert outliers.wild(rewards, last, bounds) is None
    assert outliers.wild(rewards, last & False, bounds) == 500
    assert outliers.clipped(rewards, last & False, bounds).max() < 10


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"every": 5000, "size": 1e8}, {"degrees": 1.2}], ids=str)
def test_a_policy_is_learnt_through_bad_rewards_with_a_finding(fault):
    def env():
        return BadRewards(Steering(), **fault)

    with pytest.warns(rayopt.FindingWarning, match="heavy tails"):
        result = rayopt.train(env, max_work=120_000, hidden=(8,), shards=0)
    left, right = result.policy(np.float32([[-0.7], [0.7]]))[:, 0]
    assert left > 0.3 > -0.3 > right
    assert result.history["return"].min() > -500


@pytest.mark.slow
def test_an_arm_that_pays_600_once_in_200_pulls_is_found():
    policy = rayopt.train(Jackpot, max_work=60_000, hidden=(), shards=0).policy
    assert policy(np.zeros(1, np.float32)) == 1


def test_a_few_outliers_that_come_together_move_neither_the_scaling_nor_known_bounds():
    values = np.random.default_rng(0).normal(size=1024)
    usual, values[:4] = outliers.reward_bounds(values, False), 1e12
    assert Moments.start(1).including(values[:, None]).variance[0] < 5
    bounds = outliers.at_most_doubled(outliers.reward_bounds(values, False), usual)
    assert np.ptp(bounds, axis=1) == pytest.approx(2 * np.ptp(usual, axis=1))


def test_the_gradient_keeps_a_rare_prize_and_loses_only_an_absurd_reward():
    rewards, bounds = np.array([0.5, 600, 1e8, -1e8]), np.array([[-2.0, 2], [-2000, 2000]])
    kept = outliers.without_absurd(rewards, np.zeros(4, dtype=bool), bounds)
    assert kept.tolist() == [0.5, 600, 2, -2]
