"""Episodes in which an env failed: what reproduces one, and how many are too many."""

import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rayopt.core import Array, Conditions, Finding, Json, NonFiniteError, RayoptError
from rayopt.rl.envs import spaces, watchdog
from rayopt.rl.envs.source import EnvSource

#: The episodes that count as good before any has been played, beside one for each open copy.
_GRACE = 16
#: So many steps count as an episode, where episodes are longer.
_STRETCH = 1000


def survivable(error: Exception) -> bool:
    """An answer that has no plain meaning is a mistake in the env, and no accident."""
    return isinstance(error, NonFiniteError) or not isinstance(error, RayoptError)


def non_finite(source: EnvSource, method: str, reward: float) -> NonFiniteError:
    what = "an observation" if np.isfinite(reward) else "a reward"
    return NonFiniteError(f"{source.author}.{method} gave {what} of NaN or infinity")


class Failure(NamedTuple):
    error: str
    traceback: str
    #: Of its episode, or None if that is not known. The last action is the one that failed.
    seed: int | None
    actions: list[Any]
    conditions: Conditions

    @classmethod
    def of(
        cls,
        source: EnvSource,
        error: Exception,
        seed: int,
        actions: Sequence[Any],
        conditions: Conditions | None = None,
    ) -> "Failure":
        """`actions` has a batch for each step, with an action for each of the copy's lanes."""
        first = slice(None) if source.lanes else 0
        plain = [spaces.mapped(lambda part: part[first].tolist(), batch) for batch in actions]
        shown = traceback.TracebackException.from_exception(error)
        shown.stack[:] = [frame for frame in shown.stack if not _is_ours(frame.filename)]
        text = " ".join(source.redacted(f"{type(error).__name__}: {error}").split())
        trace = source.redacted("".join(shown.format()))
        return cls(f"{text:.200}", trace, seed, plain, dict(conditions or {}))

    @classmethod
    def of_crash(cls) -> "Failure":
        return cls("it killed or hung its shard at every try", "", None, [], {})

    @property
    def place(self) -> str:
        if self.seed is None:
            return "in a shard that was lost"
        step = f"at step {len(self.actions):,} after" if self.actions else "in"
        return f"{step} reset(seed={self.seed})"

    def finding(self, source: EnvSource, code: str, count: int, message: str) -> Finding:
        details: Json = {"count": count, **self._asdict()}
        details |= {"reseed": source.reseed, "built_alike": source.built_alike}
        remedy = f"{source.replay_command} plays it again"
        if self.seed is None:
            remedy = "run it with --shards 0 to see the crash"
        message = f"{message}. The first was {self.place}: {self.error}"
        return Finding(code, message, f"{remedy}; --max-failure-rate 0 stops at the first", details)

    @classmethod
    def behind(cls, finding: Finding) -> "Failure":
        return cls(*(finding.details[name] for name in cls._fields))


def _is_ours(filename: str) -> bool:
    return Path(filename).is_relative_to(Path(watchdog.__file__).parents[1])


def failure_of(error: BaseException) -> Failure | None:
    """The failure with which `Tolerance` has stopped a run."""
    return getattr(error, "_failure", None)


class Tolerance:
    """A token bucket: each episode earns `max_failure_rate`, and each failure costs 1.

    So a long good stretch does not excuse an env that has since broken for good, and losing every
    open copy at once, as when a server restarts, is not yet too much.
    """

    def __init__(self, source: EnvSource) -> None:
        self._source, self._balance = source, 0.0
        #: Since the last failure, over all lanes.
        self.episodes = self.steps = 0

    def spend(self, error: Exception, failure: Failure) -> None:
        source, lanes = self._source, self._source.lanes or 1
        rate, grace = source.upkeep.max_failure_rate, _GRACE + len(source.copies)
        if rate and not source.upkeep.forgives(error):
            reason = f"{type(error).__name__} means a bug in its code"
            self.give_up(error, failure, f"{reason} (to go on even so, give --max-failure-rate)")
        played = max(self.episodes / lanes + 1, self.steps / lanes / min(source.horizon, _STRETCH))
        self._balance = min(self._balance + rate * played, grace) - 1
        self.episodes = self.steps = 0
        if self._balance < -rate * grace:
            self._balance = 0.0
            share = f"more than {100 * rate:g}% of the episodes fail" if rate else "none may fail"
            self.give_up(error, failure, f"{share} (--max-failure-rate)")

    def give_up(self, error: Exception, failure: Failure, reason: str) -> None:
        text = f"{self._source.name} counts as broken, since {reason}; this was {failure.place}"
        if isinstance(error, RayoptError):
            error.args = (f"{error}. {text}",)
        else:
            error.add_note(f"rayopt: {text}")
        vars(error)["_failure"] = failure
        raise error


def lost_lanes(observations: Array, rewards: Array) -> list[int]:
    """Those with NaN or infinity, which is then cleared."""
    rows, gains = np.isfinite(observations), np.isfinite(rewards)
    if np.count_nonzero(rows) + np.count_nonzero(gains) == rows.size + gains.size:
        return []
    observations[~rows] = 0
    return np.flatnonzero(~(rows.all(axis=1) & gains)).tolist()
