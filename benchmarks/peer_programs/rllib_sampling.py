"""RLlib's env runners sampling Pendulum with a 64 × 64 policy, at its best settings."""

import statistics

import measuring
import ray
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.env_runner_group import EnvRunnerGroup


def rates(envs):
    config = (
        PPOConfig()
        .environment("Pendulum-v1")
        .env_runners(num_env_runners=2, num_envs_per_env_runner=envs, rollout_fragment_length=200)
        .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64, 64]))
        .training(train_batch_size_per_learner=2 * envs * 200)
    )
    runners = EnvRunnerGroup(env_creator=None, config=config, local_env_runner=False)

    def sample():
        # Only counts come back, which spares RLlib the sending of its episodes.
        steps.append(
            sum(
                runners.foreach_env_runner(
                    lambda r: sum(map(len, r.sample())), local_env_runner=False
                )
            )
        )

    steps = []
    seconds = measuring.seconds(sample, 3)
    runners.stop()
    return [count / time for count, time in zip(steps[1:], seconds, strict=True)]


ray.init(address="local", include_dashboard=False, log_to_driver=False)
tried = {envs: rates(envs) for envs in (50, 200)}
best = max(tried, key=lambda envs: statistics.median(tried[envs]))
ray.shutdown()
measuring.report("ray", "gymnasium", rates=tried[best], settings=f"2 runners of {best} envs")
