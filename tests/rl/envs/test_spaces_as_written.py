"""Spaces that do not say what they seem to."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from support.envs import Toy

import rayopt


def short(observations=None, actions=None, reward=None):
    return Toy(observations, actions, reward, lambda rng: 4)


def train(env, **options):
    return rayopt.train(env, **{"batch_steps": 400, "hidden": (), "shards": 0} | options)


def test_the_box_within_a_clip_action_is_the_one_that_is_learnt(tmp_path):
    def env():
        return gym.wrappers.ClipAction(short(None, Box(15, 30, (1,)), lambda o, a: -abs(a[0] - 26)))

    assert train(env, steps=40, out=tmp_path).evaluation.mean > -6  # at 15 it has -44
    assert rayopt.evaluate(tmp_path, env=env).mean > -6


def test_a_box_that_leaves_no_choice_is_refused_and_one_fixed_entry_is_not():
    with pytest.raises(rayopt.SettingsError, match="same low and high"):
        train(lambda: short(actions=Box(2, 2, (3,))), steps=1)
    partly = Box(np.float32([2, 0]), np.float32([2, 1]))
    assert (
        train(lambda: short(None, partly, lambda o, a: a[1]), steps=1).policy(np.zeros(2))[0] == 2
    )


def test_spaces_are_read_after_a_reset():
    class Configured(Toy):
        def reset(self, **arguments):
            self.action_space, self.observation_space = Discrete(9), Box(0, 1, (3,))
            return super().reset(**arguments)

    result = train(lambda: Configured(None, Discrete(5), lambda o, a: a, lambda rng: 1), steps=30)
    assert result.policy(np.full(3, 0.5)) > 5


@pytest.mark.parametrize(
    ("space", "image"),
    [
        (Box(-1e6, 1e6, (16, 16)), False),
        (Box(0, 1, (16, 16)), False),
        (Box(-np.inf, np.inf, (8, 16, 16)), False),
        (Box(0, 1, (40, 40)), True),
        (Box(0, 1, (16, 16, 3)), True),
        (Box(0, 255, (16, 16), np.uint8), True),
    ],
    ids=str,
)
def test_only_what_is_plainly_an_image_is_one(space, image):
    assert ("images" in rayopt.check_env(lambda: short(space)).facts) == image


def test_anything_of_an_images_shape_can_be_read_as_one():
    env = lambda: short(Box(0, 9, (16, 16)), reward=lambda o, a: a)  # noqa: E731
    assert train(env, steps=1, convolution=True).policy.architecture.sees
