"""Stable-Baselines3's SAC with the RL Zoo's settings, until it reaches a score or its most steps.

sac.py ENV SCORE SEED FIRST_TEST MOST
"""

import sys
import time

import measuring
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

ENV, (SCORE, SEED, DUE, MOST) = sys.argv[1], map(float, sys.argv[2:])
SETTINGS = {"learning_rate": 1e-3} if ENV == "Pendulum-v1" else {"learning_starts": 10_000}


def play(episodes):
    envs = make_vec_env(ENV, episodes, seed=10**6 + model.num_timesteps + episodes)
    return evaluate_policy(model, envs, episodes, return_episode_rewards=True)[0]


torch.set_num_threads(1)
model, seconds, reached = SAC("MlpPolicy", ENV, seed=int(SEED), device="cpu", **SETTINGS), 0, False
while not reached and model.num_timesteps < MOST:
    start = time.process_time()
    model.learn(int(min(DUE, MOST)) - model.num_timesteps, reset_num_timesteps=False)
    seconds += time.process_time() - start
    reached, DUE = bool(measuring.reached(SCORE, play)), measuring.GROWTH * model.num_timesteps
measuring.report("stable-baselines3", steps=model.num_timesteps, seconds=seconds, reached=reached)
