"""On a shard: envs that live on between rollouts, and how they are rebuilt from their actions."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from rayopt.core import Array
from rayopt.rl.collect.buffer import RolloutBuffer, Starts
from rayopt.rl.collect.segments import CUT, TERMINATED, TRUNCATED
from rayopt.rl.collect.timeline import Timeline
from rayopt.rl.envs import seeding
from rayopt.rl.envs.infos import InfoLog
from rayopt.rl.envs.tiles import Tile, Tiles
from rayopt.rl.policies.heads import Head
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.senses import Senses, senses_of

#: What chooses the actions: from the step of a rollout and a tile's rows, as a head's samples.
Actor = Callable[[int, Array], Array]


@dataclass
class _Copy:
    #: The draw that it has played last.
    draw: int
    #: Of its episode, if it is in one.
    start: int = 0
    stop: float = math.inf
    alive: list[int] = field(default_factory=list)
    global_seed: seeding.GlobalSeed = field(default_factory=lambda: seeding.GlobalSeed(0))
    #: Its actions in earlier rollouts, by time and lane, for the report of a failure.
    log: list[Array] = field(default_factory=list)


class SharedGenerator(Exception):
    """Copies that stepped together have drawn from a global generator, so they were dropped."""


class LiveEnvs:
    """The copies of the env that one process holds in mid-episode."""

    def __init__(self, tiles: Tiles, compiled: bool) -> None:
        self.tiles, self.compiled = tiles, compiled
        self._copies: dict[int, _Copy] = {}
        self._busy: Sequence[int] = ()
        self._run: tuple[int, ...] = ()
        self._head: Head
        #: By tile.
        self._senses: dict[int, Senses] = {}
        self._starts: dict[int, Starts] = {}
        #: By copy, the numbers in the infos of the last `play`.
        self.logs: dict[int, InfoLog] = {}

    def holds(self, copy: int, time: Timeline) -> bool:
        """Whether this copy is here, and has played up to this time."""
        found = self._copies.get(copy)
        return bool(found and found.draw == time.draw and self._run == (time.seed, time.epoch))

    def age(self, copy: int, clock: int) -> int:
        """The steps that this copy is into its episode."""
        found = self._copies[copy]
        return 0 if math.isinf(found.stop) else clock - found.start

    def drop(self, wanted: Callable[[int], bool] = lambda draw: False) -> None:
        """Give back the envs of the copies that are at rest, unless their last draw is `wanted`."""
        for number, copy in list(self._copies.items()):
            if number not in self._busy and not wanted(copy.draw):
                del self._copies[number]
                self.tiles.stop(number)

    def rebuild(self, logs: Mapping[int, Array], time: Timeline, policy: Policy) -> bool:
        """Replay a group's episodes from their actions. Say whether all came back as they were."""
        if self._run != (time.seed, time.epoch):
            self.drop()
            self._run = time.seed, time.epoch
        starts, longest = dict[int, list[int]](), max(map(len, logs.values()))
        tiles, count = self.tiles, self.tiles.slots * self.tiles.lanes
        actions = np.zeros((longest, count, policy.head.width), dtype=np.float32)
        for copy, log in logs.items():
            tiles.stop(copy)
            self._copies[copy], rows = _Copy(time.draw), tiles.rows(copy)
            actions[longest - len(log) :, rows.start : rows.stop] = log
            starts.setdefault(time.clock - len(log), []).append(copy)
        times, head = range(time.clock - longest, time.clock), policy.head.tiled(count)
        self._head, self.logs = policy.head, {}
        self._open_tile(min(logs), policy)
        self._advance([*logs], time, times, starts, lambda t: head.action(actions[t]), None)
        for copy, log in logs.items():
            self._copies[copy].log = [log]
        return all(self.age(copy, time.clock) == len(log) for copy, log in logs.items())

    def _open_tile(self, copy: int, policy: Policy) -> tuple[Senses, Starts]:
        if (number := copy // self.tiles.slots) not in self._senses:
            count = self.tiles.slots * self.tiles.lanes
            self._senses[number] = senses_of(policy.architecture, count)
            self._starts[number] = Starts(*np.zeros((2, count), dtype=int))
        return self._senses[number], self._starts[number]

    def play(
        self, group: list[int], time: Timeline, policy: Policy, actor: Actor, eta: int, draw: int
    ) -> RolloutBuffer:
        """Take η further steps in a group of copies. The actor sees the policy's rows."""
        tiles, times = self.tiles, range(time.clock, time.clock + eta)
        lanes = slice(tiles.rows(group[0]).start, tiles.rows(group[-1]).stop)
        tile, (senses, began) = tiles.tile(group[0]), self._open_tile(group[0], policy)
        look = partial(senses.look, policy._eyes, tile.observations)
        buffer = RolloutBuffer(
            times, lanes, policy.architecture, look, began, len(tiles.source.watched)
        )
        head = policy.head.tiled(tiles.slots * tiles.lanes)

        def act(t: int) -> object:
            chosen = actor(t, rows := look(tile.alive))
            buffer.observations[t], buffer.actions[t] = rows[lanes], chosen[lanes]
            if senses.frames is not None:
                buffer.frames[t] = senses.frames[lanes]
            return head.action(chosen)

        starts = {time.clock: [copy for copy in group if math.isinf(self._copies[copy].stop)]}
        if time.staggered == time.clock:
            for copy in {*group}.difference(starts[time.clock]):
                self._copies[copy].stop = time.episode(copy, self._copies[copy].start)[1]
        self._head, self.logs = policy.head, {copy: InfoLog() for copy in group}
        self._advance(group, time, times, starts, act, buffer)
        for copy in group:
            own = self._copies[copy]
            own.draw = draw
            own.log.append(buffer.taken(tiles.rows(copy), own.start - time.clock))
        return buffer

    def _advance(
        self,
        group: list[int],
        time: Timeline,
        times: range,
        starts: dict[int, list[int]],
        act: Callable[[int], object],
        buffer: RolloutBuffer | None,
    ) -> None:
        """With a buffer, a copy whose episode ends starts another."""
        tile, copies, self._busy = self.tiles.tile(group[0]), self._copies, group
        tile.alive = [lane for copy in group for lane in copies[copy].alive]
        tile.logs = {copy % self.tiles.slots: log for copy, log in self.logs.items()}
        self.tiles.failures.clear()
        self.tiles.clipped[:] = 0
        self.tiles.source.copies.look()
        alone = self.tiles.draws_globally
        guard: AbstractContextManager[list[str] | None]
        guard = copies[group[0]].global_seed if alone else seeding.watching()
        try:
            with guard as used:
                self._steps(tile, group, time, times, starts, act, buffer)
            if used and not self.compiled:
                self.tiles.set_apart()
                raise SharedGenerator
        except BaseException:
            self._busy = ()
            self.drop()
            raise
        self._busy, alive = (), set(tile.alive)
        for copy in group:
            copies[copy].alive = [lane for lane in self.tiles.rows(copy) if lane in alive]

    def _steps(
        self,
        tile: Tile,
        group: list[int],
        time: Timeline,
        times: range,
        starts: dict[int, list[int]],
        act: Callable[[int], object],
        buffer: RolloutBuffer | None,
    ) -> None:
        tiles, copies, rewards = self.tiles, self._copies, np.zeros(len(tile.terminated))
        soonest, vector = min(copies[copy].stop for copy in group), tiles.slots == 1
        first, senses = group[0] - group[0] % tiles.slots, self._senses[group[0] // tiles.slots]
        began, limit = self._starts[group[0] // tiles.slots], tiles.source.time_limit or math.inf
        for t, now in enumerate(times):
            for copy in starts.pop(now, ()):
                others, own = tile.alive, copies[copy]
                seed, own.stop, conditions = time.episode(copy, now)
                tiles.start(copy, seed, conditions)
                senses.forget(rows := tiles.rows(copy))
                began.times[rows], began.seeds[rows] = now, seed
                own.start, own.log, soonest = now, [], min(soonest, own.stop)
                tile.alive = sorted([*others, *rows])
            alive, errors = tile.alive, {}
            if alive or (vector and soonest < math.inf):
                senses.remember(tile.observations, actions := act(t), alive)
                errors = tiles.step(tile, actions, rewards)
            if buffer:
                buffer.add_rewards(t, rewards, alive if vector else None)
            if buffer and alive and tiles.source.watched:
                buffer.add_infos(t, tiles.infos)
            if len(tile.alive) == len(alive) and now + 1 < soonest and not vector:
                continue
            ended = set(alive).difference(tile.alive, errors)
            over = [] if vector else [*{first + lane // tiles.lanes for lane in ended}]
            if errors:
                over = [*{*over, *self._fail(first, errors, time, t, buffer)}]
            if now + 1 >= soonest:
                over = [c for c in group if c in over or copies[c].stop <= now + 1]
            cut = {lane for copy in over for lane in tiles.rows(copy)}
            if buffer:
                kinds = {lane: TERMINATED if tile.terminated[lane] else TRUNCATED for lane in ended}
                for lane in cut.intersection(tile.alive):
                    kinds[lane] = TRUNCATED if now + 1 - began.times[lane] >= limit else CUT
                buffer.end(t, kinds, tile.success)
            if vector and not over and soonest < math.inf:
                senses.forget(revived := tile.revive())
                began.times[revived] = now + 1
            tile.alive = [lane for lane in tile.alive if lane not in cut]
            for copy in over:
                tiles.stop(copy)
                copies[copy].stop = math.inf
            if now + 1 >= soonest:
                soonest = min(copies[copy].stop for copy in group)
            if buffer:
                starts[now + 1] = sorted(over)
        if buffer:
            buffer.close(tile)

    def _fail(
        self,
        first: int,
        errors: dict[int, Exception],
        time: Timeline,
        t: int,
        buffer: RolloutBuffer | None,
    ) -> list[int]:
        """End the copies of these lanes of the tile that starts with `first`, and return them."""
        failed = {first + lane // self.tiles.lanes: error for lane, error in errors.items()}
        if buffer:
            buffer.fail(t, errors)
        for copy, error in failed.items():
            own, rows = self._copies[copy], self.tiles.rows(copy)
            log = [*own.log, buffer.taken(rows, own.start - time.clock, t + 1)] if buffer else []
            self.tiles.fail(copy, error, [self._head.action(one) for part in log for one in part])
        return list(failed)
