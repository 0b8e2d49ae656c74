"""Stable-Baselines3's PPO with the RL Zoo's settings, until it reaches a score."""

import sys
import time

import measuring
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize, sync_envs_normalization

ENV, SCORE, SEED, THREADS = sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
#: Envs, the most steps (the Zoo's own budget), and PPO's arguments.
COPIES, BUDGET, SETTINGS = {
    "Pendulum-v1": (
        4,
        100_000,
        {
            "n_steps": 1024,
            "gamma": 0.9,
            "learning_rate": 1e-3,
            "use_sde": True,
            "sde_sample_freq": 4,
        },
    ),
    "LunarLander-v3": (
        16,
        1_000_000,
        {
            "n_steps": 1024,
            "gamma": 0.999,
            "gae_lambda": 0.98,
            "n_epochs": 4,
            "ent_coef": 0.01,
        },
    ),
    "HalfCheetah-v5": (
        1,
        1_000_000,
        {
            "n_steps": 512,
            "gamma": 0.98,
            "learning_rate": 2.0633e-5,
            "ent_coef": 0.000401762,
            "clip_range": 0.1,
            "n_epochs": 20,
            "gae_lambda": 0.92,
            "max_grad_norm": 0.8,
            "vf_coef": 0.58096,
            "policy_kwargs": {
                "log_std_init": -2,
                "ortho_init": False,
                "activation_fn": torch.nn.ReLU,
                "net_arch": [256, 256],
            },
        },
    ),
}[ENV]


class Scoring(BaseCallback):
    """Scores after an update once the steps have grown by 5%, and keeps that time apart."""

    def __init__(self):
        super().__init__()
        self.seconds, self.reached, self.due = 0.0, False, 1

    def _on_rollout_start(self):
        if self.num_timesteps >= self.due:
            start, self.due = time.perf_counter(), 1.05 * self.num_timesteps
            self.reached = bool(measuring.reached(SCORE, self.play))
            self.seconds += time.perf_counter() - start

    def play(self, episodes):
        env = make_vec_env(ENV, episodes, seed=10**6 + self.num_timesteps + episodes)
        if isinstance(self.training_env, VecNormalize):
            env = VecNormalize(env, training=False, norm_reward=False)
            sync_envs_normalization(self.training_env, env)
        return evaluate_policy(self.model, env, episodes, return_episode_rewards=True)[0]

    def _on_step(self):
        return not self.reached


def build(threads):
    torch.set_num_threads(threads)
    envs = make_vec_env(ENV, COPIES, seed=SEED)
    envs = VecNormalize(envs, gamma=SETTINGS["gamma"]) if ENV == "HalfCheetah-v5" else envs
    return PPO("MlpPolicy", envs, seed=SEED, device="cpu", **SETTINGS)


def round_seconds(threads):
    """Of collecting one rollout and learning from it."""
    model = build(threads)
    return min(measuring.seconds(lambda: model.learn(1), 2))


if THREADS == "choose":
    measuring.report("stable-baselines3", threads=min((1, 2), key=round_seconds))
else:
    model, scoring = build(int(THREADS)), Scoring()
    start = time.perf_counter()
    model.learn(BUDGET, callback=scoring)
    measuring.report(
        "stable-baselines3",
        seconds=time.perf_counter() - start - scoring.seconds,
        steps=model.num_timesteps,
        reached=int(scoring.reached),
    )
