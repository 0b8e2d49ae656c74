"""Scoring policies during `train`: when to stop, and which of them the user gets."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rayopt.core.oracle import Array
from rayopt.core.records import Record
from rayopt.runs.result import Status, Step
from rayopt.sampling.sampler import Sampler

#: The fresh episodes of the closing score.
EPISODES = 100
#: The columns that are no use to a reader.
BOOKKEEPING = ("target_met", "stalled", "attempt")
#: The fewest episodes of a check, and how many of the checked policies are kept.
_FEWEST, _KEPT = 4, 2
#: In confirming a target: the episodes by the end of each stage, and the margin in standard
#: errors that passes there. A policy that passes should meet the target in the closing score too.
_STAGES = ((32, 3.5), (100, 2.5))
#: Each finalist's first episodes take this share of the run's steps.
_FINAL_SHARE = 0.008
_FINAL = 2**32
#: Before so many steps, it is no news that drawn actions do better than the most likely.
_TRAINED = 20


class Shortlist(Record):
    #: The policies that scored best, best first, and a standard error below each score.
    iterates: Array
    scores: Array
    #: The work that checks have been charged to, and the length of the last check's episodes.
    paid: float = 0.0
    length: float = 0.0
    #: The `Sampler.stage` that the scores belong to.
    stage: int = 0


class PolicyJudge:
    """A check has too few episodes to name a winner, and its best score is a lucky one.

    So checks only make a shortlist. At the end that plays off on new episodes, and the winner's
    score comes from others again.

    Args:
        target: Stop when fresh episodes reach this mean return.
        settle: Stop when the solver says that it has stalled.
        spacing: Steps of training for each step of scoring.
        sampled: Score drawn actions, and not the most likely ones.
    """

    def __init__(
        self, oracle: Any, target: float | None, *, settle: bool, spacing: int, sampled: bool
    ) -> None:
        self._sampled = sampled
        self._oracle, self._target, self._settle, self._spacing = oracle, target, settle, spacing
        #: The `Evaluation` of the winner, once there is one.
        self.closing: Any = None
        #: The policy of a folder that has no shortlist. It is sure of a place in the play-off.
        self.inherited: Array | None = None

    def init(self) -> Shortlist:
        if self.inherited is not None:
            return Shortlist(self.inherited[None], np.array([np.inf]))
        return Shortlist(np.zeros((0, self._oracle.x0.size)), np.zeros(0))

    def watch(
        self, memory: Shortlist, state: Mapping[str, Any], step: Step
    ) -> tuple[Shortlist, Array | None]:
        row = step.row
        if memory.stage != step.sampler.stage:
            memory = self.init().but(paid=memory.paid, stage=step.sampler.stage)
        if self._settle and row.get("stalled") == 1:
            step.settle()
        earned = row["work"] - memory.paid
        if earned >= max(self._spacing * _FEWEST * memory.length, 0.05 * memory.paid):
            count = _count(earned / self._spacing / (memory.length or row["length"]))
            memory = self._check(memory, _candidate(state), step, count)
        return memory, memory.iterates[0] if len(memory.scores) else None

    def _check(self, memory: Shortlist, x: Array, step: Step, count: int) -> Shortlist:
        found = self._play(x, count, step.sampler, step.index, 0)
        returns, paid = found.returns, step.cost.work
        # A run that has met its target and was resumed is meant to go beyond it.
        target = None if "target_met" in step.row else self._target
        for stage, (total, margin) in enumerate(_STAGES, start=1):
            if target is None or not returns.mean() >= target:
                break
            if len(returns) < total:
                more = self._play(x, total - len(returns), step.sampler, step.index, stage)
                returns, paid = np.append(returns, more.returns), paid + int(more.lengths.sum())
            error = returns.std(ddof=1) * math.sqrt(1 / len(returns) + 1 / EPISODES)
            if returns.mean() - margin * error >= target:
                step.record(target_met=1)
                step.reach_target()
                break
        step.record(score=returns.mean())
        score = returns.mean() - returns.std(ddof=1) / math.sqrt(len(returns))
        scores, iterates = np.append(score, memory.scores), np.vstack([x, memory.iterates])
        best = np.argsort(-scores, kind="stable")[:_KEPT]  # of equals, the newest
        return Shortlist(
            iterates[best], scores[best], paid, float(found.lengths.mean()), memory.stage
        )

    def verdict(
        self, memory: Shortlist, state: Mapping[str, Any], status: Status, sampler: Sampler
    ) -> tuple[Array, float]:
        field = [_candidate(state)]
        if status is not Status.TARGET:
            field += [*memory.iterates, state["x"], *[self._oracle.x0] * self._oracle.warm]
            field = list({x.tobytes(): x for x in field}.values())
        count = _count(_FINAL_SHARE * sampler.cost.work / (memory.length or math.inf))
        totals = np.zeros(len(field))
        for stage, (episodes, kept) in enumerate([(count, 2), (3 * count, 1)]):
            if len(field) > kept:
                totals += [
                    self._play(x, episodes, sampler, _FINAL, stage).returns.sum() for x in field
                ]
                order = np.argsort(-totals, kind="stable")[:kept]
                field, totals = [field[i] for i in order], totals[order]
        self.closing = self._play(field[0], EPISODES, sampler)
        sampler.findings.keep(self.closing.findings)
        if not self._sampled and state.get("progress.age", 0) >= _TRAINED:
            self._compare_with_sampled(field[0], state["progress.mean"], sampler)
        return field[0], -self.closing.mean

    def _compare_with_sampled(self, x: Array, training_return: float, sampler: Sampler) -> None:
        likely = self.closing
        if training_return - likely.mean > max(4 * likely.error, 0.2 * abs(likely.mean)):
            drawn = self._play(x, EPISODES // 4, sampler, _FINAL, 2, sampled=True)
            if drawn.mean - likely.mean > 4 * math.hypot(likely.error, drawn.error):
                sampler.findings.add(
                    "needs_chance",
                    f"the policy scores {drawn.mean:.4g} with drawn actions, and only "
                    f"{likely.mean:.4g} with its most likely ones",
                    "train and evaluate with --sampled, and call policy(observation, rng=rng)",
                )

    def _play(
        self, x: Array, episodes: int, sampler: Sampler, *use: int, sampled: bool = False
    ) -> Any:
        """Each use has episodes of its own, and all the policies of one use meet the same."""
        seed = np.random.SeedSequence([sampler.seed, len(use), *use]).generate_state(1, np.uint64)
        score = self._oracle.rehearse if use else self._oracle.evaluate
        sampled = sampled or self._sampled
        return score(x, episodes=episodes, seed=int(seed[0]), sampled=sampled, sampler=sampler)


def _candidate(state: Mapping[str, Any]) -> Array:
    return state.get("average", state["x"])


def _count(affordable: float) -> int:
    return int(min(max(affordable, _FEWEST), EPISODES))
