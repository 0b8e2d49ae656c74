"""The recipe's batch, what sets it, and the step that grows with it."""

import pytest
from support import assert_same
from support.hard_envs import Steering

import rayopt


def train(env, shards=0, **options):
    return rayopt.train(env, shards=shards, **options)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_large_batch_learns_in_few_steps_with_the_same_bits_on_shards():
    options = {"steps": 3, "hidden": (8,), "env_kwargs": {"max_episode_steps": 200}}
    small = train("CartPole-v1", **options)
    here, there = (train("CartPole-v1", batch_steps=16_000, shards=n, **options) for n in (0, 2))
    assert_same(here, there)
    assert here.history["return"][-1] > 1.2 * small.history["return"][-1]
    assert (here.history["kl"] <= here.history["step_size"]).all()


def test_envs_and_batch_steps_set_the_batch_and_the_step_grows_with_it():
    def first(**options):
        history = train(Steering, steps=1, hidden=(), eval_episodes=1, **options).history
        return history["batch_size"][0], history["eta"][0], history["step_size"][0]

    assert first() == (32, 128, 0.04)
    assert first(envs=128) == (128, 32, 0.04)
    assert first(envs=320) == (320, 32, 0.1)
    assert first(envs=8) == first(max_envs=8) == first(envs=64, max_envs=8) == (8, 512, 0.04)
    assert first(batch_steps=2048) == (32, 64, 0.02)
    assert first(batch_steps=2048, envs=4) == (4, 512, 0.02)
    with pytest.raises(rayopt.SettingsError, match="envs must be"):
        first(envs=0)


@pytest.mark.slow
def test_the_driver_is_shown_no_more_steps_of_a_larger_batch():
    held = []
    for envs in (1024, 2048):
        state = train("Pendulum-v1", envs=envs, steps=1, hidden=(), eval_episodes=1).state
        held.append(len(state["episodes.observations"]))
    assert held[1] <= 1.1 * held[0] < 40_000


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_finding_says_when_the_envs_cannot_fill_the_shards():
    with pytest.warns(rayopt.FindingWarning, match="1 of 3 shards sit idle.*--envs to 3"):
        train(Steering, envs=2, batch_steps=100, steps=4, hidden=(), shards=3)
