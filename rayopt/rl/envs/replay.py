"""A few seeded episodes under random actions, and where another copy departs from them."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rayopt.core import Array
from rayopt.rl.envs.batch import SEEDS, begin
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.source import EnvSource

#: From a batch's rows to random actions.
Actor = Callable[[Array, np.random.Generator], Any]
#: The most steps of each episode. They are fixed, since what the check finds decides a run's bits.
_LENGTHS = (2, 2, 112, 24, 24)
#: The most entries of an observation that are kept, beside the sum of all.
_ENTRIES = 64


@dataclass
class Episode:
    seed: int
    actions: list[Any] = field(default_factory=list)
    #: What reset and each step gave, by name.
    moments: list[dict[str, Array]] = field(default_factory=list)


class ReplayCheck:
    def __init__(self, source: EnvSource, masked: bool) -> None:
        self.source, self._masked = source, masked
        self.episodes: list[Episode] = []
        #: The env steps of all that has been played.
        self.steps = 0

    def record(self, env: Env | None, actor: Actor) -> None:
        rng, self.episodes = np.random.default_rng(0), []

        def act(rows: Array) -> Any:
            episode.actions.append(actor(rows, rng))
            return episode.actions[-1]

        for length in _LENGTHS:
            episode = Episode(int(rng.integers(SEEDS)))
            episode.moments += self._play(env, episode.seed, act, min(length, self.source.horizon))
            self.episodes.append(episode)

    def _play(
        self, env: Env | None, seed: int, act: Callable[[Array], Any], length: int
    ) -> Iterator[dict[str, Array]]:
        """With no env, on a new copy."""
        used = self.source.make() if env is None else env
        try:
            yield from self._moments(used, seed, act, length)
        finally:
            if env is None:
                self.source.close(used)

    def _moments(
        self, env: Env, seed: int, act: Callable[[Array], Any], length: int
    ) -> Iterator[dict[str, Array]]:
        count = self.source.lanes or 1
        batch, rewards = begin(self.source, [env], [seed] * count, self._masked), np.zeros(count)
        for t in range(length + 1):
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
            self.steps += len(batch.alive)
            with batch.global_seed:  # the env may write into its action
                batch.step(copy.deepcopy(act(rows)), rewards)

    def turns(
        self, env: Env | None, *, backward: bool = False, rounding: float = 0
    ) -> Iterator[str | None]:
        """Replay, and after each reset and step give None, or the difference that ends the replay.

        Args:
            rounding: An episode whose first difference is relatively so small is taken to agree.
        """
        for episode in self.episodes[:: -1 if backward else 1]:
            actions = iter(episode.actions)
            moments = self._play(env, episode.seed, partial(_next, actions), len(episode.actions))
            for t, wanted in enumerate(episode.moments):
                where = f"{f'at step {t} ' if t else ''}after reset(seed={episode.seed})"
                try:
                    got = next(moments)
                except Exception as error:
                    yield f"{where}, it raised {error!r:.200}"
                    return
                if name := _different(got, wanted, rounding):
                    yield f"{where}, {name} was {_shown(got[name], wanted[name])}"
                    return
                yield None
                if rounding and _different(got, wanted, 0):
                    break

    def difference(
        self, env: Env | None, *, backward: bool = False, rounding: float = 0
    ) -> str | None:
        return next(filter(None, self.turns(env, backward=backward, rounding=rounding)), None)

    def non_finite(self) -> str | None:
        moments = (moment for episode in self.episodes for moment in episode.moments)
        bad = (name for m in moments for name, values in m.items() if not np.isfinite(values).all())
        return next(bad, None)


def _next(actions: Iterator[Any], rows: Array) -> Any:
    return next(actions)


def _different(got: dict[str, Array], wanted: dict[str, Array], rounding: float) -> str | None:
    for name, values in wanted.items():
        if got[name].tobytes() != values.tobytes():
            slack = rounding * np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max() / 100
            if not np.allclose(got[name], values, rounding, slack, equal_nan=True):
                return name
    return None


def _shown(got: Array, wanted: Array) -> str:
    worst = np.abs(np.subtract(got, wanted, dtype=float)).argmax()
    entry = ", in one entry" if got.size > 1 else ""
    return f"{got.flat[worst]!s} and not {wanted.flat[worst]!s}{entry}"
