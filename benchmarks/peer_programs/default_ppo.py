"""Stable-Baselines3's PPO with its default settings and VecNormalize, for so many steps."""

import pkgutil
import sys

import gymnasium as gym
import measuring
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

ENV, STEPS, SEED, WRAPPERS = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:]


def make():
    env = gym.make(ENV)
    for name in WRAPPERS:
        env = pkgutil.resolve_name(name)(env)
    return gym.wrappers.FlattenObservation(env)


torch.set_num_threads(1)
envs = VecNormalize(make_vec_env(make, seed=SEED))
model = PPO("MlpPolicy", envs, seed=SEED, device="cpu").learn(STEPS)
envs.training = envs.norm_reward = False
score, _ = evaluate_policy(model, envs, 100)
measuring.report("stable-baselines3", score=float(score))
