"""The PPO of Stable-Baselines3 or of SBX, until it reaches a score or its seconds are up.

tuned_ppo.py ENV SCORE SEED (stable_baselines3 | sbx) (zoo | wide) SECONDS
"""

import importlib
import sys
import time

import gymnasium as gym
import measuring
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

START = time.perf_counter()
ENV, SCORE, SEED, LIBRARY, KIND, SECONDS = sys.argv[1:]
SCORE, SEED, SECONDS = float(SCORE), int(SEED), float(SECONDS)
if LIBRARY == "sbx":
    from flax.linen import relu
else:
    relu = torch.nn.ReLU
#: Copies of the env, whether to normalise it, and PPO's arguments. The RL Zoo's are tuned for the
#: score at a million steps. "wide" is tuned for seconds: many envs, and few, large, bold updates.
COPIES, NORMALISED, SETTINGS = {
    ("LunarLander-v3", "zoo"): (
        16,
        False,
        {"n_steps": 1024, "gamma": 0.999, "gae_lambda": 0.98, "n_epochs": 4, "ent_coef": 0.01},
    ),
    ("LunarLander-v3", "wide"): (
        16,
        True,
        {"n_steps": 256, "batch_size": 256, "gamma": 0.995, "learning_rate": 1e-3},
    ),
    ("Hopper-v5", "zoo"): (
        1,
        True,
        {
            "n_steps": 512,
            "batch_size": 32,
            "gamma": 0.999,
            "learning_rate": 9.80828e-5,
            "ent_coef": 0.00229519,
            "n_epochs": 5,
            "gae_lambda": 0.99,
            "max_grad_norm": 0.7,
            "vf_coef": 0.835671,
            "policy_kwargs": {
                "log_std_init": -2,
                "ortho_init": False,
                "activation_fn": relu,
                "net_arch": [256, 256],
            },
        },
    ),
    ("Hopper-v5", "wide"): (
        16,
        True,
        {
            "n_steps": 128,
            "batch_size": 256,
            "gamma": 0.99,
            "learning_rate": 1e-3,
            "policy_kwargs": {"log_std_init": -0.5},
        },
    ),
    ("Ant-v5", "wide"): (
        16,
        True,
        {
            "n_steps": 128,
            "batch_size": 256,
            "gamma": 0.98,
            "gae_lambda": 0.8,
            "learning_rate": 5e-4,
            "policy_kwargs": {"log_std_init": -1.5},
        },
    ),
}[ENV, KIND]


class Scoring(BaseCallback):
    """Scores after an update once the steps have grown by 10%, and keeps count of that time."""

    def __init__(self):
        super().__init__()
        self.seconds, self.reached, self.due = 0.0, False, 20_000
        self.envs = []

    def _on_rollout_start(self):
        if self.num_timesteps >= self.due:
            start, self.due = time.perf_counter(), measuring.GROWTH * self.num_timesteps
            self.reached = bool(measuring.reached(SCORE, self.play))
            self.seconds += time.perf_counter() - start

    def play(self, episodes):
        """Faster than `evaluate_policy`, which steps all its envs until the last has ended."""
        self.envs += [gym.make(ENV) for _ in range(episodes - len(self.envs))]
        first, returns = 10**6 + 100 * (self.num_timesteps + episodes), np.zeros(episodes)
        alive = {i: self.envs[i].reset(seed=first + i)[0] for i in range(episodes)}
        while alive:
            rows = np.array(list(alive.values()))
            rows = self.training_env.normalize_obs(rows) if NORMALISED else rows
            actions = self.model.predict(rows, deterministic=True)[0]
            for i, action in zip(list(alive), actions, strict=True):
                alive[i], reward, *ends, _ = self.envs[i].step(action)
                returns[i] += reward
                if any(ends):
                    del alive[i]
        return returns

    def _on_step(self):
        return not self.reached and time.perf_counter() - START < SECONDS


torch.set_num_threads(1)  # a second thread slows networks of this size
# By its id, an env would get a render mode, under which LunarLander simulates its exhaust too.
envs = make_vec_env(lambda: gym.make(ENV), COPIES, seed=SEED)
envs = VecNormalize(envs, gamma=SETTINGS["gamma"]) if NORMALISED else envs
model = importlib.import_module(LIBRARY).PPO("MlpPolicy", envs, seed=SEED, device="cpu", **SETTINGS)
model.learn(10**8, callback=(scoring := Scoring()))
measuring.report(
    "stable-baselines3",
    "sbx-rl",
    scoring_seconds=scoring.seconds,
    steps=model.num_timesteps,
    reached=int(scoring.reached),
)
