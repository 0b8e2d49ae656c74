"""Numbered copies of an env, in tiles that share one call of the policy.

A copy always has the same row in a tile of the same size, whichever others are there. So its
actions do not depend on how the copies are spread over shards.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, Protocol

from rayopt.core import Array, Conditions
from rayopt.rl.envs import batch, seeding
from rayopt.rl.envs.pool import EnvPool

#: The copies in a tile. A vector env is a tile by itself.
SLOTS = 32


class Tile(Protocol):
    """As `EnvBatch`."""

    observations: Array
    terminated: Array
    alive: list[int]

    def step(self, actions: Any, rewards: Array) -> None: ...
    def revive(self) -> list[int]: ...
    def success(self, lane: int) -> float: ...


class Tiles:
    """Tiles of Gymnasium envs. A copy holds an env from `start` to `stop`."""

    def __init__(self, pool: EnvPool, masked: bool) -> None:
        self._pool, self._masked, self._tiles = pool, masked, dict[int, batch.EnvBatch]()
        #: The lanes of a copy, and the copies in a tile.
        self.lanes, self.slots = pool.source.lanes or 1, 1 if pool.source.lanes else SLOTS

    @property
    def draws_globally(self) -> bool:
        """Whether each copy needs the global random generators to itself."""
        return self._pool.source.draws_globally

    def set_apart(self) -> None:
        """A copy has been seen to use them."""
        self._pool.source.draws_globally = True

    @property
    def cap(self) -> int:
        """The most copies that may step together."""
        return 1 if self.draws_globally else self._pool.source.cap or SLOTS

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
            count = self.slots * self.lanes
            self._tiles[number] = batch.empty(self._pool.source, count, self._masked)
        return self._tiles[number]

    def start(self, copy: int, seed: int, conditions: Conditions | None = None) -> None:
        """With `draws_globally`, only within a `GlobalSeed`."""
        tile, slot = self._batch(copy), copy % self.slots
        conditions = self._pool.conditions if conditions is None else conditions
        tile.envs[slot] = env = self._pool.take(conditions)
        if self.draws_globally:
            seeding.restart_globals(seed)
        if self._pool.source.reseed:
            seeding.reseed(env, seed)
        tile.reset(slot, seed)

    def stop(self, copy: int) -> None:
        if (env := self._batch(copy).envs.pop(copy % self.slots, None)) is not None:
            self._pool.put_away(env)
