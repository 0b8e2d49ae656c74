"""Numbered copies of an env, in tiles that share one call of the policy.

A copy always has the same row in a tile of the same size, whichever others are there. So its
actions do not depend on how the copies are spread over shards.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, Protocol

import numpy as np

from rayopt.core import Array, Conditions, NonFiniteError
from rayopt.rl.envs import batch, failures, seeding
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.infos import InfoLog
from rayopt.rl.envs.pool import EnvPool

#: The copies in a tile, unless their agents are more lanes than the next. A vector env is a tile.
SLOTS, _LANES = 32, 256
#: Seconds before each further try to start an episode. They give a server time to come back.
_PAUSES = (0, 0, 0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4)


class Tile(Protocol):
    """As `EnvBatch`."""

    observations: Array
    terminated: Array
    alive: list[int]
    errors: dict[int, Exception] | None
    logs: dict[int, InfoLog]

    def step(self, actions: Any, rewards: Array) -> None: ...
    def revive(self) -> list[int]: ...
    def success(self, lane: int) -> float: ...
    def watched(self, lanes: list[int]) -> Array: ...
    def observation(self, lane: int) -> Any: ...


class Tiles:
    """Tiles of Gymnasium envs. A copy holds an env from `start` to `stop` or `fail`."""

    def __init__(self, pool: EnvPool, masked: bool) -> None:
        self._pool, self._masked, self._tiles = pool, masked, dict[int, batch.EnvBatch]()
        self.source = pool.source
        #: The lanes of a copy, and the copies in a tile.
        self.lanes = pool.source.lanes or 1
        self.slots = 1 if pool.source.vector else min(max(_LANES // self.lanes, 2), SLOTS)
        #: By lane, the watched numbers of the last step's infos. A cost that is not said is 0.
        self.infos = np.zeros((self.slots * self.lanes, 0))
        #: By copy, its failures since they were last taken from here.
        self.failures: dict[int, list[Failure]] = {}
        #: By lane of a tile, likewise, the rewards that lay outside `reward_range`.
        self.clipped = np.zeros(self.slots * self.lanes, dtype=int)
        self._episodes: dict[int, tuple[int, Conditions]] = {}

    @property
    def draws_globally(self) -> bool:
        """Whether each copy needs the global random generators to itself."""
        return self.source.draws_globally

    def set_apart(self) -> None:
        """A copy has been seen to use them."""
        self.source.draws_globally = True

    @property
    def cap(self) -> int:
        """The most copies that may step together."""
        return 1 if self.draws_globally else self.source.cap or SLOTS

    def groups(self, copies: Iterable[int], most: int = SLOTS) -> Iterator[list[int]]:
        """Copies that can step together, from rising numbers."""
        size = min(self.cap, most)
        for _, found in groupby(copies, lambda copy: copy // self.slots):
            together = list(found)
            yield from (together[i : i + size] for i in range(0, len(together), size))

    def rows(self, copy: int) -> range:
        """Its lanes in its tile."""
        return range(first := copy % self.slots * self.lanes, first + self.lanes)

    def tile(self, copy: int) -> Tile:
        return self._batch(copy)

    def _batch(self, copy: int) -> batch.EnvBatch:
        if (number := copy // self.slots) not in self._tiles:
            self._tiles[number] = batch.empty(self.source, self.slots * self.lanes, self._masked)
            self._tiles[number].errors = {}
        return self._tiles[number]

    def start(self, copy: int, seed: int, conditions: Conditions | None = None) -> None:
        """With `draws_globally`, only within a `GlobalSeed`.

        After a failure, a new copy tries the same seed. Only if that fails too does it count
        against the env, and give way to another seed.
        """
        conditions = self._pool.conditions if conditions is None else conditions
        pool, resets = self._pool, 0
        for pause in [*_PAUSES, None]:
            self._episodes[copy] = seed, conditions
            try:
                self._reset(copy, seed, conditions)
                return
            except Exception as error:
                built = error is not pool.unbuilt
                if not failures.survivable(error) or (pause and pool.at_most and not built):
                    raise
                resets += built
                twice = built and resets % 2 == 0
                counts = twice or not self.source.upkeep.forgives(error)
                failure = self.fail(copy, error, (), counts=counts, listed=built and resets == 1)
                if pause is None:
                    pool.tolerance.give_up(error, failure, "no new copy could start")
            time.sleep(pause or 0)
            if twice:
                seed = int(np.random.default_rng(seed).integers(batch.SEEDS))

    def _reset(self, copy: int, seed: int, conditions: Conditions) -> None:
        tile, slot, rows = self._batch(copy), copy % self.slots, self.rows(copy)
        tile.envs[slot] = env = self._pool.take(conditions)
        if self.draws_globally:
            seeding.restart_globals(seed)
        if self.source.reseed:
            seeding.reseed(env, seed)
        tile.reset(slot, seed)
        self._require_finite(tile.observations[rows.start : rows.stop])

    def _require_finite(self, observations: Array) -> None:
        if not np.isfinite(observations).all():
            observations[:] = 0
            raise failures.non_finite(self.source, "reset", 0.0)

    def step(self, tile: Tile, actions: Any, rewards: Array) -> dict[int, Exception]:
        """Return the errors by lane. Those lanes are not alive, and their copies must `fail`."""
        alive, tolerance = tile.alive, self._pool.tolerance
        tile.step(actions, rewards)
        errors = tile.errors or {}
        # A shard may hold one lane of the tile, and images make the others dear to look through.
        first, stop = (alive[0], alive[-1] + 1) if alive else (0, 0)
        for lane in failures.lost_lanes(tile.observations[first:stop], rewards[first:stop]):
            lane += first
            if lane in alive and not (tile.terminated[lane] and np.isfinite(rewards[lane])):
                errors.setdefault(lane, failures.non_finite(self.source, "step", rewards[lane]))
        if self.source.watched:
            self._watch(tile, alive, errors)
        if errors:
            tile.errors, tile.alive = {}, [lane for lane in tile.alive if lane not in errors]
            rewards[list(errors)], alive = 0, [lane for lane in alive if lane not in errors]
        if outside := self.source.clip_rewards(rewards, alive):
            self.clipped[outside] += 1
        tolerance.steps += len(alive)
        tolerance.episodes += len(alive) - len(tile.alive)
        return errors

    def _watch(self, tile: Tile, lanes: list[int], errors: dict[int, Exception]) -> None:
        source = self.source
        self.infos = tile.watched([lane for lane in lanes if lane not in errors])
        costs = self.infos[:, : len(source.limits)]
        if (spoilt := np.isinf(self.infos)).any():
            for lane, column in np.argwhere(np.isinf(costs)).tolist():
                what = f"info[{source.watched[column]!r}]"
                errors[lane] = NonFiniteError(f"{source.author}.step gave no finite {what}")
            self.infos[spoilt] = np.nan
        costs[np.isnan(costs)] = 0

    def stop(self, copy: int, *, failed: bool = False) -> None:
        if (env := self._batch(copy).envs.pop(copy % self.slots, None)) is not None:
            (self._pool.discard if failed else self._pool.put_away)(env)

    def fail(
        self,
        copy: int,
        error: Exception,
        actions: Sequence[Any],
        *,
        counts: bool = True,
        listed: bool = True,
    ) -> Failure:
        """Close the copy's env for good. If the env is broken, this raises its error."""
        seed, conditions = self._episodes[copy]
        failure = Failure.of(self.source, error, seed, actions, conditions)
        self.stop(copy, failed=True)
        if listed:
            self.failures.setdefault(copy, []).append(failure)
        if counts:
            self._pool.tolerance.spend(error, failure)
        return failure
