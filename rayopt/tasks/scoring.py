"""Scoring a policy: during training, where it may stop the run, and from a run folder."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from rayopt import storage
from rayopt.errors import SettingsError
from rayopt.runs.folder import RUN
from rayopt.runs.result import Step
from rayopt.tasks import problems
from rayopt.tasks.notes import original_directory
from rayopt.tasks.options import PolicyOptions

#: Episodes in each stage of a check, and the margin in standard errors that passes after it.
_STAGES = ((8, math.inf), (24, 3.5), (68, 2.5))
#: The number of fresh episodes on which a policy that passes should meet the target again.
EPISODES = 100
#: The columns that only a resumed run reads.
BOOKKEEPING = ("score_length", "target_met")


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


def evaluate(
    folder: str | os.PathLike[str],
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    horizon: int | None = None,
    gif: str | os.PathLike[str] | None = None,
    env: Any = None,
) -> Any:
    """Score a run folder's policy on fresh episodes. The result has `mean`, `error` and `returns`.

    Args:
        horizon: Stop episodes here. The default is the time limit, or 1000 without one.
        gif: Also record one episode to this file.
        env: Another env than the one that it was trained on.
    """
    from rayopt.problems.policy.envs.lockstep import EnvPool
    from rayopt.problems.policy.gradient import evaluation
    from rayopt.problems.policy.models.policy import load_policy

    policy, source = load_policy(folder), _source(Path(folder), env)
    found = evaluation.evaluate(
        EnvPool(source), policy, episodes=episodes, seed=seed, horizon=horizon
    )
    if gif:
        evaluation.record_gif(source, policy, Path(gif), seed=seed, horizon=found.horizon)
    return found


def _source(folder: Path, env: Any) -> Any:
    from rayopt.problems.policy.envs.source import EnvSource

    if env is not None:
        return EnvSource(**problems.env_arguments(env, PolicyOptions()))
    stored = storage.read_json(folder / RUN)
    notes, trained = stored["notes"], stored["settings"]["oracle"]
    if notes.get("command") == "train":
        name, options = notes["arguments"]["env"], PolicyOptions(**notes["arguments"]["policy"])
        with original_directory(notes):
            return EnvSource(**problems.env_arguments(name, options))
    if trained["env_id"] and not trained["wrappers"]:
        return EnvSource(trained["env_id"], trained["env_kwargs"])
    raise SettingsError(f"{folder} was trained on an env built in Python; name it with --env")
