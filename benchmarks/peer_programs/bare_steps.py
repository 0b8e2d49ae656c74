"""Two processes that do nothing but `env.step`, on actions drawn beforehand.

They are distributed as those of rayopt's first policy, because the cost of the physics depends on
them: HalfCheetah has a quarter more contacts under these than under uniform ones.
"""

import multiprocessing
import sys

import gymnasium as gym
import measuring
import numpy as np

STEPS = 20_000


def rates(seed):
    env = gym.make(sys.argv[1], disable_env_checker=True)
    env.reset(seed=seed)
    rng, space = np.random.default_rng(seed), env.action_space
    if isinstance(space, gym.spaces.Discrete):
        actions = rng.integers(space.n, size=STEPS).tolist()
    else:
        samples = rng.normal(scale=0.5, size=(STEPS, *space.shape)).clip(-1, 1)
        actions = list((space.high * samples).astype(space.dtype))

    def steps():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return [STEPS / seconds for seconds in measuring.seconds(steps)]


if __name__ == "__main__":
    with multiprocessing.Pool(2) as pool:
        measuring.report(
            "gymnasium", rates=[a + b for a, b in zip(*pool.map(rates, [0, 1]), strict=True)]
        )
