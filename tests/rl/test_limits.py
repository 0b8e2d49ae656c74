"""Limits on costs, against linear programs and closed forms."""

import json
from functools import partial

import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from support.limited import Hazard, Throttle, TollMaze

import rayopt


@pytest.mark.slow
def test_it_comes_near_the_linear_programs_optimum():
    env = partial(TollMaze, 4, 2)
    result = rayopt.train(env, limits=env().limits, sampled=True, max_work=120_000, shards=0)
    score, shares = env().judge(result.policy, sampled=True)
    assert (result.status, score > 0.9) == ("max_work", True), score
    assert (shares < 1.01).all()


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_the_policy_in_use_meets_the_limit_and_the_price_is_the_slope_of_the_optimum(
    unit, tmp_path
):
    limits = {"fuel": 5 * unit, "speed": 1000}
    result = rayopt.train(
        Throttle, env_kwargs={"unit": unit}, limits=limits, max_work=70_000, shards=0, out=tmp_path
    )
    # The best return is √(20 × limit), at a speed of 0.5.
    assert 0.47 < result.policy([0.0])[0] <= 0.5
    assert result.limits["fuel"].price == pytest.approx(1 / unit, rel=0.3)
    assert result.limits["speed"].price == 0
    assert result.history["limit/fuel"][-1] == 5 * unit
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["limits"]["fuel"]["cost"] == pytest.approx(5 * unit, rel=0.12)
    assert not result.findings


@pytest.mark.slow
def test_the_off_policy_learner_keeps_to_a_limit():
    result = rayopt.train(
        Throttle, learner="off-policy", limits={"fuel": 5}, max_work=9000, shards=0
    )
    assert result.status == "max_work"
    assert 0.25 < result.policy([0.0])[0] <= 0.5


def test_a_rare_cost_counts_in_full_and_a_mixture_is_pointed_out():
    with pytest.warns(rayopt.FindingWarning, match="needs_chance.*--sampled"):
        result = rayopt.train(Hazard, limits={"cost": 5}, max_work=120_000, shards=0)
    assert result.policy([0.0]) == 0  # action 1 costs 20, though 19 episodes in 20 show nothing


def test_an_impossible_limit_is_reported_with_the_nearest_policy(cli):
    flags = "--env-arg", "idle=1", "--limit", "fuel=5", "--max-work", 30_000, "--shards", 0
    printed = cli("train", "support.limited:Throttle", *flags, "--out", "run")
    assert "infeasible: no policy was shown" in printed
    assert "limit_not_met" in printed
    assert rayopt.evaluate("run", episodes=2).info["fuel"] == pytest.approx(20, abs=0.5)
    assert "Does it keep to the limits?" in rayopt.report("run").read_text()
    assert "infeasible" in cli("resume", "run", "--shards", 0)


class Six(Throttle):
    def step(self, action):
        observation, reward, *ends, info = super().step(action)
        return observation, reward, info["fuel"], *ends, {}


class AtTheEnd(Throttle):
    length = 300

    def step(self, action):
        *answer, _ = super().step(action)
        return *answer, {"audit": {"fine": 3.0}} if answer[3] else {}


@pytest.mark.parametrize(
    ("env", "name", "steps"),
    [
        (Six, "cost", 20),
        (lambda: SyncVectorEnv([Throttle] * 4), "fuel", 20),
        (AtTheEnd, "audit/fine", 0),
    ],
)
def test_a_cost_is_found_wherever_an_env_gives_it(env, name, steps):
    result = rayopt.train(env, limits={name: 1000}, steps=1, shards=0)
    cost = steps * result.policy([0.0])[0] ** 2 or 3
    assert result.evaluation.costs[name] == pytest.approx(cost, rel=1e-5)


def test_a_cost_that_is_no_number_fails_its_episode():
    class Spoilt(Throttle):
        def step(self, action):
            *answer, info = super().step(action)
            return *answer, {"fuel": np.nan} if self.np_random.random() < 0.002 else info

    with pytest.warns(rayopt.FindingWarning, match=r"no finite info\['fuel'\]"):
        rayopt.train(Spoilt, limits={"fuel": 1000}, steps=1, shards=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"fule": 1}}, "limit on 'fule'.*had 'fuel', 'speed'"),
        ({"limits": {"fuel": "a lot"}}, "the limit on 'fuel' must be a finite number"),
        ({"limits": 5}, "limits must be numbers by name"),
        ({"limits": {"fuel": 1}, "learner": "reinforce"}, "--limit needs --learner"),
    ],
)
def test_bad_limits_are_refused_before_any_training(options, message, tmp_path):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.train(Throttle, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
