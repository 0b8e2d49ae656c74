"""Batched simulators of other packages, as they come."""

from functools import partial

import ale_py
import envpool
import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import assert_same, simulators
from support.simulators import plain_score

import rayopt
from rayopt.rl.envs.pooled import Pooled, settings_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:EnvPool seeds")]
train = partial(rayopt.train, shards=0, hidden=(16,))


@pytest.mark.usefixtures("shared_ray")
def test_an_envpool_learns_to_the_same_bits_on_shards_and_across_a_resume(tmp_path):
    make = partial(envpool.make_gymnasium, "CartPole-v1", num_envs=40)
    whole = train(make, steps=10)
    assert whole.findings == []
    assert (whole.history["batch_size"][0], whole.evaluation.horizon) == (40, 500)
    assert plain_score(gym.make("CartPole-v1"), whole.policy, 10) > 100
    train(make(), steps=4, out=tmp_path)
    resumed = train(make(), steps=10, shards=2, out=tmp_path, resume=True)
    assert_same(resumed, whole)
    assert len(resumed.cost.by_shard) == 3


def test_an_envpool_keeps_its_settings_and_its_wrappers_and_runs_on_one_thread(
    monkeypatch, tmp_path
):
    def make():
        settings = {"num_envs": 4, "num_threads": 4, "batch_size": 2, "max_episode_steps": 9}
        pool = envpool.make("Hopper-v5", "gymnasium", **settings)
        return gym.wrappers.vector.TransformReward(pool, np.ones_like)

    def watched(task, **settings):
        pool = envpool.make(task, "gymnasium", **settings)
        built.add((task, pool.config["num_threads"], pool.is_async))
        return pool

    built = set()
    monkeypatch.setattr(envpool, "make_gymnasium", watched)
    result = train(make, steps=1, envs=4, batch_steps=80, out=tmp_path)
    assert (result.evaluation.mean, result.findings, built) == (9, [], {("Hopper-v5", 1, False)})
    assert "info/x_velocity" in result.history
    assert rayopt.evaluate(tmp_path, env="Hopper-v5", episodes=1).mean > 9


@pytest.mark.parametrize("kind", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
@pytest.mark.parametrize(
    "env", [partial(gym.make, "CartPole-v1", 30), partial(simulators.Auction, "method")]
)
def test_a_vec_env_gives_what_gymnasiums_vector_env_does(env, kind):
    def vector():
        return gym.vector.SyncVectorEnv([env] * 2, autoreset_mode="SameStep")

    run = partial(train, steps=2, envs=2, batch_steps=200)
    theirs, ours = run(lambda: kind([env] * 2)), run(vector)
    np.testing.assert_allclose(theirs.x, ours.x, atol=1e-4)  # its rewards are float32
    assert theirs.evaluation.lengths.tolist() == ours.evaluation.lengths.tolist()
    assert (theirs.evaluation.horizon, theirs.findings) == (ours.evaluation.horizon, [])


def test_a_vec_env_that_is_built_already_follows_a_curriculum():
    env = make_vec_env(simulators.Levels, 2)
    result = train(env, steps=2, batch_steps=200, callback=lambda step: step.configure(level=3))
    assert result.evaluation.mean // 5 == 3


def test_ales_vector_env_replays_and_trains_on_one_thread(monkeypatch):
    def watched(**settings):
        threads.append(settings["num_threads"])
        return interface(**settings)

    threads, interface = [], ale_py.ALEVectorInterface
    monkeypatch.setattr(ale_py, "ALEVectorInterface", watched)
    small = {"img_height": 8, "img_width": 8, "stack_num": 1, "noop_max": 3}
    make = partial(ale_py.AtariVectorEnv, "pong", 1, **small)
    result = train(make, steps=1, max_envs=1, batch_steps=40, horizon=5, eval_episodes=1)
    assert (result.cost.work, result.findings) == (40, [])
    assert set(threads[1:]) == {1}  # the first is only looked at
    assert ale_py.ALEVectorInterface is watched


def test_an_envpool_steps_only_the_lanes_that_count_and_gives_what_all_would():
    whole, part = (Pooled(*settings_of(envpool.make_gymnasium("Hopper-v5")), 4) for _ in "ab")
    np.testing.assert_array_equal(whole.reset(seed=3)[0], part.reset(seed=3)[0])
    part.busy = busy = np.array([False, True, False, True])
    for actions in np.random.default_rng(0).uniform(-1, 1, (60, 4, 3)):
        (*expected, info), (*found, own) = whole.step(actions), part.step(actions)
        for a, b in zip([*expected, info["x_velocity"]], [*found, own["x_velocity"]], strict=True):
            np.testing.assert_array_equal(a[busy], b[busy])
            assert not b[~busy].any()


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (partial(envpool.make_dm, "CartPole-v1"), 'dm_env.*env_type="gymnasium"'),
        (lambda: VecNormalize(make_vec_env("CartPole-v1")), "VecNormalize keeps statistics"),
        (partial(ale_py.AtariVectorEnv, "pong", 2, batch_size=1), "drop batch_size"),
    ],
)
def test_what_cannot_be_trained_is_refused_as_what_it_is(env, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.check_env(env)
