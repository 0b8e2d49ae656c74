"""On the driver: from a rollout to a fitted critic, and to the advantages that it gives."""

import math

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.rl.collect.collector import CollectorState, Rollout
from rayopt.rl.collect.segments import TRUNCATED, Segments
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.actor_critic.critic import Critic
from rayopt.rl.learners.actor_critic.endings import Endings
from rayopt.rl.learners.actor_critic.gradient import Advantages
from rayopt.rl.learners.actor_critic.rare_events import has_rare_event
from rayopt.rl.learners.discount import DiscountSearch
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.scaling import CLIP


class Values(Record):
    """The critic, the steps that it learns from, and what its targets depend on."""

    critic: Critic
    #: The newest steps that the driver has got.
    window: Segments
    discount: DiscountSearch
    endings: Endings

    @classmethod
    def start(cls, design: Architecture, envs: int, width: int, rng: Generator) -> "Values":
        """Before any step."""
        critic, window = (
            Critic.start(design.first_gains, width, rng),
            Segments.none(design.width, design.head.width),
        )
        return cls(critic, window, DiscountSearch.start(envs), Endings())

    def including(
        self,
        rollout: Rollout,
        collected: CollectorState,
        discount: float | None,
        config: ActorCriticConfig,
    ) -> "Values":
        """With the new steps in the window. A given `discount` takes the place of the search's."""
        window, new, limit = rollout.sample, rollout.sample.steps, rollout.time_limit
        room = min(new * config.window // config.batch, config.window, rollout.plan.rows)
        room = room if self.critic.adam.count else rollout.plan.rows  # it may hold a clone's steps
        window = window if new >= room else Segments.join([self.window, window]).newest(room)
        search = self.discount.after(rollout.log, collected.envs, limit, config)
        discount = discount or 1 - 1 / search.horizon(collected.positions.clock, config)
        endings = self.endings.after(window, new, config).replace(
            failure=collected.failure_cost.reward, discount=discount, limit=limit or 0
        )
        return Values(self.critic, window, search, endings)

    def informative(self, rollout: Rollout) -> bool:
        """Whether a reward or an ending tells one step from another. Else advantages are noise."""
        known = self.window.rewards[~np.isnan(self.window.rewards)]
        rewards, early = (
            np.append(known, rollout.log.rewards),
            self.window.ended_early(rollout.time_limit),
        )
        return bool(np.ptp(rewards) or (rewards[0] and early.any()))

    def fit(
        self,
        rollout: Rollout,
        collected: CollectorState,
        design: Architecture,
        lambdas: list[float],
        passes: int,
        config: ActorCriticConfig,
        rng: Generator,
    ) -> tuple["Values", Advantages, bool]:
        """Fit the critic to the window, in at least so many passes.

        With it come how the shards are to judge the new steps at each λ, and whether those have a
        rare event.
        """
        plan, new, discount = rollout.plan, rollout.sample.steps, self.endings.discount
        scaling = collected.moments.scaling(design)
        # These tell one episode from another, so the critic would learn each one's luck.
        scaling[1][design.lasting] = 0
        window = self.endings.applied(self.window, plan.time.horizon)
        critic = self.critic.suited(window, discount, rollout.time_limit)
        window = critic.with_clock(window.scaled(design.rescaled(*scaling, CLIP).scaled))
        # A late reward must travel back before the policy has settled against it.
        reach = config.critic_reach * self.discount.proven(config) / config.horizon
        gae_lambda = config.gae_lambda(reach, plan.eta, collected.envs)
        for step_size in config.critic_steps(new, passes):
            critic = critic.fit(window, gae_lambda, step_size, config, rng)

        newest, decays = window.newest(new), [discount * one for one in lambdas]
        mean = float((errors := critic.td_errors(newest)[0]).mean())
        advantages = newest.sum_ahead(errors - mean, decays[:1])
        std = float(advantages.std()) or 1.0
        units = mean, std, float(np.median(np.abs(advantages))) / std or 1.0
        shares = min(math.ceil(config.envs / plan.blocks), plan.eta)
        how = Advantages(plan, critic.frozen(), scaling, self.endings, decays, *units, shares)
        surprises = _surprises(errors - mean, newest, rollout)
        rare = any(has_rare_event(values, config) for values in surprises)
        return self.replace(critic=critic), how, rare


def _surprises(errors: Array, sample: Segments, rollout: Rollout) -> tuple[Array, Array]:
    """The sample's TD errors and all the rewards, but for those that any episode has at its end."""
    log = rollout.log
    errors[sample.ends[sample.over & ~sample.ended_early(rollout.time_limit)]] = 0
    last = log.lengths.cumsum()[log.kinds >= TRUNCATED] - 1
    return errors, np.delete(log.rewards - np.median(log.rewards), last)
