"""Scoring controllers, and the gain of one side over another."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from store import Store, store_rule
from support.plants import Reactor, play, reactor_pid, reactor_tuned

import rayopt
from rayopt.rl.evaluation import Evaluation


def test_both_sides_play_the_same_seeds_as_a_plain_loop_would(tmp_path):
    def thrifty(observation):
        return store_rule(observation, 15, 40)

    path = tmp_path / "steps.csv"
    score = rayopt.evaluate(thrifty, env=Store, against=store_rule, episodes=20, trajectories=path)
    steps = pd.read_csv(path)
    seeds = steps[steps["baseline"] == 0].groupby("episode")["seed"].first()
    ours, theirs = (
        np.array([play(Store(), rule, 1, s) for s in seeds]) for rule in (thrifty, store_rule)
    )
    assert score.gains == pytest.approx(ours[:, 0] - theirs[:, 0])
    assert score.win_rate == np.mean(ours[:, 0] > theirs[:, 0])
    assert (score.worst, score.baseline.worst) == pytest.approx(
        (ours[:, 0].min(), theirs[:, 0].min())
    )
    costs = score.info["cost"], score.baseline.info["cost"]
    assert costs == pytest.approx((ours[:, 1].mean(), theirs[:, 1].mean()))
    assert steps.groupby("baseline")["cost"].sum().tolist() == pytest.approx(20 * np.array(costs))


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng: rng.lognormal(0, 1.25, 100), np.exp(1.25**2 / 2)),
        (lambda rng: rng.normal(size=100) - 50 * (rng.random(100) < 0.05), -2.5),
        (lambda rng: -rng.exponential(size=15), -1),
    ],
)
def test_the_interval_covers_a_known_gain_under_skew(draw, mean):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        zeros = 0 * (gains := draw(rng))
        low, high = Evaluation(gains, zeros, 1, baseline=Evaluation(zeros, zeros, 1)).gain_interval
        covered.append(low <= mean <= high)
    assert 0.92 < np.mean(covered) < 0.99


def test_a_controller_with_a_state_has_it_to_itself_in_each_lane():
    class Alternating:
        def reset(self):
            self.turn = 0

        def __call__(self, observation):
            self.turn += 1
            return 10 * (self.turn % 2)

    lanes = rayopt.evaluate(
        Alternating, env=lambda: gym.vector.SyncVectorEnv([Store] * 4), episodes=8
    )
    alone = rayopt.evaluate(Alternating(), env=Store, episodes=8)
    assert [lanes.mean, alone.mean] == pytest.approx(
        [play(Store(), Alternating(), 40)[0]] * 2, rel=0.15
    )


def test_the_command_compares_a_folder_and_a_controller_on_a_changed_plant(cli):
    rayopt.train(Reactor, steps=0, shards=0, out="run")
    command = "evaluate", "support.plants:reactor_tuned", "--against", "run", "--episodes", 5
    printed = cli(*command, "--horizon", 30)
    assert "it won 100% of the episodes" in printed
    assert "worst twentieth" in printed
    found = json.loads(cli(*command, "--json", "--wrapper", "gymnasium.wrappers:ClipAction"))
    assert found["mean"] == rayopt.evaluate(reactor_tuned, env=Reactor, episodes=5).mean
    assert "name one with env=" in cli("evaluate", "support.plants:reactor_pid", code=2)
    assert "ends in .csv" in cli("evaluate", "run", "--trajectories", "steps.txt", code=2)
    assert "part of the run" in cli("evaluate", "run", "--trajectories", "run/history.csv", code=2)
    with pytest.raises(rayopt.SettingsError, match="no baseline"):
        _ = rayopt.evaluate(reactor_pid, env=Reactor, episodes=1).gain
