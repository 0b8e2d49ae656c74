"""`ActorCritic`: one update of the default learner."""

import copy
import math
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar, Self

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Json, Record, SettingsError, checks, sizes
from rayopt.rl.collect.collector import Collector, CollectorState, Rollout
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.collect.segments import Segments
from rayopt.rl.imitation.demonstrations import transitions
from rayopt.rl.imitation.start import Imitation
from rayopt.rl.learners.actor_critic.advice import advise
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.actor_critic.frame_fisher import FrameFisher
from rayopt.rl.learners.actor_critic.gradient import Advantages
from rayopt.rl.learners.actor_critic.natural_gradient import Fisher, input_basis
from rayopt.rl.learners.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.learners.actor_critic.policy_step import PolicyStep, TrustRegion
from rayopt.rl.learners.actor_critic.rare_events import RareEvents
from rayopt.rl.learners.actor_critic.search import NoiseScale, Search, Squares, measure
from rayopt.rl.learners.actor_critic.values import Values, critic_view
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.sampling.batch import Batch
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Meanwhile
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.parts.estimators import Sample

_START_STREAM, _LEARNING_STREAM = 4, 5
#: The most numbers in the observations that the driver holds.
_CELLS = 2**24
Shards = Sampler[ActorCriticOracle]


class ActorCriticState(Record):
    """All that it carries from one update to the next. What a checkpoint lacks starts afresh."""

    x: Array
    collected: CollectorState
    learnt: Values
    search: Search
    noise: NoiseScale
    rare: RareEvents
    #: How many episodes each env has played, where a long one counts as several.
    generations: float = 0.0
    #: The highest return of any of those episodes.
    highest: float = -math.inf
    k: int = 0


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Solver[ActorCriticState, ActorCriticOracle]):
    """Natural-gradient steps on B envs, each played for the smallest η that will do.

    Args:
        envs: B.
        eta: The levels of η, in place of the usual grid.
        batch_steps: About ηB, which fixes η.
        median: Take the geometric median of the groups, and add none of their pull.
        step_size: The most KL divergence of a step. None suits it to the batch.
        damping: What is added to the Fisher matrix.
        discount, gae: γ and λ, which otherwise are searched for and follow η.
    """

    envs: int | None = None
    eta: tuple[int, ...] | None = None
    batch_steps: int | None = None
    median: bool = False
    step_size: float | None = None
    damping: float = ActorCriticConfig.damping
    discount: float | None = None
    gae: float | None = None
    _config: ClassVar[ActorCriticConfig] = ActorCriticConfig()
    _collecting: ClassVar[CollectorConfig] = CollectorConfig()
    #: Advantages are standardised, so the gradient grows as a good policy's returns become alike.
    _can_diverge: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.envs is not None:
            sizes.within("envs", checks.whole("envs", self.envs), sizes.ENVS)
        if self.batch_steps is not None:
            checks.whole("batch_steps", self.batch_steps, least=2)
            sizes.within("batch_steps", self.batch_steps, sizes.BATCH_STEPS)
        largest = max(self.eta or [0]) * (self.envs or self._config.envs)
        sizes.within("eta times envs", largest, sizes.BATCH_STEPS)
        if self.eta and self.batch_steps:
            raise SettingsError("--batch-steps and --eta both fix eta; leave one out")
        checks.positive("damping", self.damping)
        if self.step_size is not None:
            checks.positive("step_size", self.step_size)
        for name, share in [("discount", self.discount), ("gae", self.gae)]:
            if share is not None:
                checks.fraction(name, share)

    def fitted_to(self, oracle: ActorCriticOracle) -> Self:
        """With the config that suits its actions."""
        fitted = copy.copy(self)
        object.__setattr__(fitted, "_config", type(self)._config.suited(oracle.box_entries))
        return fitted

    def _tuning(self) -> Json:
        return {"actor_critic": self._config, "collector": self._collecting}

    def init(self, x: Array, sampler: Shards) -> ActorCriticState:
        config, design = self._config, sampler.oracle.architecture
        collected = (collector := self.collector(sampler)).start(self._copies(collector), x)
        return ActorCriticState(
            x,
            collected,
            Values.start(design, collected.envs, config.width, sampler.rng(_START_STREAM)),
            Search(config.first_level(self._levels(collected.envs), collected.envs)),
            NoiseScale(),
            RareEvents(),
        )

    def _begin(self, state: ActorCriticState, sampler: Shards) -> ActorCriticState:
        if not (oracle := sampler.oracle).imitates:
            return state
        x, played = Imitation(sampler).run()
        steps, log = transitions(played, oracle.architecture)
        steps = steps.replace(rewards=log.weighted(oracle.weights, 0).rewards)
        state = self.init(x, sampler)
        return state.replace(learnt=state.learnt.replace(window=steps))

    def step(self, state: ActorCriticState, sampler: Shards) -> tuple[ActorCriticState, Report]:
        oracle, config, rng = sampler.oracle, self._config, sampler.rng(_LEARNING_STREAM, state.k)
        before, prepare = state, cache(partial(self._prepared, state, oracle, rng))
        state, rollout = self._collect(state, sampler, prepare)
        values, basis = prepare()
        eta, envs = rollout.plan.eta, state.collected.envs
        etas, steps = [eta, max(eta // 2, 1), max(eta // 4, 1)], eta * envs
        lambdas = [self.gae or config.gae_lambda(config.gae_reach, level, envs) for level in etas]
        values = values.including(rollout, state.collected, self.discount, config)
        # No policy moves before its critic knows anything, and a good one not before it knows much.
        blank = not (state.noise.signal or state.noise.noise)
        at_once = Imitation.config.critic_passes if oracle.informed and not state.k else int(blank)
        view = critic_view(oracle.architecture, state.collected.moments)
        values, how, rare = values.fit(rollout, view, lambdas, at_once, config, rng)
        state = state.replace(learnt=values)
        x, rescaling = state.x, self._rescaling(state, oracle)
        if not (state.k or oracle.informed):  # it played blind, as the observations had no units
            how, x, rescaling = how._replace(played=x), x + rescaling, 0 * rescaling

        # The paper's step: nested gradients from the shards, their median-of-means, the next η.
        pieces = rollout.batch._finer(steps, how.shares, MedianOfMeans(blocks=config.groups))
        # Until episodes have ended, no rare state may be overlooked in checking the step.
        blind = before.collected.episodes < 2 * envs
        checked = values.window.observations if blind else None
        fisher = self._fisher(oracle, x, rollout.sample, checked, basis, pieces, how, rng)
        # A rare event is real, and any other wild group gets its full pull as the samples grow.
        pull = math.inf if rare else math.sqrt(max(sampler.ledger.work / config.batch, 1))
        floor = 0.0 if oracle.informed else config.floor(state.generations)
        update = PolicyStep(oracle, pieces, x, fisher, 0 if self.median else pull, floor, config)
        halves = update.gradients(x, etas, how) * values.informative(rollout)
        squares = measure(halves, fisher.solve, steps / config.batch, config.slack)
        state, columns = self._searched(state, squares, rollout)

        ascent, signal = halves[:, 0].sum(axis=0), state.noise.signal_share(steps)
        remembered, factor = state.rare.after(squares.whole * how.std**2, rare, steps, config)
        region = self._trust_region(before, state, oracle, steps, factor, blind)
        # Where episodes can end early, one long move leads over an edge that the batch has not
        # shown. Elsewhere it beats several epochs, which fit more of the batch's noise.
        epochs = config.epochs(steps, signal) if values.critic.hazard and state.k else 1
        kl = 0.0
        # With no signal the barrier alone searches more widely, but not away from a good policy.
        mean = state.collected.returns.mean
        poor = blank or (mean < state.highest and not math.isclose(mean, state.highest))
        moves = ascent.any() or (poor and not oracle.informed)
        # After a change of the discount, the critic is an update behind.
        if moves and values.discount.level == before.learnt.discount.level:
            x, kl = update.take(ascent, how, rescaling, region, epochs if ascent.any() else 1)

        columns |= {"kl": kl, "overruled": update.overruled, "discount": values.critic.discount}
        noise = float(np.sum((halves[0, 0] - halves[1, 0]) ** 2))
        bias = float(np.linalg.norm(ascent - halves[:, 1].sum(axis=0)))
        sample, norm = Sample(-ascent, eta, envs, noise, None, bias), float(np.linalg.norm(ascent))
        columns = rollout.columns | columns
        report = Report(sample, region.kl, norm, 1.0, columns, converged=rollout.stalled)
        return state.replace(x=x, rare=remembered, k=state.k + 1), report

    def collector(self, sampler: Shards) -> Collector:
        """What plays its envs."""
        return Collector(sampler, self._collecting)

    def _copies(self, collector: Collector) -> int:
        """B, counted in copies of the env, each of which may be a vector env."""
        config, steps = self._config, self.batch_steps
        envs = self.envs or max(config.envs, collector.sampler.oracle.source.envs)
        if steps and not self.envs:  # so that η lies near the grid
            envs = max(min(envs, 4 * steps // config.shortest), steps // config.first, 1)
            envs = math.ceil(min(envs, sizes.ENVS) / collector.sampler.oracle.source.agents)
        return collector.copies(envs, asked=bool(self.envs))

    def _levels(self, envs: int) -> list[int]:
        if self.batch_steps:
            return [max(round(self.batch_steps / envs), 1)]
        return list(self.eta or self._config.grid(envs))

    def _early_eta(self, state: ActorCriticState, envs: int) -> int:
        """That of the small batches with which a clone starts, and 0 after those or without one."""
        near = Imitation.config
        if state.collected.clone is None or self.eta or self.batch_steps:
            return 0
        steps = near.first_batch * 2 ** min(state.k // near.doubling, 30)
        eta = max(steps // envs, self._config.shortest // 2)
        return eta if steps < self._config.batch else 0

    def _prepared(
        self, state: ActorCriticState, oracle: ActorCriticOracle, rng: Generator
    ) -> tuple[Values, Array | None]:
        """All that the driver can do while the shards play, from the steps before theirs."""
        view, config = critic_view(oracle.architecture, state.collected.moments), self._config
        rows, basis = state.learnt.window.observations, None
        if len(oracle.architecture.shift) > config.basis_inputs:
            policy = oracle.dense_policy(state.x[oracle.encoder_size :])
            basis = input_basis(policy, rows[:: max(len(rows) // config.batch, 1)])
        return state.learnt.caught_up(view, oracle.horizon, config, rng), basis

    def _collect(
        self, state: ActorCriticState, sampler: Shards, meanwhile: Meanwhile
    ) -> tuple[ActorCriticState, Rollout]:
        """Play η steps in each env."""
        config, collector = self._config, self.collector(sampler)
        sampler.try_shards()  # B may follow their number
        collected = collector.renewed(state.collected, self._copies(collector))
        width, levels = sampler.oracle.architecture.width, self._levels(collected.envs)
        search = state.search if state.search.level < len(levels) else Search(len(levels) - 1)
        rows = min(config.sample_size(width), max(_CELLS // width, 1))
        eta = self._early_eta(state, collected.envs) or levels[search.level]
        collected, rollout = collector.collect(collected, state.x, eta, rows, meanwhile)
        advise(sampler.findings, sampler.oracle, rollout, sampler.ledger.work, sampler._ready)
        played = len(collected.returns.latest) / collected.envs
        played = max(played, len(rollout.log.rewards) / (config.envs * config.episode))
        highest = float(collected.returns.latest.max(initial=state.highest))
        state = state.replace(collected=collected, search=search, highest=highest)
        return state.replace(generations=state.generations + played), rollout

    def _rescaling(self, state: ActorCriticState, oracle: ActorCriticOracle) -> Array:
        """The move of x that brings its scaling up to date."""
        move = np.zeros_like(state.x)
        if oracle.normalize:
            wanted = np.concatenate(state.collected.moments.scaling(oracle.architecture))
            move[-len(wanted) :] = wanted - state.x[-len(wanted) :]
        return move

    def _fisher(
        self,
        oracle: ActorCriticOracle,
        x: Array,
        sample: Segments,
        checked: Array | None,
        basis: Array | None,
        pieces: Batch,
        how: Advantages,
        rng: Generator,
    ) -> Fisher | FrameFisher:
        config, sees = self._config, oracle.architecture.sees
        some = rng.permutation(sample.steps)[: config.batch]
        steps, dense_x = (sample.observations[some], sample.actions[some]), x[oracle.encoder_size :]
        damping = self.damping * (config.feature_damping if sees else 1)
        if len(log_std := oracle.policy(x).log_std):
            damping *= math.exp(-config.damping_power * log_std.mean())
        dense = Fisher(oracle.dense_policy, dense_x, *steps, damping, checked, basis)
        return FrameFisher(dense, pieces, x, how, self.damping, config) if sees else dense

    def _searched(
        self, state: ActorCriticState, squares: Squares, rollout: Rollout
    ) -> tuple[ActorCriticState, dict[str, float]]:
        """With the next update's η, and the history's columns that say why."""
        config, eta, envs = self._config, rollout.plan.eta, state.collected.envs
        grid = self._levels(envs)
        # A longer discount needs longer rollouts.
        levels = range(
            config.first_level(grid, envs) if state.learnt.discount.level else 0, len(grid)
        )
        if squares.whole <= 0:
            unknown = dict.fromkeys([*state.search.columns(), "noise_scale"], math.nan)
            return state.replace(search=state.search.raised(levels)), unknown
        search = state.search.including(squares, config)
        noise = state.noise.including(squares, eta * envs, config)
        lifetime = 1 / max(state.learnt.critic.hazard, 1 / config.episode)
        episode = min(lifetime, rollout.time_limit or rollout.plan.time.horizon) / eta
        moved = (
            state.search if self._early_eta(state, envs) else search.moved(levels, episode, config)
        )
        state = state.replace(search=moved, noise=noise)
        return state, search.columns() | {"noise_scale": noise.steps}

    def _trust_region(
        self,
        before: ActorCriticState,
        state: ActorCriticState,
        oracle: ActorCriticOracle,
        steps: int,
        factor: float,
        blind: bool,
    ) -> TrustRegion:
        """How far this update may move. `factor` is that of `RareEvents`."""
        config, actions = self._config, oracle.architecture.head.width
        kl = self.step_size or config.kl_bound(steps, state.noise.signal_share(steps), actions)
        if self._early_eta(state, state.collected.envs) and not self.step_size:
            kl = max(kl, Imitation.config.first_kl)
        std_fall = config.std_pace * (state.generations**2 - before.generations**2)
        factor = min(factor, 1) if self.step_size else factor
        # Once rewards have proved to come late, even a step that is spread out must wait for them.
        concentration = 0 if state.learnt.discount.level else config.concentration
        return TrustRegion(kl * factor, std_fall, kl if blind else math.inf, concentration)
