"""Scoring a policy during training, and stopping at a target return."""

import math
from typing import Any

import numpy as np

from rayopt.runs.result import Step

#: Episodes in each stage of a check, and the margin in standard errors that passes after it.
_STAGES = ((8, math.inf), (24, 3.5), (68, 2.5))
#: The number of fresh episodes on which a policy that passes should meet the target again.
EPISODES = 100


def episode_seed(seed: int, *use: int) -> int:
    return int(np.random.SeedSequence([seed, len(use), *use]).generate_state(1, np.uint64)[0])


class Scorer:
    """A callback. It goes by the history alone, so a resumed run stops at the same step."""

    def __init__(self, oracle: Any, target: float | None) -> None:
        self._oracle, self._target = oracle, target
        self._due: float | None = None

    def __call__(self, step: Step) -> None:
        if self._due is None:
            self._recall(step)
        if step.cost.work < (self._due or 0):
            return
        returns, lengths = np.zeros(0), np.zeros(0)
        for stage, (episodes, margin) in enumerate(_STAGES):
            seed = episode_seed(step.sampler.seed, step.index, stage)
            found = self._oracle.evaluate(
                step.x, episodes=episodes, seed=seed, sampler=step.sampler
            )
            returns, lengths = np.append(returns, found.returns), np.append(lengths, found.lengths)
            if self._target is None or not returns.mean() >= self._target:
                break
            error = returns.std(ddof=1) * math.sqrt(1 / len(returns) + 1 / EPISODES)
            if margin < math.inf and returns.mean() - margin * error >= self._target:
                step.record(target_met=1)
                step.reach_target()
                break
        step.record(score=returns.mean(), score_length=lengths.mean())
        self._due = self._next(step.cost.work, lengths.mean())

    def _next(self, work: float, length: float) -> float:
        # A step of the real env costs as much as very many of the kernel.
        spacing = 40 if self._oracle.engine == "compiled" else 5
        return work + max(spacing * _STAGES[0][0] * length, 0.05 * work)

    def _recall(self, step: Step) -> None:
        history, self._due = step.history, 0.0
        if "score_length" in history:
            last = np.flatnonzero(~np.isnan(history["score_length"]))[-1]
            self._due = self._next(history["work"][last], history["score_length"][last])
        if "target_met" in history:  # it was resumed with a new budget, to go beyond the target
            self._target = None
