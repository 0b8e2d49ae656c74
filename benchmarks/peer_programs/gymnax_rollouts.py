"""Pendulum rollouts and their gradient in one jitted gymnax program, at its best settings."""

import itertools
import os
import statistics
import sys

import measuring

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"

import gymnax
import jax
import jax.numpy as jnp

WIDTH, STEPS = int(sys.argv[1]), 200
ENV, PARAMETERS = gymnax.make("Pendulum-v1")


def network(layers, values):
    for weights, biases in layers[:-1]:
        values = jnp.tanh(values @ weights + biases)
    return values @ layers[-1][0] + layers[-1][1]


def gradient(layers, key, batch):
    start_key, noise_key = jax.random.split(key)
    start = jax.vmap(ENV.reset, (0, None))(jax.random.split(start_key, batch), PARAMETERS)
    noise = jax.random.normal(noise_key, (STEPS, batch, 1))

    def step(carry, noise):
        observations, states = carry
        actions = network(layers, observations) + noise
        # step_env leaves out the automatic reset, which these rollouts do not need.
        after, states, rewards, *_ = jax.vmap(ENV.step_env, (None, 0, 0, None))(
            key, states, actions, PARAMETERS
        )
        return (after, states), (observations, rewards)

    observations, rewards = jax.lax.scan(step, start, noise)[1]
    tails = jax.lax.cumsum(rewards * 0.99 ** jnp.arange(STEPS)[:, None], reverse=True)
    weights = (tails - tails.mean(axis=1, keepdims=True))[..., None] * noise
    return jax.grad(lambda layers: (network(layers, observations) * weights).sum() / batch)(layers)


def rates(batch, devices):
    key, sizes = jax.random.key(0), [3, WIDTH, WIDTH, 1]
    layers = [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for shape in itertools.pairwise(sizes)
    ]
    if devices == 1:
        program = jax.jit(lambda layers, key: gradient(layers, key, batch))
    else:
        program, key = (
            jax.pmap(lambda layers, key: gradient(layers, key, batch), in_axes=(None, 0)),
            jax.random.split(key, 2),
        )
    return [
        devices * batch * STEPS / s
        for s in measuring.seconds(lambda: jax.block_until_ready(program(layers, key)), 7)
    ]


tried = {
    settings: rates(*settings) for settings in itertools.product([64, 256, 1024, 4096], [1, 2])
}
best = max(tried, key=lambda settings: statistics.median(tried[settings]))
measuring.report(
    "gymnax", "jax", rates=tried[best], settings=f"batch {best[0]} on {best[1]} devices"
)
