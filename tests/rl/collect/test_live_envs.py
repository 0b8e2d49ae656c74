"""Envs that live on between updates: what they play, and that it is the same wherever they are."""

import os

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import assert_same
from support.hard_envs import Reversal, Steering
from support.known_answers import Regulator
from support.segments import first_segments, oracle_for
from support.unsteady import Fatal

import rayopt
from rayopt.rl.collect.collector import Collector
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.collect.oracle import CollectingOracle
from rayopt.rl.collect.progress import Progress
from rayopt.rl.collect.segments import TERMINATED

COUNTER = rayopt.Dynamics(
    lambda u: (0.0,),
    lambda state, action, u: ((state[0] + 1,), state[0], u[0] < 0.2),
    lambda state: state,
    action_space=spaces.Discrete(2),
    max_steps=4,
)


def assert_same_training(result, expected):
    assert_same(result, expected)
    assert result.x_best.tobytes() == expected.x_best.tobytes()
    np.testing.assert_array_equal(result.evaluation.returns, expected.evaluation.returns)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["compiled", "gymnasium", *gym.vector.AutoresetMode], ids=str)
def test_segments_follow_their_episodes_and_a_cut_one_keeps_its_last_observation(how):
    if isinstance(how, str):
        segments = first_segments(oracle_for(COUNTER, engine=how), 5, 600)
    else:
        oracle = oracle_for(
            lambda: gym.vector.SyncVectorEnv([COUNTER.make_env] * 5, autoreset_mode=how)
        )
        segments = first_segments(oracle, 1, 600)
    assert segments.steps == 3000 or how == gym.vector.AutoresetMode.NEXT_STEP
    times = np.concatenate([np.arange(length) for length in segments.lengths])
    assert segments.observations[:, 0].tolist() == segments.rewards.tolist() == times.tolist()
    assert segments.times.tolist() == times.tolist()
    cut = segments.kinds != TERMINATED
    assert segments.last[cut, 0].tolist() == segments.lengths[cut].tolist()
    # A vector env is reset whole at each horizon, which cuts a few more.
    assert cut.mean() == pytest.approx(0.8**4 if isinstance(how, str) else 0.5, abs=0.06)


def test_envs_start_staggered():
    segments = first_segments(oracle_for(lambda: Steering(length=40)), 4, 50)
    assert segments.lengths.tolist() == [10, 40, 20, 30, 30, 20, 40, 10]


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize("engine", ["compiled", "gymnasium"])
def test_any_number_of_shards_and_a_resume_in_mid_episode_give_the_same_bits(engine, tmp_path):
    def train(steps, shards, **more):
        options = {"engine": engine, "hidden": (8,), "eval_episodes": 5}
        return rayopt.train("Pendulum-v1", steps=steps, shards=shards, **options, **more)

    whole = train(6, 0)
    assert train(3, 1, out=tmp_path).state["envs.ages"].max() > 100
    resumed = train(6, 2 if engine == "compiled" else 3, out=tmp_path, resume=True)
    assert_same_training(resumed, whole)
    assert (whole.cost.lost, resumed.cost.lost > 0, resumed.findings) == (0, True, [])


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_killed_shards_envs_are_replayed_to_the_same_bits(tmp_path):
    options = {"steps": 5, "envs": 6, "batch_steps": 300, "hidden": (8,)}
    options["env_kwargs"] = {"marker": tmp_path / "killed", "driver": os.getpid()}
    here, there = (rayopt.train(Fatal, shards=n, **options) for n in (0, 2))
    assert_same_training(there, here)
    assert there.faults
    assert there.cost.lost > 0


def test_an_episode_too_long_to_replay_starts_afresh_with_a_finding(tmp_path, monkeypatch):
    monkeypatch.setattr("rayopt.rl.collect.positions.LONGEST_REPLAY", 60)
    options = {"envs": 4, "batch_steps": 200, "hidden": (), "shards": 0, "out": tmp_path}
    options |= {"env_kwargs": {"length": 500}, "eval_episodes": 1}
    rayopt.train(Steering, steps=2, **options)
    with pytest.warns(rayopt.FindingWarning, match="bits differ.*started afresh"):
        result = rayopt.train(Steering, steps=3, resume=True, **options)
    assert result.state["envs.ages"].tolist() == [25, 50, 50, 50]  # the first was cut at 125


def test_an_env_that_truncates_itself_trains_as_one_that_states_its_limit():
    options = {"env_kwargs": {"length": 120}, "steps": 4, "hidden": (8,), "shards": 0}
    stated, own = (rayopt.train(Regulator, horizon=limit, **options) for limit in (120, None))
    assert own.x.tobytes() == stated.x.tobytes()
    assert rayopt.check_env(lambda: Regulator(length=120)).facts["episodes"].startswith("120 steps")


def test_a_limit_beyond_the_check_is_learnt_and_the_envs_still_fall_out_of_step():
    options = {"env_kwargs": {"length": 400}, "eval_episodes": 1, "shards": 0}
    state = rayopt.train(Regulator, steps=4, eta=256, hidden=(), **options).state
    assert state["values.limit"] == 400
    assert np.histogram(state["envs.ages"], 4, (0, 400))[0].min() >= 4


def test_envs_that_have_bunched_up_are_staggered_anew(tmp_path, monkeypatch):
    def in_step(*arguments, timeline=CollectingOracle.timeline):
        return timeline(*arguments)._replace(stagger=1)

    def train(steps, **more):
        options = {"env_kwargs": {"length": 80}, "eta": 20, "hidden": (), "eval_episodes": 1}
        return rayopt.train(Steering, steps=steps, shards=0, **options, **more)

    monkeypatch.setattr(CollectingOracle, "timeline", in_step)
    assert np.ptp(train(4, out=tmp_path).state["envs.ages"]) == 0
    train(6, out=tmp_path, resume=True)  # half of the cuts are still to come
    resumed, whole = train(13, out=tmp_path, resume=True), train(13)
    assert_same_training(resumed, whole)
    assert np.histogram(whole.state["envs.ages"], 4, (0, 80))[0].tolist() == [8, 8, 8, 8]


def test_the_history_has_no_return_until_an_episode_has_ended():
    def configure(step):
        step.configure(pause=1e-9 * (step.index >= 4))

    options = {"envs": 2, "eta": 20, "hidden": (), "eval_episodes": 1, "shards": 0}
    history = rayopt.train(Steering, steps=5, **options).history
    assert np.isnan(history["return"]).tolist() == [True, True, False, False, False]
    history = rayopt.train(Steering, steps=8, callback=configure, **options).history
    assert np.isnan([history["return"][5], history["length"][5]]).all()
    assert set(history["length"][~np.isnan(history["length"])]) == {50}


@pytest.mark.usefixtures("shared_ray")
def test_the_driver_may_work_while_the_shards_collect():
    busy, oracle = [], oracle_for(lambda: Steering(pause=0.002))
    with rayopt.Sampler(oracle, shards=1) as sampler:
        collector = Collector(sampler, CollectorConfig())

        def meanwhile():
            busy.append(any(member.call for member in sampler.pool.fleet.members))

        _, rollout = collector.collect(collector.start(2, oracle.x0), oracle.x0, 20, 100, meanwhile)
    assert (any(busy), rollout.sample.steps) == (True, 40)


@pytest.mark.parametrize(
    ("curve", "earliest", "latest"),
    [(lambda k: 0, 61, 300), (lambda k: min(k, 100), 200, 300), (lambda k: k / 10, 2000, 2000)],
    ids=["flat", "levels off", "rises"],
)
def test_a_stall_is_told_from_noise(curve, earliest, latest):
    ages, config = [], CollectorConfig()
    for seed in range(9):
        progress, rng = Progress(), np.random.default_rng(seed)
        while not progress.stalled(config) and progress.age < 2000:
            progress = progress.after(curve(progress.age) + 3 * rng.normal(), 1, config)
        ages.append(progress.age)
    assert earliest <= np.median(ages) <= latest


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
def test_an_env_with_no_end_is_learnt_beyond_the_horizon_too():
    result = rayopt.train(lambda: Reversal(turn=1100), max_work=200_000, hidden=(8,), shards=0)
    before, after = result.policy(np.float32([[1], [-1]]))[:, 0]
    assert (before > 0.5, after < 0, result.evaluation.horizon) == (True, True, 1000)


@pytest.mark.slow
def test_long_episodes_show_progress_at_once_and_cost_three_episodes_of_scoring(cli):
    flags = ["--env-arg", "length=35040", "--max-work", 40_000, "--hidden", 8, "--shards", 0]
    printed = cli("train", "support.hard_envs:Steering", *flags, "--out", "run")
    result = rayopt.load_result("run")
    assert "step 1  reward a step -" in printed
    assert np.isnan(result.history["return"]).all()
    assert "over 3 fresh" in printed
    assert result.cost.evaluation == 3 * 35_040
    assert result.steps >= 5
    assert result.history["reward"][-1] > result.history["reward"][0]


@pytest.mark.slow
@pytest.mark.parametrize("length", [20, 500])
def test_steps_outside_the_budget_are_at_most_a_quarter_of_it(length):
    options = {"env_kwargs": {"length": length}, "hidden": (8,), "shards": 0}
    result = rayopt.train(Steering, max_work=30_000, target_return=0, **options)
    cost = result.cost
    assert cost.evaluation + cost.setup <= cost.work / 4
    assert cost.eta_batch == cost.work
    assert len(result.evaluation.returns) >= 3
