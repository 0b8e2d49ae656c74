"""`ActorCritic`: one step of the recipe. It is ours, and not in the paper."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt.core import checks
from rayopt.core.oracle import Array, Query
from rayopt.core.records import Record
from rayopt.rl.actor_critic import discounts, schedule, trust_region
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.discounts import Ladder, Position
from rayopt.rl.actor_critic.episodes import Episodes
from rayopt.rl.actor_critic.oracle import Lesson
from rayopt.rl.actor_critic.progress import Progress
from rayopt.rl.actor_critic.update import Learning
from rayopt.rl.policies.scaling import Moments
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
#: The ticks for which noise widens, as long as no episode has ended. Exploring costs little there.
_BOLD = 8
#: The weight of the newest iterate in the average.
_AVERAGING = 0.2
#: Further attempts after a stall far from the goal, and how much wider each one's noise starts.
_RESTARTS, _WIDER = 3, 1.5
#: The env steps to expect of a run with no budget, scoring included, in judging if Ray will pay.
_USUAL_RUN = 300_000


class State(Record):
    x: Array
    #: A running mean of the iterates, which is free of much of their jitter.
    average: Array
    moments: Moments
    critic: Critic
    replay: Episodes
    position: Position
    progress: Progress
    #: The mean length of the last episodes, and the batch as a multiple of its usual size.
    length: float
    growth: float = 1.0
    #: The ticks of this attempt, as `pacing` counts them.
    clock: float = 0.0
    #: Whether an episode of this attempt has terminated, and the steps that have widened its noise.
    ended: bool = False
    widened: int = 0
    attempt: int = 0
    #: `Sampler.stage` at the last step.
    stage: int = 0
    k: int = 0


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Solver):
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
        optional: Any = {"step_size": checks.positive, "discount": checks.fraction}
        for name, check in (optional | {"gae": checks.fraction}).items():
            if getattr(self, name) is not None:
                check(name, getattr(self, name))

    def _ladder(self, oracle: Any) -> Ladder:
        return Ladder.of(oracle.horizon, self.discount, self.gae)

    def init(self, x: Array, sampler: Sampler) -> State:
        oracle: Any = sampler.oracle
        if sampler.blocks:
            sampler.cut(schedule.Pace.at(0, self.batch_steps).steps)
        design, rng = oracle.architecture, sampler.rng(_START_STREAM)
        scaled = oracle.warm and oracle.normalize
        return State(
            x,
            x,
            Moments.behind(design) if scaled else Moments.start(len(design.shift)),
            Critic.start(design.width, len(self._ladder(oracle).horizons), rng),
            Episodes.none(design.width, design.head.width),
            Position(),
            Progress(),
            float(oracle.horizon),
        )

    def step(self, state: State, sampler: Sampler) -> tuple[State, Report]:
        oracle: Any = sampler.oracle
        changed = state.stage != sampler.stage
        if self._will_restart(state, oracle) and not changed:
            state = self._restart(state, sampler)
        ladder, age = self._ladder(oracle), state.progress.age
        pace, rng = (
            schedule.Pace.at(state.clock, self.batch_steps),
            sampler.rng(_LEARNING_STREAM, state.k),
        )
        batch, episodes = self._collect(state, pace, sampler)
        ended = state.ended or not episodes.cut.all()
        state = state.but(moments=state.moments.including(episodes.observations), ended=ended)
        rescaling = self._rescaling(state, oracle)
        if not age:
            endings = int(np.count_nonzero(~episodes.cut))
            lifetime = min(episodes.steps / max(endings, 1e-9), 2 * oracle.horizon)
            state = state.but(position=ladder.start(lifetime))
            if not oracle.warm:
                # The first policy was blind, as the observations' units were unknown.
                x, rescaling = state.x + rescaling, 0 * rescaling
                state = state.but(x=x, average=x)
        scaling = state.moments.scaling(oracle.source.observation_space)
        learning = Learning(oracle, batch, state.x, episodes, pace, rng)
        lesson = Lesson(state.critic, scaling, ladder.discounts, ladder.target_decays)
        critic, replay = learning.criticise(lesson, state.replay, age)
        lesson = lesson._replace(critic=critic, decays=ladder.decays)
        halves, natural = learning.differentiate(lesson, self.damping)
        gains = None if episodes.silent else discounts.gains(halves, natural)
        state = self._choose(state.but(critic=critic, replay=replay), ladder, pace, gains)

        shares, bound = ladder.shares(state.position), self.step_size or pace.bound
        first, second = shares @ halves
        move = learning.move(first + second, shares, rescaling, bound, falls=ended)
        state, move = self._explore(state, move, pace, oracle)
        x, divergence = trust_region.held(oracle.policy, state.x, move, learning.rows, bound)

        mean_return = float(episodes.returns.mean())
        progress = state.progress.after(mean_return, oracle.goal)
        state = state.but(
            x=x,
            average=state.average + (1 - (1 - _AVERAGING) ** pace.tempo) * (x - state.average),
            progress=state.progress.anew(mean_return) if changed else progress,
            stage=sampler.stage,
            length=float(episodes.lengths.mean()),
            clock=state.clock + pace.tempo,
            k=state.k + 1,
        )
        eta, noise = (
            ladder.eta(state.position, oracle.horizon),
            float(np.sum((first - second) ** 2)) if second.any() else math.nan,
        )
        sample = Sample(-(first + second), eta, len(episodes.lengths), noise, None)
        columns = {"length": state.length, "return": mean_return, "kl": divergence}
        if (rate := success_rate(episodes.successes)) is not None:
            columns["success_rate"] = rate
        columns["attempt"] = state.attempt
        columns["stalled"] = float(state.progress.stalled and not self._will_restart(state, oracle))
        return state, Report(sample, bound, float(np.linalg.norm(sample.gradient)), 1.0, columns)

    def _collect(
        self, state: State, pace: schedule.Pace, sampler: Sampler
    ) -> tuple[Batch, Episodes]:
        oracle: Any = sampler.oracle
        if sampler.progress is None:
            sampler.progress = min((sampler.ledger.work + pace.steps) / _USUAL_RUN, 0.5)
        steps = round(pace.steps * state.growth)
        each = max(_BLOCK, state.length * (oracle.source.lanes or 1))
        batch = sampler.batch(steps, blocks=sampler.blocks or 2 * max(1, round(steps / each / 2)))
        # After a large step, episodes may be far longer than they were.
        length = min(state.length * pace.tempo, oracle.horizon)
        return batch, Episodes.join(batch.spread("collect", Query(state.x, oracle.horizon), length))

    def _rescaling(self, state: State, oracle: Any) -> Array:
        """The move of x that brings its scaling up to date."""
        move = np.zeros_like(state.x)
        if oracle.normalize:
            wanted = np.concatenate(state.moments.scaling(oracle.source.observation_space))
            move[-len(wanted) :] = wanted - state.x[-len(wanted) :]
        return move

    def _choose(
        self, state: State, ladder: Ladder, pace: schedule.Pace, gains: Array | None
    ) -> State:
        """Set η for this step, and the batch for the next. With no signal, `gains` is None."""
        if gains is not None:
            position = ladder.moved(state.position, gains, state.clock, pace.tempo)
            return state.but(position=position, growth=max(1.0, state.growth / _GROWTH**0.5))
        if state.position.level < ladder.top:
            return state.but(position=ladder.raised(state.position))
        return state.but(growth=min(_GROWTH * state.growth, _MOST_GROWTH))

    def _explore(
        self, state: State, move: Array, pace: schedule.Pace, oracle: Any
    ) -> tuple[State, Array]:
        """Widen the noise while nothing can go wrong, and take that back once something can."""
        policy = oracle.policy(state.x)
        if state.clock < _BOLD and not (state.ended or oracle.warm):
            return state.but(widened=state.widened + 1), trust_region.widened(
                policy, move, pace.tempo
            )
        if state.ended and state.widened and not state.attempt:
            back = trust_region.widened(policy, move, pace.tempo, to=policy.head.initial)
            return state.but(widened=state.widened - 1), back
        return state, move

    def _will_restart(self, state: State, oracle: Any) -> bool:
        progress = state.progress
        return state.attempt < _RESTARTS and progress.stalled and progress.far_from(oracle.goal)

    def _restart(self, state: State, sampler: Sampler) -> State:
        oracle: Any = sampler.oracle
        design, attempt = oracle.architecture, state.attempt + 1
        _log.info("stalled far below %g, so starting afresh; the best policy is kept", oracle.goal)
        weights = design.network.initial(int(sampler.rng(_START_STREAM, attempt).integers(2**63)))
        own = design.head.initial + min(attempt, 2) * math.log(_WIDER)
        x = np.concatenate([weights, own, oracle.x0[len(weights) + len(own) :]])
        return self.init(x, sampler).but(attempt=attempt, stage=state.stage, k=state.k)
