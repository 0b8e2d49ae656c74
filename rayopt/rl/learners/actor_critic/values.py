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
from rayopt.rl.policies.scaling import CLIP, Moments


class Values(Record):
    """The critic, the steps that it learns from, and what its targets depend on."""

    critic: Critic
    #: The newest steps that the driver has got.
    window: Segments
    discount: DiscountSearch
    endings: Endings
    #: Adam's step size in each pass that the critic still owes the window, and λ in its targets.
    owed: Array | None = None
    gae_lambda: float = 0.0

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
        # A late reward must travel back before the policy has settled against it.
        reach = config.critic_reach * search.proven(config) / config.horizon
        gae_lambda = config.gae_lambda(reach, rollout.plan.eta, collected.envs)
        return Values(self.critic, window, search, endings, None, gae_lambda)

    def informative(self, rollout: Rollout) -> bool:
        """Whether a reward or an ending tells one step from another. Else advantages are noise."""
        known = self.window.rewards[~np.isnan(self.window.rewards)]
        rewards, early = (
            np.append(known, rollout.log.rewards),
            self.window.ended_early(rollout.time_limit),
        )
        return bool(np.ptp(rewards) or (rewards[0] and early.any()))

    def caught_up(
        self, view: Architecture, horizon: int, config: ActorCriticConfig, rng: Generator
    ) -> "Values":
        """After the passes that are owed. The driver makes them while the shards play."""
        if self.owed is None or not len(self.owed):
            return self
        critic = self._passes(self.window, view, horizon, self.owed.tolist(), config, rng)[0]
        return self.replace(critic=critic, owed=None)

    def fit(
        self,
        rollout: Rollout,
        view: Architecture,
        lambdas: list[float],
        at_once: int,
        config: ActorCriticConfig,
        rng: Generator,
    ) -> tuple["Values", Advantages, bool]:
        """Fit the critic to the newest steps in one pass, or else in at least `at_once` to all.

        With it come how the shards are to judge the new steps at each λ, and whether those have a
        rare event.
        """
        plan, new, recent = rollout.plan, rollout.sample.steps, self.window
        sizes, owed = config.critic_steps(new, at_once), list[float]()
        if not at_once:
            recent = recent.newest(min(config.waited_steps(view.width), recent.steps))
            sizes, owed = sizes[-1:], sizes[: len(sizes) - (recent.steps == self.window.steps)]
        critic, recent = self._passes(recent, view, plan.time.horizon, sizes, config, rng)

        newest = recent.newest(min(new, recent.steps))
        decays = [critic.discount * one for one in lambdas]
        mean = float((errors := critic.td_errors(newest)[0]).mean())
        advantages = newest.sum_ahead(errors - mean, decays[:1])
        std = float(advantages.std()) or 1.0
        units = mean, std, float(np.median(np.abs(advantages))) / std or 1.0
        shares, scaling = (
            min(math.ceil(config.envs / plan.blocks), plan.eta),
            (view.shift, view.scale),
        )
        how = Advantages(plan, critic.frozen(), scaling, self.endings, decays, *units, shares)
        surprises = _surprises(errors - mean, newest, rollout)
        rare = any(has_rare_event(values, config) for values in surprises)
        return self.replace(critic=critic, owed=np.array(owed)), how, rare

    def _passes(
        self,
        steps: Segments,
        view: Architecture,
        horizon: int,
        sizes: list[float],
        config: ActorCriticConfig,
        rng: Generator,
    ) -> tuple[Critic, Segments]:
        """The critic after a pass at each step size, and the steps as it takes them."""
        steps = self.endings.applied(steps, horizon)
        critic = self.critic.suited(steps, self.endings.discount, self.endings.limit)
        steps = critic.with_clock(steps.scaled(view.scaled))
        for size in sizes:
            critic = critic.fit(steps, self.gae_lambda, size, config, rng)
        return critic, steps


def critic_view(design: Architecture, moments: Moments) -> Architecture:
    """The design that scales the critic's observations."""
    shift, scale = moments.scaling(design)
    # These tell one episode from another, so the critic would learn each one's luck.
    scale[design.lasting] = 0
    return design.rescaled(shift, scale, CLIP)


def _surprises(errors: Array, sample: Segments, rollout: Rollout) -> tuple[Array, Array]:
    """The sample's TD errors and all the rewards, but for those that any episode has at its end."""
    log = rollout.log
    errors[sample.ends[sample.over & ~sample.ended_early(rollout.time_limit)]] = 0
    last = log.lengths.cumsum()[log.kinds >= TRUNCATED] - 1
    return errors, np.delete(log.rewards - np.median(log.rewards), last)
