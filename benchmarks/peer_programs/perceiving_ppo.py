"""RecurrentPPO, or PPO with CnnPolicy, until it reaches a score or its seconds are up.

perceiving_ppo.py MODULE:ENV SCORE SEED SETTINGS SECONDS
"""

import importlib
import sys
import time
from functools import partial
from pathlib import Path

import gymnasium as gym
import measuring
import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

START = time.perf_counter()
ENV, SCORE, SEED, KIND, SECONDS = sys.argv[1:]
SCORE, SEED, SECONDS = float(SCORE), int(SEED), float(SECONDS)
LSTM = {"ortho_init": False, "activation_fn": torch.nn.ReLU, "lstm_hidden_size": 64}
LSTM |= {"net_arch": [64]}
#: Copies of the env, and PPO's arguments. "cartpole", "pendulum" and "atari" follow the RL Zoo's
#: for those. The wide ones are tuned for seconds: many envs, and few, large, bold updates.
COPIES, SETTINGS = {
    "lstm-cartpole": (
        8,
        {
            "n_steps": 32,
            "batch_size": 256,
            "gae_lambda": 0.8,
            "gamma": 0.98,
            "n_epochs": 20,
            "learning_rate": lambda left: 1e-3 * left,
            "clip_range": lambda left: 0.2 * left,
        },
    ),
    "lstm-pendulum": (
        4,
        {"n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3}
        | {"use_sde": "pendulum" in ENV, "sde_sample_freq": 4},
    ),
    "lstm-wide": (32, {"n_steps": 32, "batch_size": 512, "gamma": 0.97, "learning_rate": 3e-3}),
    "lstm-wide-brief": (
        32,
        {"n_steps": 32, "batch_size": 1024, "gamma": 0.97, "learning_rate": 1e-2, "n_epochs": 4},
    ),
    "lstm-wide-long": (
        16,
        {"n_steps": 100, "batch_size": 400, "gamma": 0.92, "learning_rate": 3e-3},
    ),
    "cnn-default": (8, {"n_steps": 256}),
    "cnn-atari": (
        8,
        {"n_steps": 128, "batch_size": 256, "n_epochs": 4, "learning_rate": 2.5e-4}
        | {"clip_range": 0.1, "ent_coef": 0.01},
    ),
    "cnn-wide": (32, {"n_steps": 32, "batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3}),
}[KIND]
RECURRENT = KIND.startswith("lstm")


def maker():
    # Not through the package `support`, which imports rayopt.
    sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
    module, name = ENV.removeprefix("support.").split(":")
    return getattr(importlib.import_module(module), name, partial(gym.make, name))


class Scoring(BaseCallback):
    """Scores after an update once the steps have grown by 10%, and keeps count of that time."""

    def __init__(self):
        super().__init__()
        self.seconds, self.reached, self.due, self.envs = 0.0, False, 2000, []

    def _on_rollout_start(self):
        if self.num_timesteps >= self.due:
            start, self.due = time.perf_counter(), 1.1 * self.num_timesteps
            self.reached = bool(self.play(30).mean() >= SCORE <= self.play(100).mean())
            self.seconds += time.perf_counter() - start

    def play(self, episodes):
        self.envs += [MAKE() for _ in range(episodes - len(self.envs))]
        first, returns = 10**6 + 100 * (self.num_timesteps + episodes), np.zeros(episodes)
        seen = np.array([self.envs[i].reset(seed=first + i)[0] for i in range(episodes)])
        alive, state = list(range(episodes)), None
        while alive:
            rows = self.training_env.normalize_obs(seen) if RECURRENT else seen
            actions, state = self.model.predict(rows, state, deterministic=True)
            for i in alive.copy():
                seen[i], reward, *ends, _ = self.envs[i].step(actions[i])
                returns[i] += reward
                if any(ends):
                    alive.remove(i)
        return returns

    def _on_step(self):
        return not self.reached and time.perf_counter() - START - self.seconds < SECONDS


MAKE = maker()
envs = make_vec_env(MAKE, COPIES, seed=SEED)
if RECURRENT:
    torch.set_num_threads(1)  # a second thread slows networks of this size
    boxed = isinstance(envs.observation_space, gym.spaces.Box)
    envs = VecNormalize(envs, norm_obs=boxed, gamma=SETTINGS["gamma"])
    model = RecurrentPPO("MlpLstmPolicy", envs, seed=SEED, policy_kwargs=LSTM, **SETTINGS)
else:
    model = PPO("CnnPolicy", envs, seed=SEED, **SETTINGS)
model.learn(100_000 if KIND == "lstm-cartpole" else 10**8, callback=(scoring := Scoring()))
measuring.report(
    "sb3-contrib",
    scoring_seconds=scoring.seconds,
    steps=model.num_timesteps,
    reached=int(scoring.reached),
)
