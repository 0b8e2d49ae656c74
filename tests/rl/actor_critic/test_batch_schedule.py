"""The recipe's batch, and the step that grows with it."""

import numpy as np
import pytest
from support import assert_same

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


@pytest.mark.slow
def test_the_step_and_a_default_batch_grow_but_a_given_batch_stays(monkeypatch):
    monkeypatch.setattr("rayopt.rl.actor_critic.schedule._GROWING", 0.5)
    grown, given = (
        train("Pendulum-v1", steps=4, hidden=(8,), batch_steps=n).history for n in (None, 8000)
    )
    assert np.diff(grown["work"], prepend=0).tolist() == [2000, 2000, 4000, 4000]
    assert np.diff(given["work"]).tolist() == [8000] * 3
    assert given["step_size"][0] == 4 * grown["step_size"][0]
