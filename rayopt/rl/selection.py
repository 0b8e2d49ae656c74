"""Scoring policies during `train`: when to stop, and which of them the user gets."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rayopt.core import Array, Json, Record
from rayopt.rl.actor_critic.solver import ActorCriticState
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.problem import LENGTH, PolicyProblem
from rayopt.runs.result import Status, Step
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto import AutoState
from rayopt.solvers.parts.state import MethodState

#: The columns that are no use to a reader.
BOOKKEEPING = ("target_met", "stalled", "attempt")
#: In the key of the closing episodes' seeds, where others have their step.
_FINAL = 2**32
State = ActorCriticState | AutoState | MethodState


@dataclass(frozen=True)
class SelectionConfig:
    #: The fresh episodes of the closing score, and the fewest of a check.
    episodes: int = 100
    fewest_episodes: int = 4
    #: Steps of training for each step of scoring: as a rule, and beside the fused kernel's.
    spacing: int = 8
    kernel_spacing: int = 40
    #: By this share the work grows at least, between two checks.
    check_growth: float = 0.05
    #: How many of the checked policies are kept.
    top_k: int = 2
    #: In confirming a target: the episodes by the end of each stage, and the margin in standard
    #: errors that passes there. A policy that passes should meet it in the closing score too.
    confirmation: tuple[tuple[int, float], ...] = ((32, 3.5), (100, 2.5))
    #: Each finalist's first episodes take this share of the run's steps.
    final_share: float = 0.008
    #: Before so many updates, it is no news that drawn actions do better than the most likely.
    trained_updates: int = 20


class TopK(Record):
    #: The policies that scored best, best first, and a standard error below each score.
    iterates: Array
    scores: Array
    #: The work that checks have been charged to, and the length of the last check's episodes.
    paid: float = 0.0
    length: float = 0.0
    #: The `Sampler.stage` that the scores belong to.
    stage: int = 0


class EvalCallback:
    """A check has too few episodes to name a winner, and its best score is a lucky one.

    So checks only make a shortlist. At the end that plays off on new episodes, and the winner's
    score comes from others again.

    Args:
        target: Stop when fresh episodes reach this mean return.
        settle: Stop when the solver says that it has stalled.
        fused: Whether training steps are the fused kernel's, and so cost far less than scoring's.
        sampled: Score drawn actions, and not the most likely ones.
    """

    _config: ClassVar[SelectionConfig] = SelectionConfig()

    def __init__(
        self, oracle: PolicyProblem, target: float | None, settle: bool, fused: bool, sampled: bool
    ) -> None:
        self._oracle, self._target, self._settle, self._sampled = oracle, target, settle, sampled
        self._spacing = self._config.kernel_spacing if fused else self._config.spacing
        #: The score of the winner, once there is one.
        self.closing: Evaluation | None = None
        #: The policy of a folder that has no shortlist. It is sure of a place in the play-off.
        self.inherited: Array | None = None

    def _tuning(self) -> Json:
        return {"selection": self._config}

    def init(self) -> TopK:
        if self.inherited is not None:
            return TopK(self.inherited[None], np.array([np.inf]))
        return TopK(np.zeros((0, self._oracle.x0.size)), np.zeros(0))

    def watch(self, memory: TopK, state: State, step: Step) -> tuple[TopK, Array | None]:
        config = self._config
        if memory.stage != step.sampler.stage:
            memory = self.init().replace(paid=memory.paid, stage=step.sampler.stage)
        if self._settle and step.report.converged:
            step.settle()
        earned = step.sampler.ledger.work - memory.paid
        least = self._spacing * config.fewest_episodes * memory.length
        if earned >= max(least, config.check_growth * memory.paid):
            count = self._count(earned / self._spacing / (memory.length or step.row[LENGTH]))
            memory = self._check(memory, _candidate(state), step, count)
        return memory, memory.iterates[0] if len(memory.scores) else None

    def _check(self, memory: TopK, x: Array, step: Step, count: int) -> TopK:
        found = self._play(x, count, step.sampler, step.index, 0)
        returns, paid = found.returns, step.cost.work
        # A run that has met its target and was resumed is meant to go beyond it.
        target = None if "target_met" in step.row else self._target
        for stage, (total, margin) in enumerate(self._config.confirmation, start=1):
            if target is None or not returns.mean() >= target:
                break
            if len(returns) < total:
                more = self._play(x, total - len(returns), step.sampler, step.index, stage)
                returns, paid = np.append(returns, more.returns), paid + int(more.lengths.sum())
            error = returns.std(ddof=1) * math.sqrt(1 / len(returns) + 1 / self._config.episodes)
            if returns.mean() - margin * error >= target:
                step.record(target_met=1)
                step.reach_target()
                break
        step.record(score=returns.mean())
        score = returns.mean() - returns.std(ddof=1) / math.sqrt(len(returns))
        scores, iterates = np.append(score, memory.scores), np.vstack([x, memory.iterates])
        best = np.argsort(-scores, kind="stable")[: self._config.top_k]  # of equals, the newest
        return TopK(iterates[best], scores[best], paid, float(found.lengths.mean()), memory.stage)

    def select_best(
        self, memory: TopK, state: State, status: Status, sampler: Sampler
    ) -> tuple[Array, float]:
        field = [_candidate(state)]
        if status is not Status.TARGET:
            field += [*memory.iterates, state.x, *[self._oracle.x0] * self._oracle.warm]
            field = list({x.tobytes(): x for x in field}.values())
        count = self._count(
            self._config.final_share * sampler.cost.work / (memory.length or math.inf)
        )
        totals = np.zeros(len(field))
        for stage, (episodes, kept) in enumerate([(count, 2), (3 * count, 1)]):
            if len(field) > kept:
                totals += [
                    self._play(x, episodes, sampler, _FINAL, stage).returns.sum() for x in field
                ]
                order = np.argsort(-totals, kind="stable")[:kept]
                field, totals = [field[i] for i in order], totals[order]
        self.closing = self._play(field[0], self._config.episodes, sampler)
        sampler.findings.keep(self.closing.findings)
        trained = isinstance(state, ActorCriticState) and state.progress
        if not self._sampled and trained and trained.age >= self._config.trained_updates:
            self._compare_with_sampled(field[0], self.closing, trained.mean, sampler)
        return field[0], -self.closing.mean

    def _compare_with_sampled(
        self, x: Array, likely: Evaluation, training_return: float, sampler: Sampler
    ) -> None:
        if training_return - likely.mean > max(4 * likely.error, 0.2 * abs(likely.mean)):
            drawn = self._play(x, self._config.episodes // 4, sampler, _FINAL, 2, sampled=True)
            if drawn.mean - likely.mean > 4 * math.hypot(likely.error, drawn.error):
                sampler.findings.add(
                    "needs_chance",
                    f"the policy scores {drawn.mean:.4g} with drawn actions, and only "
                    f"{likely.mean:.4g} with its most likely ones",
                    "train and evaluate with --sampled, and call policy(observation, rng=rng)",
                )

    def _play(
        self, x: Array, episodes: int, sampler: Sampler, *use: int, sampled: bool = False
    ) -> Evaluation:
        """Each use has episodes of its own, and all the policies of one use meet the same."""
        seed = np.random.SeedSequence([sampler.seed, len(use), *use]).generate_state(1, np.uint64)
        score = self._oracle._validate if use else self._oracle.evaluate
        sampled = sampled or self._sampled
        return score(x, episodes=episodes, seed=int(seed[0]), sampled=sampled, sampler=sampler)

    def _count(self, affordable: float) -> int:
        return int(min(max(affordable, self._config.fewest_episodes), self._config.episodes))


def _candidate(state: State) -> Array:
    return state.average if isinstance(state, ActorCriticState) else state.x
