"""On the driver: what an update learns from its sample of the steps, before any gradient."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rayopt.core import Array
from rayopt.rl.actor_critic.config import ActorCriticConfig
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.natural_gradient import Fisher
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.state import ActorCriticState
from rayopt.rl.policies.scaling import CLIP


class Fit(NamedTuple):
    critic: Critic
    #: The shift and the scale of its observations.
    scaling: tuple[Array, Array]
    #: γλ by query.
    factors: Array
    #: By discount: γ, the mean of the critic's errors, and the deviation of the advantages.
    discounts: Array
    means: Array
    spreads: Array
    #: Of the dense network, which takes any images' features as they were played.
    fisher: Fisher


def fit(
    state: ActorCriticState,
    oracle: ActorCriticOracle,
    config: ActorCriticConfig,
    eta: int,
    *,
    discounts: Array,
    decays: Array,
    damping: float,
    newest: int,
    rng: Generator,
) -> Fit:
    """The critic learns from the whole sample. The rest comes from its `newest` steps."""
    design, critic, envs = oracle.architecture, state.critic, len(state.returns.totals)
    scaling = state.moments.scaling(design)
    if (perception := design.perception) and perception.memory:
        # These tell one episode from another, so the critic would learn each one's luck by heart.
        scaling[1][len(perception.numbers) + np.flatnonzero(perception.memory.lasting)] = 0
    sample = state.sample.clipped(state.bounds).scaled(design.rescaled(*scaling, CLIP).scaled)
    decay = config.decay(config.critic_reach, eta, envs)
    for rate in config.critic_rates(min(eta * envs, config.shown(design.width))):
        critic = critic.fit(sample, discounts, decay, config.critic_batch, rng, rate)
    critic = critic.averaged(config.critic_weight(state.noise.share_at(eta * envs)))

    sample, raw = sample.newest(newest), state.sample.newest(newest)
    errors, factors = critic.frozen().errors(sample, discounts)[0], discounts[0] * decays
    means = errors.mean(axis=1)
    spreads = sample.sum_ahead(errors - means[:, None], factors[[0] * len(means)]).std(axis=1)
    spreads[~(spreads > 0)] = 1
    some = rng.permutation(raw.steps)[: config.curvature_steps]
    x, steps = state.x[oracle.eye_size :], (raw.observations[some], raw.samples[some])
    damping *= config.feature_damping if design.sees else 1
    fisher = Fisher(oracle.dense_policy, x, *steps, damping)
    return Fit(critic, scaling, factors, discounts, means, spreads, fisher)
