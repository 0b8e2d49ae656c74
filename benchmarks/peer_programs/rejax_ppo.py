"""rejax's PPO on Pendulum, compiled end to end, for a fixed number of steps."""

import sys

import jax
import measuring
from rejax import PPO

SEED, STEPS, RATE, EPOCHS = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])

jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
ppo = PPO.create(
    env="Pendulum-v1",
    total_timesteps=STEPS,
    eval_freq=STEPS,
    skip_initial_evaluation=True,
    num_envs=16,
    num_steps=128,
    num_epochs=EPOCHS,
    num_minibatches=8,
    learning_rate=RATE,
    gamma=0.9,
    gae_lambda=0.95,
    ent_coef=0.0,
    normalize_observations=True,
    normalize_rewards=True,
)
_, (_, returns) = jax.jit(ppo.train)(jax.random.PRNGKey(SEED))
measuring.report("rejax", "jax", score=float(returns[-1].mean()))
