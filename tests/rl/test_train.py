"""What `train` hands over: the best policy, warm starts, success rates and drawn actions."""

import json
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import assert_same
from support import simulators as sims
from support.simulators import codes, plain_score, train

import rayopt

anywhere = pytest.mark.parametrize("shards", [0, 2])


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@anywhere
def test_a_score_that_peaks_and_falls_leaves_the_best_policy(shards, tmp_path):
    def step_size(k):
        return 0.02 if k < 20 else 1e4

    options = {"solver": "bsgd", "eta": 1, "learn_deviation": False, "step_size": step_size}
    result = rayopt.train(sims.Aim, steps=21, shards=shards, out=tmp_path, **options)
    assert plain_score(sims.Aim(), result.last_policy) <= -0.5
    for policy in (result.policy, rayopt.load_policy(tmp_path)):
        assert plain_score(sims.Aim(), policy) > -0.2


@pytest.mark.slow
def test_a_second_run_starts_as_the_first_ended(tmp_path):
    first, harder = train(sims.Offset, steps=60, out=tmp_path), partial(sims.Offset, length=20)
    rows = 100 + np.random.default_rng(0).uniform(-1, 1, (200, 2))
    oracle = rayopt.PolicyGradient(harder, start_from=tmp_path)
    for policy in (oracle.policy(oracle.x0), train(harder, steps=0, start_from=tmp_path).policy):
        np.testing.assert_array_equal(policy(rows), first.policy(rows))
    second = train(harder, steps=3, start_from=tmp_path)
    assert second.history["reward"].min() > 0.7  # 0.5 by chance
    assert second.evaluation.mean > 16
    with pytest.raises(rayopt.SettingsError, match=r"hidden=\(8,\)"):
        train(harder, start_from=tmp_path, hidden=(4,))
    with pytest.raises(rayopt.SettingsError, match="observations and actions"):
        train(sims.TinyUnits, start_from=tmp_path)


@pytest.mark.slow
def test_a_warm_start_resumes_and_takes_a_new_deviation(cli):
    flags = ["train", "Pendulum-v1", "--horizon", 20, "--batch-steps", 200, "--shards", 0]
    cli(*flags, "--steps", 2, "--hidden", 4, "--out", "first")
    flags += ["--start-from", "first", "--deviation", 0.1]
    cli(*flags, "--steps", 1, "--out", "broken")
    cli("resume", "broken", "--steps", 3, "--shards", 0)
    cli(*flags, "--steps", 3, "--out", "whole")
    assert_same(rayopt.load_result("broken"), rayopt.load_result("whole"))
    assert np.exp(rayopt.load_policy("whole").log_std) == pytest.approx([0.1], rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize(("shards", "paper"), [(0, False), (1, True), (2, False)])
def test_a_success_rate_is_in_the_history_the_summary_and_the_report(shards, paper, cli):
    flags = ["--solver", "bsgd", "--eta", 1] if paper else ["--batch-steps", 100]
    printed = cli(
        "train",
        "support.simulators:Succeeds",
        *flags,
        "--steps",
        3,
        "--shards",
        shards,
        "--out",
        "run",
    )
    result, scored = rayopt.load_result("run"), json.loads(Path("run/summary.json").read_text())
    np.testing.assert_allclose(result.history["success_rate"], result.history["return"])
    assert scored["evaluation"]["success_rate"] == scored["evaluation"]["mean"] == -result.objective
    assert scored["objective"] == result.objective
    assert f"success rate    {-result.objective:.0%}" in printed
    if not (shards or paper):
        assert f"success rate</dt><dd>{-result.objective:.0%}" in rayopt.report("run").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_drawn_actions_show_a_policy_that_needs_chance(cli):
    with pytest.warns(rayopt.FindingWarning, match="--sampled"):
        result = train("support.simulators:Alternate", out="run")
    assert (result.evaluation.mean, codes(result)) == (0, ["needs_chance"])
    assert json.loads(cli("evaluate", "run", "--sampled", "--json"))["mean"] > 7
    assert plain_score(sims.Alternate(), partial(result.policy, rng=np.random.default_rng(0))) > 7
    assert train(sims.Alternate, 1, steps=1, sampled=True, out="drawn").evaluation.mean > 7
    assert rayopt.evaluate("drawn", env=sims.Alternate).mean > 7
    assert rayopt.evaluate("drawn", env=sims.Alternate, sampled=False).mean < 2


def test_old_gym_spaces_and_time_limits_are_understood():
    class Discrete:
        n = 2

    class Old(sims.OldGym):
        action_space = Discrete()

        def step(self, action):
            *answer, done, _ = super().step(action)
            return *answer, done, {"TimeLimit.truncated": done}

    def wrapper(env):
        return gym.wrappers.TransformReward(env, lambda _: 2.0)

    oracle = rayopt.PolicyGradient(Old, wrappers=[wrapper])
    assert (oracle.source.action_space, oracle.evaluate(oracle.x0).mean) == (spaces.Discrete(2), 10)
