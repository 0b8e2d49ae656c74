"""The recipe's batch, what sets it, and the step that grows with it."""

from functools import partial

import pytest
from gymnasium import spaces
from support import assert_same
from support.envs import Toy
from support.hard_envs import Steering

import rayopt
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig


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
    assert first(eta=64) == first(eta=[16, 64, 512]) == (32, 64, 0.02)
    assert first(envs=128) == (128, 32, 0.04)
    assert first(envs=320) == (320, 32, 0.1)
    assert first(envs=512) == (512, 16, 0.08)
    assert first(envs=8) == first(max_envs=8) == first(envs=64, max_envs=8) == (8, 512, 0.04)
    assert first(batch_steps=2048) == (32, 64, 0.02)
    assert first(batch_steps=2048, envs=4) == (4, 512, 0.02)
    with pytest.raises(rayopt.SettingsError, match="envs must be"):
        first(envs=0)


def noisy(actions=1):
    """Its gradient is all noise."""
    return Toy(actions=spaces.Box(-1, 1, (actions,)), reward=lambda o, a: o[0], length=lambda _: 9)


def test_a_long_action_may_move_each_entry_as_far_as_a_short_one():
    options = {"steps": 1, "batch_steps": 1024, "envs": 4, "hidden": (), "eval_episodes": 1}
    bounds = [train(partial(noisy, n), **options).history["step_size"][0] for n in (1, 8, 24)]
    assert bounds == pytest.approx([0.01, 0.01, 0.03])


@pytest.mark.parametrize(
    ("share", "bound", "epochs"), [(1, 0.12, 10), (0.5, 0.24, 5), (0, 0.32, 1)]
)
def test_a_large_batch_spends_its_signal_on_epochs_and_its_noise_on_a_longer_step(
    share, bound, epochs
):
    config = ActorCriticConfig()
    assert config.kl_bound(32_768, share, 1) == pytest.approx(bound)
    assert config.epochs(32_768, share) == epochs


def test_no_number_of_envs_makes_a_stall_before_a_long_episode_could_end():
    flat = partial(Toy, reward=lambda *_: 0.0)
    with pytest.warns(rayopt.FindingWarning):
        result = train(flat, envs=256, eta=240, hidden=(), horizon=240, eval_episodes=1)
    assert (result.status, 950 < result.cost.eta < 2000) == ("settled", True)


@pytest.mark.slow
def test_the_driver_is_shown_no_more_steps_of_a_larger_batch():
    held = []
    for envs in (1024, 2048):
        batch = {"envs": envs, "batch_steps": 32 * envs}
        state = train("Pendulum-v1", steps=1, hidden=(), eval_episodes=1, **batch).state
        held.append(len(state["sample.observations"]))
    assert held[1] <= 1.1 * held[0] < 40_000


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_finding_says_when_the_envs_cannot_fill_the_shards():
    with pytest.warns(rayopt.FindingWarning, match="1 of 3 shards sit idle.*--envs to 3"):
        train(Steering, envs=2, batch_steps=100, steps=4, hidden=(), shards=3)
