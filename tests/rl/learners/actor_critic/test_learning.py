"""`train`'s default learner, as a user meets it."""

import json
import shutil
from functools import partial
from itertools import count, pairwise
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from support import ROOT, assert_same
from support.envs import Toy

import rayopt
from rayopt.rl import problem
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.learners.actor_critic.solver import ActorCritic

SMALL = {"hidden": (8,), "batch_steps": 400, "envs": 8}


def train(env, shards=0, **options):
    return rayopt.train(env, shards=shards, **options)


def guessing(length=5):
    """The action should be the sign of the first entry of the observation."""
    return Toy(reward=lambda o, a: float((o[0] > 0) == a), length=lambda rng: length)


def test_a_run_with_no_budget_expects_to_be_long_when_it_weighs_ray():
    shares = []
    train(guessing, callback=lambda step: shares.append(step.sampler.progress) or step.index == 2)
    assert 0 < shares[0] < shares[1] < shares[2] < 0.05


def test_the_ledger_holds_every_step_that_the_env_took():
    Toy.steps = 0
    result = train(lambda: Toy(length=lambda rng: rng.integers(1, 30)), steps=6, **SMALL)
    cost, history = result.cost, result.history
    assert (cost.work + cost.evaluation + cost.setup, cost.lost) == (Toy.steps, 0)
    assert cost.eta_batch == history["batch_size"] @ history["eta"] == cost.work == 6 * 400


def in_units(observations, rewards):
    def make():
        env = gym.make("CartPole-v1", max_episode_steps=60)
        space = spaces.Box(-np.inf, np.inf, (4,))
        env = gym.wrappers.TransformObservation(env, lambda o: o * np.float32(observations), space)
        return gym.wrappers.TransformReward(env, lambda reward: reward * rewards)

    return make


@pytest.mark.slow
def test_other_units_give_the_same_learning():
    # Powers of two change no rounding, so even the bits agree.
    plain = train(in_units(1, 1), steps=14, **SMALL)
    for observations, rewards in [([2.0**-14, 1, 2.0**20, 4], 2.0**-40), (2.0**-30, 2.0**30)]:
        other = train(in_units(observations, rewards), steps=14, **SMALL)
        assert other.last_policy.x.tobytes() == plain.last_policy.x.tobytes()
        assert other.evaluation.mean == plain.evaluation.mean * rewards
    assert plain.history["return"][-3:].mean() > 1.3 * plain.history["return"][0]


@pytest.mark.slow
@pytest.mark.parametrize("bound", [0.003, 0.5])
def test_every_step_is_held_to_its_true_kl_divergence(bound):
    steps = []

    def callback(step):
        steps.append(step.sampler.oracle.policy(step.x))

    def distribution(policy, rows):
        logits = policy.network(policy.architecture.scaled(rows))
        return torch.distributions.Categorical(logits=torch.tensor(logits).double())

    result = train(lambda: guessing(1), steps=6, step_size=bound, callback=callback, hidden=(8,))
    rows = np.random.default_rng(0).uniform(-1, 1, (20_000, 2)).astype(np.float32)
    true = [
        float(torch.distributions.kl_divergence(*(distribution(p, rows) for p in pair)).mean())
        for pair in pairwise(steps)
    ]
    assert result.history["kl"].max() <= bound
    assert 0.3 * bound < max(true) < 1.5 * bound


def test_a_gradient_that_grows_is_not_called_divergence():
    def env():
        # Actions matter only in the second update, and the scaling takes x far from its start.
        far, clock = spaces.Box(1000, 1001, (1,)), count()
        return Toy(far, reward=lambda o, a: float(a if next(clock) > 2100 else o[0] > 1000.5))

    result = train(env, steps=2, hidden=(), envs=8, batch_steps=16_000, horizon=10, discount=0.1)
    norms = result.history["stationarity"]
    assert norms[-1] > 30 * norms[0]
    assert "diverged" not in [finding.code for finding in result.findings]


def test_noise_falls_only_as_episodes_finish():
    def std(length):
        env = partial(
            Toy, None, spaces.Box(-1, 1, (1,)), lambda o, a: -(a[0] ** 2), lambda _: length
        )
        return np.exp(train(env, steps=12, eval_episodes=1, **SMALL).last_policy.log_std[0])

    assert std(10) < 0.7 < 0.95 < std(1000)


@pytest.mark.slow
def test_a_given_discount_and_step_size_are_obeyed():
    history = train(guessing, steps=12, discount=0.95, step_size=0.01, gae=1, **SMALL).history
    assert (set(history["discount"]), history["step_size"].max()) == ({0.95}, 0.01)
    assert train(guessing, steps=20, discount=1, gae=1, **SMALL).evaluation.mean > 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [SMALL, {"solver": "bsgd", "eta": 5, "batch_size": 160, "step_size": 0.005}]
)
def test_the_policy_is_the_best_seen_and_the_last_stays_available(options, tmp_path, monkeypatch):
    # Training goes wrong half-way: from then on it rewards the opposite, though scoring does not.
    now = {"sign": 1}

    def env():
        return Toy(reward=lambda o, a: now["sign"] * float((o[0] > 0) == a), length=lambda rng: 5)

    def honest(*arguments, play=problem.play):
        before, now["sign"] = now["sign"], 1
        try:
            return play(*arguments)
        finally:
            now["sign"] = before

    def callback(step):
        now["sign"] = 1 if step.index < 20 else -1

    monkeypatch.setattr(problem, "play", honest)
    result = train(env, steps=80, callback=callback, out=tmp_path, **options)
    now["sign"], rows = 1, np.float32([[-0.5, 0], [0.5, 0]])
    assert result.evaluation.mean > 4.3
    assert rayopt.load_result(tmp_path).objective == result.objective == -result.evaluation.mean
    assert rayopt.evaluate(tmp_path, env=env).mean > 4.3
    result.policy.export(tmp_path / "policy.pt2")
    assert torch.export.load(tmp_path / "policy.pt2").module()(torch.tensor(rows)).tolist() == [
        0,
        1,
    ]
    for policy in (result.last_policy, rayopt.load_policy(tmp_path, last=True)):
        assert policy(rows).tolist() == [1, 0]


@pytest.mark.slow
def test_the_winners_score_is_not_flattered_by_its_luck():
    class Lottery(Toy):
        def step(self, action):
            return self._observation, self.np_random.normal(), True, False, {}

    options = {"steps": 16, "hidden": (), "batch_steps": 120, "envs": 2, "eval_episodes": 100}
    results = [train(Lottery, seed=seed, horizon=1, **options) for seed in range(12)]
    assert np.mean([np.nanmax(result.history["score"]) for result in results]) > 0.15
    assert abs(np.mean([result.evaluation.mean for result in results])) < 4 * 0.1 / 12**0.5


def impatient(monkeypatch):
    config = CollectorConfig(stall_rounds=5, least_progress=2.0)  # only the first rises count
    monkeypatch.setattr(ActorCritic, "_collecting", config)


def registered(monkeypatch, env, threshold):
    spec = gym.envs.registration.EnvSpec("Mine-v0", env, reward_threshold=threshold)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    return [
        "train",
        spec.id,
        "--hidden",
        8,
        "--envs",
        8,
        "--batch-steps",
        400,
        "--shards",
        0,
        "--out",
        "run",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("threshold", "status", "words"),
    [
        (4, "target", "4, the env's registered threshold, was reached"),
        (None, "settled", "stopped improving"),
    ],
)
def test_with_no_budget_a_run_stops_by_itself_and_says_why(
    threshold, status, words, cli, monkeypatch
):
    if threshold is None:
        impatient(monkeypatch)
    assert words in cli(*registered(monkeypatch, guessing, threshold))
    result = rayopt.load_result("run")
    assert (result.status, result.objective < -4) == (status, True)
    cli("resume", "run", "--shards", 0)
    assert_same(rayopt.load_result("run"), result)
    cli("resume", "run", "--shards", 0, "--steps", result.steps + 3)
    assert rayopt.load_result("run").steps == result.steps + 3


@pytest.mark.parametrize(
    ("env", "options", "threshold"),
    [
        ("CartPole-v1", {}, 475),
        ("FrozenLake-v1", {}, 0.7),
        (lambda: gym.make("CartPole-v1", render_mode="rgb_array"), {}, 475),
        ("CartPole-v1", {"env_kwargs": {"max_episode_steps": 50}}, None),
        ("CartPole-v1", {"env_kwargs": {"sutton_barto_reward": True}}, None),
        (lambda: gym.wrappers.TransformReward(gym.make("CartPole-v1"), abs), {}, None),
    ],
)
def test_a_threshold_holds_only_for_the_env_as_it_was_registered(env, options, threshold):
    assert EnvSource(env, **options).threshold == threshold


@pytest.mark.slow
def test_a_stall_far_below_the_target_keeps_what_was_learnt(monkeypatch):
    impatient(monkeypatch)
    result = train(lambda: guessing(2), target_return=50, steps=60, **SMALL)
    assert result.history["stalled"][-1]
    assert result.history["return"][30:].min() > 1.6


@pytest.mark.slow
def test_a_torch_module_learns_and_its_export_clips_as_the_policy_does(tmp_path):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.ELU(), torch.nn.Linear(6, 1))

    def env():
        return Toy(
            actions=spaces.Box(-50, 50, (1,)),
            reward=lambda o, a: -abs(a[0] / 50 - o[0] / 2),
            length=lambda rng: 2,
        )

    result = train(env, network=network, steps=25, batch_steps=400, out=tmp_path)
    assert result.evaluation.mean > -0.25  # always 0 would score -0.5
    policy, rows = rayopt.load_policy(tmp_path), np.float32([[0.3, 0], [0.3, 1e3], [0.3, 1e4]])
    np.testing.assert_array_equal(policy(rows), result.policy(rows))
    assert policy.architecture.scaled(rows)[1:, 1].tolist() == [10, 10]
    np.testing.assert_allclose(policy.module()(torch.tensor(rows)), policy(rows), atol=1e-3)


def test_a_reward_of_nan_is_named():
    with pytest.raises(rayopt.NonFiniteError, match="step 0: Toy.step gave a reward of NaN"):
        train(lambda: Toy(reward=lambda *_: np.nan, length=lambda rng: 3), steps=2)


@pytest.mark.slow
def test_calibrate_starts_from_a_trained_policy(cli):
    cli("train", "CartPole-v1", "--steps", 8, "--shards", 0, "--out", "run")
    flags = ["--eta", "50,200", "--batch-size", 256, "--shards", 0]
    work = [
        int(
            cli("calibrate", "CartPole-v1", *flags, *at)
            .split("work")[1]
            .split()[0]
            .replace(",", "")
        )
        for at in ([], ["--at", "run"])
    ]
    assert work[1] > 1.5 * work[0]  # the pole stays up for longer


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the bits may differ")
def test_a_restarted_job_keeps_the_learner_and_the_defaults_that_its_folder_began_with(cli):
    shutil.copytree(ROOT / "tests" / "support" / "release_1" / "train", "old")
    steps = rayopt.load_result("old").steps + 1
    cli("train", "CartPole-v1", "--out", "old", "--resume", "--steps", steps, "--shards", 0)
    assert rayopt.load_result("old").steps == steps
    assert json.loads(Path("old/summary.json").read_text())["evaluation"]["mean"] > 400


@pytest.mark.slow
def test_a_policy_that_has_lost_its_first_success_searches_again():
    result = rayopt.train("Acrobot-v1", seed=2, shards=0)
    assert (result.status, result.evaluation.mean > -120) == ("target", True)
