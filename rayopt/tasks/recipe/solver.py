"""`ActorCritic`: one step of the recipe. It is ours, and not in the paper."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt import checks
from rayopt.oracle import Array, Query
from rayopt.problems.policy.gradient.critic import Critic
from rayopt.problems.policy.gradient.episodes import Episodes, success_rate
from rayopt.problems.policy.gradient.natural import Scores, inverse_fisher
from rayopt.problems.policy.models.scaling import CLIP, Moments
from rayopt.records import Record
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.estimators import Sample
from rayopt.tasks.recipe import horizon, trust
from rayopt.tasks.recipe.horizon import Ladder, Position
from rayopt.tasks.recipe.progress import Progress

_log = logging.getLogger(__name__)
_START_STREAM, _CRITIC_STREAM = 4, 5
#: The first bound on a step's KL divergence, and the steps after which it has halved.
_BOUND, _HALVED = 0.02, 300
#: Env steps in a block.
_BLOCK = 1000
#: The critic learns from this batch and earlier ones, up to so many batches, steps or numbers.
_REPLAY_BATCHES, _REPLAY_STEPS, _REPLAY_CELLS = 6, 12_000, 2**24
#: The critic's passes a step at first, and the steps after which they thin out toward one.
_PASSES, _EAGER = 3, 25
#: The weight of the log barrier, beside advantages of deviation 1. Under an entropy bonus, an
#: action that looked bad at first would become too rare to be tried again (Agarwal et al. 2021).
_BARRIER = 0.003
#: How a batch with no signal makes the next grow, and how far that goes.
_GROWTH, _MOST_GROWTH = 1.5, 16.0
#: The weight of the newest iterate in the average.
_AVERAGING = 0.2
#: Further attempts after a stall far from the goal, and how much wider each one's noise starts.
_RESTARTS, _WIDER = 3, 1.5


class State(Record):
    x: Array
    #: A running mean of the iterates, which is free of much of their jitter.
    average: Array
    moments: Moments
    critic: Critic
    replay: Episodes
    position: Position
    progress: Progress
    #: The mean length of the last episodes, and the batch as a multiple of `batch_steps`.
    length: float
    growth: float = 1.0
    attempt: int = 0
    #: `Sampler.stage` at the last step.
    stage: int = 0
    k: int = 0


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Solver):
    """Natural-gradient steps on an `EpisodeCollector`, with a critic for each level of η.

    Args:
        batch_steps: About how many env steps a batch has. Episodes are always whole.
        step_size: The most KL divergence of a step. None starts at 0.02 and falls slowly.
        damping: What is added to the Fisher matrix.
        discount, gae: γ and λ, in place of those that the run chooses.
    """

    batch_steps: int = 2000
    step_size: float | None = None
    damping: float = 0.03
    discount: float | None = None
    gae: float | None = None

    def __post_init__(self) -> None:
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
            sampler.cut(self.batch_steps)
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
        episodes = self._collect(state, sampler)
        state = state.but(moments=state.moments.including(episodes.observations))
        rescaling = self._rescaling(state, oracle)
        if not age:
            endings = int(np.count_nonzero(~episodes.cut))
            lifetime = min(episodes.steps / max(endings, 1e-9), 2 * oracle.horizon)
            state = state.but(position=ladder.start(lifetime))
            if (
                not oracle.warm
            ):  # the first policy was blind, as the observations' units were unknown
                x, rescaling = state.x + rescaling, 0 * rescaling
                state = state.but(x=x, average=x)
        state, advantages = self._criticise(state, episodes, ladder, sampler)

        policy = oracle.policy(state.x)
        rows = policy.architecture.scaled(episodes.observations)
        solve = inverse_fisher(policy, rows, episodes.samples, self.damping)
        parts = _halves(episodes)
        scores = [Scores(policy, rows[part], episodes.samples[part]) for part in parts]
        halves = np.array(
            [[s.gradient(a) for a in advantages[p].T] for s, p in zip(scores, parts, strict=True)]
        )
        halves /= episodes.steps
        natural = np.array([[solve(gradient) for gradient in half] for half in halves])
        state = self._choose(
            state, ladder, None if episodes.silent else horizon.gains(halves, natural)
        )

        first, second = ladder.shares(state.position) @ halves
        ascent = first + second
        ascent += _BARRIER * sum(part.barrier_gradient() for part in scores) / episodes.steps
        if episodes.silent and len(policy.own):
            ascent[-len(policy.own) :] += _BARRIER
        bound = self.step_size or _BOUND / (1 + age / _HALVED)
        rescaling[: len(ascent)] = trust.sized(policy, scores, solve(ascent), bound)
        x, divergence = trust.held(oracle.policy, state.x, rescaling, episodes.observations, bound)

        mean_return = float(episodes.returns.mean())
        progress = state.progress.after(mean_return, oracle.goal)
        state = state.but(
            x=x,
            average=state.average + _AVERAGING * (x - state.average),
            progress=state.progress.anew(mean_return) if changed else progress,
            stage=sampler.stage,
            length=float(episodes.lengths.mean()),
            k=state.k + 1,
        )
        eta, noise = (
            ladder.eta(state.position, oracle.horizon),
            float(np.sum((first - second) ** 2)),
        )
        sample = Sample(-(first + second), eta, len(episodes.lengths), noise, None)
        columns = {"length": state.length, "return": mean_return, "kl": divergence}
        if (rate := success_rate(episodes.successes)) is not None:
            columns["success_rate"] = rate
        columns["attempt"] = state.attempt
        columns["stalled"] = float(state.progress.stalled and not self._will_restart(state, oracle))
        return state, Report(sample, bound, float(np.linalg.norm(sample.gradient)), 1.0, columns)

    def _collect(self, state: State, sampler: Sampler) -> Episodes:
        oracle: Any = sampler.oracle
        steps = round(self.batch_steps * state.growth)
        each = max(_BLOCK, state.length * (oracle.source.lanes or 1))
        batch = sampler.batch(steps, blocks=sampler.blocks or 2 * max(1, round(steps / each / 2)))
        return Episodes.join(batch.spread("collect", Query(state.x, oracle.horizon), state.length))

    def _rescaling(self, state: State, oracle: Any) -> Array:
        """The move of x that brings its scaling up to date."""
        move = np.zeros_like(state.x)
        if oracle.normalize:
            wanted = np.concatenate(state.moments.scaling(oracle.source.observation_space))
            move[-len(wanted) :] = wanted - state.x[-len(wanted) :]
        return move

    def _criticise(
        self, state: State, episodes: Episodes, ladder: Ladder, sampler: Sampler
    ) -> tuple[State, Array]:
        """Fit the critic to the newest steps, then give the batch's standardised advantages."""
        oracle: Any = sampler.oracle
        design = oracle.architecture
        design = design.rescaled(*state.moments.scaling(design.observation_space), clip=CLIP)
        room = min(_REPLAY_BATCHES * self.batch_steps, _REPLAY_STEPS, _REPLAY_CELLS // design.width)
        replay = Episodes.join([state.replay, episodes]).newest(max(room, episodes.steps))
        seen = replay.but(
            observations=design.scaled(replay.observations), last=design.scaled(replay.last)
        )
        critic, rng = state.critic, sampler.rng(_CRITIC_STREAM, state.k)
        for _ in range(math.ceil(_PASSES * min(1, _EAGER / (state.progress.age + 1)))):
            critic = critic.fit(seen, ladder.discounts, ladder.target_decays, rng)
        found = critic.advantages(seen.newest(episodes.steps), ladder.discounts, ladder.decays)[0]
        spread = found.std(axis=0) * (not episodes.silent)
        advantages = (found - found.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
        return state.but(critic=critic, replay=replay), advantages

    def _choose(self, state: State, ladder: Ladder, gains: Array | None) -> State:
        """Set η for this step, and the batch for the next. With no signal, `gains` is None."""
        if gains is not None:
            position = ladder.moved(state.position, gains, state.progress.age)
            return state.but(position=position, growth=max(1.0, state.growth / _GROWTH**0.5))
        if state.position.level < ladder.top:
            return state.but(position=ladder.raised(state.position))
        return state.but(growth=min(_GROWTH * state.growth, _MOST_GROWTH))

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


def _halves(episodes: Episodes) -> tuple[slice, slice]:
    """The rows of two groups of whole episodes, as equal as can be."""
    ends = episodes.ends[:-1] if len(episodes.lengths) > 1 else np.array([episodes.steps // 2])
    middle = int(ends[np.abs(ends - episodes.steps / 2).argmin()])
    return slice(middle), slice(middle, None)
