"""`ActorCritic`: one step of the recipe. It is ours, and not in the paper."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from rayopt.core import Array, Query, Record, checks
from rayopt.rl.actor_critic import discounts, trust_region
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.discounts import DiscountGrid, DiscountState
from rayopt.rl.actor_critic.episodes import Episodes
from rayopt.rl.actor_critic.oracle import CriticTargets, EpisodeCollector
from rayopt.rl.actor_critic.progress import Progress
from rayopt.rl.actor_critic.schedule import BatchSchedule
from rayopt.rl.actor_critic.update import Update
from rayopt.rl.policies.scaling import Moments
from rayopt.rl.problem import LENGTH
from rayopt.rl.rollouts import success_rate
from rayopt.sampling.sampler import Batch, Sampler
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.parts.estimators import Sample

_log = logging.getLogger(__name__)
_START_STREAM, _LEARNING_STREAM = 4, 5
#: Env steps in a block.
_BLOCK = 1000
#: How a batch with no signal makes the next grow, and how far that goes.
_GROWTH, _MOST_GROWTH = 1.5, 16.0
#: The effective updates for which noise widens, as long as no episode has terminated.
_WIDENING_UPDATES = 8
#: The weight of the newest iterate in the average.
_AVERAGING = 0.2
#: Further attempts after a stall far from the goal, and how much wider each one's noise starts.
_RESTARTS, _WIDER = 3, 1.5
#: The env steps to expect of a run with no budget, scoring included, in judging if Ray will pay.
_USUAL_RUN = 300_000


class ActorCriticState(Record, stored_as={"effective_updates": "clock"}):
    x: Array
    #: A running mean of the iterates, which is free of much of their jitter.
    average: Array
    moments: Moments
    critic: Critic
    replay: Episodes
    discount_state: DiscountState
    progress: Progress
    #: The mean length of the last episodes, and the batch as a multiple of its usual size.
    length: float
    growth: float = 1.0
    #: The effective updates of this attempt, as `pacing` counts them.
    effective_updates: float = 0.0
    #: Whether an episode of this attempt has terminated, and the steps that have widened its noise.
    ended: bool = False
    widened: int = 0
    attempt: int = 0
    #: `Sampler.stage` at the last step.
    stage: int = 0
    k: int = 0


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Solver[ActorCriticState, EpisodeCollector]):
    """Natural-gradient steps on an `EpisodeCollector`, with a critic for each level of η.

    Args:
        batch_steps: About how many env steps a batch has, in whole episodes. None starts
            at 2,000 and grows in a long run.
        step_size: The most KL divergence of a step. None suits it to the batch.
        damping: What is added to the Fisher matrix.
        discount, gae: γ and λ, in place of those that the run chooses.
    """

    batch_steps: int | None = None
    step_size: float | None = None
    damping: float = 0.03
    discount: float | None = None
    gae: float | None = None

    def __post_init__(self) -> None:
        if self.batch_steps is not None:
            checks.whole("batch_steps", self.batch_steps, least=2)
        checks.positive("damping", self.damping)
        if self.step_size is not None:
            checks.positive("step_size", self.step_size)
        for name, share in [("discount", self.discount), ("gae", self.gae)]:
            if share is not None:
                checks.fraction(name, share)

    def _grid(self, oracle: EpisodeCollector) -> DiscountGrid:
        return DiscountGrid.of(oracle.horizon, self.discount, self.gae)

    def init(self, x: Array, sampler: Sampler[EpisodeCollector]) -> ActorCriticState:
        oracle = sampler.oracle
        if sampler.blocks:
            sampler.cut(BatchSchedule.at(0, self.batch_steps).steps)
        design, rng = oracle.architecture, sampler.rng(_START_STREAM)
        scaled = oracle.warm and oracle.normalize
        moments = Moments.behind(design) if scaled else Moments.start(len(design.shift))
        critic = Critic.start(design.width, len(self._grid(oracle).horizons), rng)
        replay, length = Episodes.none(design.width, design.head.width), float(oracle.horizon)
        return ActorCriticState(x, x, moments, critic, replay, DiscountState(), Progress(), length)

    def step(
        self, state: ActorCriticState, sampler: Sampler[EpisodeCollector]
    ) -> tuple[ActorCriticState, Report]:
        oracle = sampler.oracle
        changed = state.stage != sampler.stage
        if self._will_restart(state, oracle) and not changed:
            state = self._restart(state, sampler)
        grid, age = self._grid(oracle), state.progress.age
        schedule = BatchSchedule.at(state.effective_updates, self.batch_steps)
        rng = sampler.rng(_LEARNING_STREAM, state.k)
        batch, episodes = self._collect(state, schedule, sampler)
        ended = state.ended or not episodes.truncated.all()
        state = state.replace(moments=state.moments.including(episodes.observations), ended=ended)
        rescaling = self._rescaling(state, oracle)
        if not age:
            endings = int(np.count_nonzero(~episodes.truncated))
            lifetime = min(episodes.steps / max(endings, 1e-9), 2 * oracle.horizon)
            state = state.replace(discount_state=grid.start(lifetime))
            if not oracle.warm:
                # The first policy was blind, as the observations' units were unknown.
                x, rescaling = state.x + rescaling, 0 * rescaling
                state = state.replace(x=x, average=x)
        scaling = state.moments.scaling(oracle.source.observation_space)
        update = Update(oracle, batch, state.x, episodes, schedule, rng)
        targets = CriticTargets(state.critic, scaling, grid.discounts, grid.critic_lambda)
        critic, replay = update.fit_critic(targets, state.replay, age)
        targets = targets._replace(critic=critic, gae_lambda=grid.gae_lambda)
        halves, natural = update.differentiate(targets, self.damping)
        gains = None if episodes.no_signal else discounts.gains(halves, natural)
        state = self._choose(state.replace(critic=critic, replay=replay), grid, schedule, gains)

        shares, bound = grid.shares(state.discount_state), self.step_size or schedule.bound
        first, second = shares @ halves
        move = update.move(first + second, shares, rescaling, bound, can_terminate=ended)
        state, move = self._explore(state, move, schedule, oracle)
        x, divergence = trust_region.kl_backtrack(oracle.policy, state.x, move, update.rows, bound)

        mean_return = float(episodes.returns.mean())
        progress = state.progress.after(mean_return, oracle.goal)
        state = state.replace(
            x=x,
            average=state.average
            + (1 - (1 - _AVERAGING) ** schedule.batch_scale) * (x - state.average),
            progress=state.progress.anew(mean_return) if changed else progress,
            stage=sampler.stage,
            length=float(episodes.lengths.mean()),
            effective_updates=state.effective_updates + schedule.batch_scale,
            k=state.k + 1,
        )
        eta = grid.eta(state.discount_state, oracle.horizon)
        noise = float(np.sum((first - second) ** 2)) if second.any() else math.nan
        sample = Sample(-(first + second), eta, len(episodes.lengths), noise, None)
        columns = {LENGTH: state.length, "return": mean_return, "kl": divergence}
        if (rate := success_rate(episodes.successes)) is not None:
            columns["success_rate"] = rate
        columns["attempt"] = state.attempt
        stalled = state.progress.stalled and not self._will_restart(state, oracle)
        columns["stalled"], norm = float(stalled), float(np.linalg.norm(sample.gradient))
        return state, Report(sample, bound, norm, 1.0, columns, converged=stalled)

    def _collect(
        self, state: ActorCriticState, schedule: BatchSchedule, sampler: Sampler[EpisodeCollector]
    ) -> tuple[Batch, Episodes]:
        oracle = sampler.oracle
        if sampler.progress is None:
            sampler.progress = min((sampler.ledger.work + schedule.steps) / _USUAL_RUN, 0.5)
        steps = round(schedule.steps * state.growth)
        each = max(_BLOCK, state.length * (oracle.source.lanes or 1))
        batch = sampler.batch(steps, blocks=sampler.blocks or 2 * max(1, round(steps / each / 2)))
        # After a large step, episodes may be far longer than they were.
        length = min(state.length * schedule.batch_scale, oracle.horizon)
        return batch, Episodes.join(
            batch.spread(EpisodeCollector.collect, Query(state.x, oracle.horizon), length)
        )

    def _rescaling(self, state: ActorCriticState, oracle: EpisodeCollector) -> Array:
        """The move of x that brings its scaling up to date."""
        move = np.zeros_like(state.x)
        if oracle.normalize:
            wanted = np.concatenate(state.moments.scaling(oracle.source.observation_space))
            move[-len(wanted) :] = wanted - state.x[-len(wanted) :]
        return move

    def _choose(
        self, state: ActorCriticState, grid: DiscountGrid, batch: BatchSchedule, gains: Array | None
    ) -> ActorCriticState:
        """Set η for this step, and the batch for the next. With no signal, `gains` is None."""
        if gains is not None:
            discount_state = grid.moved(
                state.discount_state, gains, state.effective_updates, batch.batch_scale
            )
            return state.replace(
                discount_state=discount_state, growth=max(1.0, state.growth / _GROWTH**0.5)
            )
        if state.discount_state.level < grid.top:
            return state.replace(discount_state=grid.raised(state.discount_state))
        return state.replace(growth=min(_GROWTH * state.growth, _MOST_GROWTH))

    def _explore(
        self, state: ActorCriticState, move: Array, batch: BatchSchedule, oracle: EpisodeCollector
    ) -> tuple[ActorCriticState, Array]:
        """Widen the noise while nothing can go wrong, and take that back once something can."""
        policy = oracle.policy(state.x)
        if state.effective_updates < _WIDENING_UPDATES and not (state.ended or oracle.warm):
            return state.replace(widened=state.widened + 1), trust_region.widened(
                policy, move, batch.batch_scale
            )
        if state.ended and state.widened and not state.attempt:
            back = trust_region.widened(policy, move, batch.batch_scale, to=policy.head.initial)
            return state.replace(widened=state.widened - 1), back
        return state, move

    def _will_restart(self, state: ActorCriticState, oracle: EpisodeCollector) -> bool:
        progress = state.progress
        return state.attempt < _RESTARTS and progress.stalled and progress.far_from(oracle.goal)

    def _restart(
        self, state: ActorCriticState, sampler: Sampler[EpisodeCollector]
    ) -> ActorCriticState:
        oracle = sampler.oracle
        design, attempt = oracle.architecture, state.attempt + 1
        _log.info("stalled far below %g, so starting afresh; the best policy is kept", oracle.goal)
        weights = design.network.initial(int(sampler.rng(_START_STREAM, attempt).integers(2**63)))
        log_std = design.head.initial + min(attempt, 2) * math.log(_WIDER)
        x = np.concatenate([weights, log_std, oracle.x0[len(weights) + len(log_std) :]])
        return self.init(x, sampler).replace(attempt=attempt, stage=state.stage, k=state.k)
