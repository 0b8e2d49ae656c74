"""A few seeded episodes under random actions, and where another copy departs from them."""

import copy
import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from rayopt.core import Array, NonFiniteError
from rayopt.rl.envs import failures
from rayopt.rl.envs.batch import SEEDS, EnvBatch, begin
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.infos import InfoLog
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.source import EnvSource

#: From a batch's rows to random actions.
Actor = Callable[[Array, np.random.Generator], Any]
#: The most steps of each episode. They are fixed, since what the check finds decides a run's bits.
_LENGTHS = (2, 2, 112, 24, 24)
#: The most steps of a further one, which shows where an env with no stated time limit ends.
_PROBE = 160
#: The most whole episodes that are played to see a cost.
_WHOLE = 3
#: The most entries of an observation that are kept, beside the sum of all.
_ENTRIES = 64


@dataclass
class Episode:
    seed: int
    actions: list[Any] = field(default_factory=list)
    #: What reset and each step gave, by name.
    moments: list[dict[str, Array]] = field(default_factory=list)


@dataclass
class Subject:
    """The copy that episodes are played on. After a failure, another takes its place."""

    make: Callable[[], Env]
    #: It is also told whether the copy has failed.
    close: Callable[[Env, bool], None]
    #: Whether each episode needs a new copy.
    renew: bool = False
    env: Env | None = None

    def open(self) -> Env:
        if self.env is None:
            self.env = self.make()
        return self.env

    def drop(self, failed: bool = False) -> None:
        if (env := self.env) is not None:
            self.env = None
            self.close(env, failed)


def require_finite(source: EnvSource, batch: EnvBatch, rewards: Array, method: str) -> None:
    if lanes := failures.lost_lanes(batch.observations, rewards):
        raise failures.non_finite(source, method, rewards[lanes[0]])


class ReplayCheck:
    def __init__(self, source: EnvSource, masked: bool) -> None:
        self.source, self._masked = source, masked
        self.episodes: list[Episode] = []
        #: Those of the recording. Each cut its episode short.
        self.failures: list[Failure] = []
        #: The env steps of all that has been played.
        self.steps = 0
        #: The seconds of the quickest step of a copy.
        self.quickest = math.inf
        #: The numbers in its infos, and which of `EnvSource.limits` those have had.
        self.infos, self.reported = InfoLog(), np.zeros(len(source.limits), bool)

    def record(self, subject: Subject, actor: Actor) -> None:
        """It raises the env's error if most episodes end in one, or if none may."""
        rng, self.episodes, self.failures = np.random.default_rng(0), [], []
        source, raised = self.source, 0
        rate = source.upkeep.max_failure_rate
        most = max(rate, 0.5) * len(_LENGTHS) if rate else 0

        def act(rows: Array) -> Any:
            episode.actions.append(actor(rows, rng))
            return episode.actions[-1]

        for length in _LENGTHS:
            episode = Episode(int(rng.integers(SEEDS)))
            subject.open()
            try:
                for moment in self._play(subject, episode.seed, act, min(length, source.horizon)):
                    episode.moments.append(moment)
            except Exception as error:
                raised += not isinstance(error, NonFiniteError)
                if raised > most or not self._survives(error):
                    raise
                self.failures.append(Failure.of(source, error, episode.seed, episode.actions))
                del episode.actions[-1:]
            if episode.moments:
                self.episodes.append(episode)

    def _survives(self, error: Exception) -> bool:
        upkeep = self.source.upkeep
        return failures.survivable(error) and (upkeep.asked or upkeep.forgives(error))

    def first_end(self, subject: Subject, actor: Actor) -> tuple[int, bool] | None:
        """The length of a random episode and whether it was truncated, if it ends soon."""
        rng, longest = np.random.default_rng(1), max(self.episodes, key=lambda e: len(e.moments))
        moments = longest.moments
        if not (moments[-1]["terminated"] | moments[-1]["truncated"]).any():
            try:
                length = min(_PROBE, self.source.horizon)
                moments = [*self._play(subject, longest.seed, partial(_drawn, actor, rng), length)]
            except Exception as error:
                if not self._survives(error):
                    raise
        terminated, truncated = (moments[-1][name].any() for name in ("terminated", "truncated"))
        return (len(moments) - 1, bool(truncated)) if terminated or truncated else None

    def look_for_costs(self, subject: Subject, actor: Actor) -> None:
        """Play whole random episodes, for the costs that an env reports only now and then."""
        rng = np.random.default_rng(2)
        for seed in rng.integers(SEEDS, size=_WHOLE).tolist():
            try:
                for _ in self._play(
                    subject, seed, partial(_drawn, actor, rng), self.source.horizon
                ):
                    if self.reported.all():
                        return
            except Exception as error:
                if not self._survives(error):
                    raise

    def _play(
        self, subject: Subject, seed: int, act: Callable[[Array], Any], length: int
    ) -> Generator[dict[str, Array]]:
        try:
            yield from self._moments(subject.open(), seed, act, length)
        except Exception:
            subject.drop(failed=True)
            raise
        finally:
            if subject.renew or (subject.env is not None and self.source.worn(subject.env)):
                subject.drop()

    def _moments(
        self, env: Env, seed: int, act: Callable[[Array], Any], length: int
    ) -> Iterator[dict[str, Array]]:
        count = self.source.lanes or 1
        batch, rewards = begin(self.source, [env], [seed] * count, self._masked), np.zeros(count)
        batch.logs = {0: self.infos}
        for t in range(length + 1):
            require_finite(self.source, batch, rewards, "step" if t else "reset")
            rows = batch.observations
            sums = np.abs(rows).sum(axis=1, dtype=float)
            yield {
                "the reward": rewards.copy(),
                "terminated": batch.terminated.copy(),
                "truncated": ~np.isin(range(count), batch.alive) & ~batch.terminated,
                "the observation": rows[:, :: -(-rows.shape[1] // _ENTRIES)].copy(),
                "the sum of the observation's sizes": sums,
            }
            if t == length or not batch.alive:
                self.source.draws_globally |= batch.global_seed.used
                return
            acting = roster.acting(rows) if (roster := self.source.roster) else count
            self.source.spend_on_setup(acting)
            self.steps += acting
            alive = batch.alive
            with batch.global_seed:  # the env may write into its action
                action, start = copy.deepcopy(act(rows)), perf_counter()
                batch.step(action, rewards)
            self.quickest = min(self.quickest, perf_counter() - start)
            if not self.reported.all():
                costs = batch.watched(alive)[:, : len(self.reported)]
                self.reported |= np.isfinite(costs).any(axis=0)

    def turns(
        self, subject: Subject, *, backward: bool = False, rounding: float = 0
    ) -> Iterator[str | None]:
        """Replay, and after each reset and step give None, or the difference that ends the replay.

        One episode may fail, since that can be an accident.

        Args:
            rounding: An episode whose first difference is relatively so small is taken to agree.
        """
        spare = bool(self.source.upkeep.max_failure_rate)
        for episode in self.episodes[:: -1 if backward else 1]:
            act = partial(_next, iter(episode.actions))
            with closing(self._play(subject, episode.seed, act, len(episode.actions))) as moments:
                for t, wanted in enumerate(episode.moments):
                    where = f"{f'at step {t} ' if t else ''}after reset(seed={episode.seed})"
                    try:
                        got = next(moments)
                    except Exception as error:
                        if spare:
                            spare = False
                            break
                        yield f"{where}, it raised {error!r:.200}"
                        return
                    if name := _different(got, wanted, rounding):
                        yield f"{where}, {name} was {_shown(got[name], wanted[name])}"
                        return
                    yield None
                    if rounding and _different(got, wanted, 0):
                        break

    def difference(
        self, subject: Subject, *, backward: bool = False, rounding: float = 0
    ) -> str | None:
        return next(filter(None, self.turns(subject, backward=backward, rounding=rounding)), None)


def _drawn(actor: Actor, rng: np.random.Generator, rows: Array) -> Any:
    return actor(rows, rng)


def _next(actions: Iterator[Any], rows: Array) -> Any:
    return next(actions)


def _different(got: dict[str, Array], wanted: dict[str, Array], rounding: float) -> str | None:
    for name, values in wanted.items():
        if got[name].tobytes() != values.tobytes():
            slack = rounding * np.abs(values).max() / 100
            if not np.allclose(got[name], values, rounding, slack):
                return name
    return None


def _shown(got: Array, wanted: Array) -> str:
    worst = np.abs(np.subtract(got, wanted, dtype=float)).argmax()
    entry = ", in one entry" if got.size > 1 else ""
    return f"{got.flat[worst]!s} and not {wanted.flat[worst]!s}{entry}"
