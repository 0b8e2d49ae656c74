"""Rewards count as the env gives them, unless the user states their range."""

import re
from functools import partial

import numpy as np
import pytest
from support.hard_envs import BadRewards, Steering
from support.simulators import codes
from support.unsteady import clean_score

import rayopt

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
FAULTS = pytest.mark.parametrize("fault", [{"every": 3000, "size": 1e8}, {"degrees": 1.2}], ids=str)


def glitchy(**fault):
    return BadRewards(Steering(), **fault)


def train(env, **options):
    return rayopt.train(env, **{"hidden": (8,), "shards": 0} | options)


@FAULTS
def test_a_finding_names_the_rewards_that_make_up_the_variance_and_the_flag(fault):
    result = train(partial(glitchy, **fault), steps=3)
    (found,) = result.findings
    assert (found.code, "--reward-range" in found.remedy) == ("heavy_tails", True)
    reward, step, seed = re.search(r"as (\S+) at step (\d+) .*?seed=(\d+)", found.message).groups()
    env = glitchy(**fault)
    env.reset(seed=int(seed))
    rewards = [env.step(np.zeros(1))[1] for _ in range(int(step))]
    assert rewards[-1] == pytest.approx(float(reward), rel=0.01)
    if "every" in fault:  # the history leaves none out
        assert np.abs(result.history["reward"]).max() > 1e3


@pytest.mark.slow
@FAULTS
def test_with_a_range_a_policy_is_learnt_through_them_and_they_are_counted(fault, tmp_path):
    env = partial(glitchy, **fault)
    result = train(env, max_work=30_000, reward_range=(-5, 3), out=tmp_path)
    assert clean_score(result.policy) > -8  # from -25
    assert codes(result) == ["rewards_clipped"]
    assert f"{result.history['clipped'].sum():,.0f} of the" in result.findings[0].message
    assert np.abs(rayopt.evaluate(tmp_path, env=env).returns).max() < 250


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["actor-critic", "reinforce"])
def test_the_range_holds_for_each_learner_on_compiled_dynamics_too(learner, cli):
    flags = ["--reward-range", -2, -1, "--horizon", 20, "--eta", 20, "--steps", 1, "--shards", 0]
    printed = cli("train", "Pendulum-v1", "--learner", learner, *flags, "--out", "run")
    result = rayopt.load_result("run")
    assert "were clipped to -2 to -1" in printed
    assert 20 <= result.objective <= 40
    assert 20 <= -rayopt.evaluate("run", episodes=5).mean <= 40
    assert -40 <= result.history["return"][0] <= -20


@pytest.mark.parametrize("given", [(0, 0), (1, -1), 5, "12", (0, np.nan), (1, 2, 3)], ids=str)
def test_a_range_that_is_none_is_refused(given):
    with pytest.raises(rayopt.SettingsError, match="reward_range must be two numbers"):
        train(Steering, reward_range=given)


def test_a_resume_says_when_the_rewards_have_changed(tmp_path):
    class Scaled(Steering):
        factor = 1

        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, self.factor * reward, *rest

    options = {"batch_steps": 100, "out": tmp_path, "resume": True}
    train(Scaled, steps=1, **options)
    assert codes(train(Scaled, steps=2, **options)) == []
    Scaled.factor = -100
    assert codes(train(Scaled, steps=3, **options)) == ["env_changed"]
