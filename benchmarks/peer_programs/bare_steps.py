"""Two processes that do nothing but `env.step`, on random actions drawn beforehand."""

import multiprocessing
import sys

import gymnasium as gym
import measuring

STEPS = 20_000


def rates(seed):
    env = gym.make(sys.argv[1], disable_env_checker=True)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    actions = [env.action_space.sample() for _ in range(STEPS)]
    actions = [action if action.ndim else int(action) for action in actions]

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
