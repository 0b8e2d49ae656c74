"""The finding that a memory would help."""

import gymnasium as gym
import pytest
from support import partial_envs as envs
from support.hard_envs import pendulum_with_heavy_noise
from support.simulators import codes

import rayopt

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")]


def train(env, **options):
    return rayopt.train(env, steps=2, shards=0, engine="gymnasium", eval_episodes=1, **options)


@pytest.mark.parametrize(
    ("env", "what"),
    [(envs.pendulum_without_speed, "the next observation"), (envs.Echo, "the reward")],
)
def test_it_says_what_the_past_predicts(env, what):
    with pytest.warns(rayopt.FindingWarning, match=f"predicts {what} .* add --memory"):
        assert "needs_memory" in codes(train(env))
    assert "needs_memory" not in codes(train(env, memory=True))


@pytest.mark.parametrize(
    "env",
    ["FrozenLake-v1", "Reacher-v5", pendulum_with_heavy_noise, lambda: gym.make("Acrobot-v1")],
)
def test_it_is_silent_where_the_present_tells_all(env):
    assert "needs_memory" not in codes(train(env))
