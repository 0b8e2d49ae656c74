"""On a shard: envs that live on between updates, and how they are rebuilt.

All envs share one clock, which is Ση. An episode's seed, limit and conditions follow from its
copy's number and the time of its start. So that time and the actions since are all of its state.
"""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Conditions
from rayopt.rl.actor_critic.tape import Tape
from rayopt.rl.envs import seeding
from rayopt.rl.envs.batch import SEEDS
from rayopt.rl.envs.infos import InfoLog
from rayopt.rl.envs.tiles import Tile, Tiles
from rayopt.rl.policies.heads import Head
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.senses import Senses, senses_of
from rayopt.rl.rollouts import tile_noise

#: With no time limit, an episode is cut after 2ᵏ horizons with a chance of 2⁻ᵏ⁻¹, up to this k.
#: Each scale then gets as many steps: the start that is scored, and whatever comes much later.
_DOUBLINGS = 6


class Timeline(NamedTuple):
    seed: int
    copies: int
    horizon: int
    #: Whether episodes may go on past the horizon.
    endless: bool
    #: The time now, and that at which all copies started together.
    clock: int = 0
    epoch: int = 0
    #: The draw that played up to now.
    draw: int = -1
    #: The conditions of episodes that start from each time on.
    stages: Sequence[tuple[int, Conditions]] = ((0, {}),)

    def episode(self, copy: int, start: int) -> tuple[int, int, Conditions]:
        """Its seed, the time at which it is cut, and its conditions."""
        digest = hashlib.blake2b(b"%d %d %d" % (self.seed, copy, start), digest_size=8).digest()
        luck, seed = divmod(int.from_bytes(digest), SEEDS)
        limit = self.horizon
        if start == self.epoch:  # so that the copies do not stay in step
            limit = math.ceil(limit * (copy + 1) / self.copies)
        elif self.endless:
            limit <<= _DOUBLINGS - (luck % 2**_DOUBLINGS).bit_length()
        return seed, start + limit, next(c for since, c in self.stages[::-1] if since <= start)


@dataclass
class _Copy:
    #: The draw that it has played last.
    draw: int
    #: Of its episode, if it is in one.
    start: int = 0
    stop: float = math.inf
    alive: list[int] = field(default_factory=list)
    global_seed: seeding.GlobalSeed = field(default_factory=lambda: seeding.GlobalSeed(0))
    #: Its samples in earlier updates, by time and lane, for the report of a failure.
    log: list[Array] = field(default_factory=list)


class SharedGenerator(Exception):
    """Copies that stepped together have drawn from a global generator, so they were dropped."""


class LiveEnvs:
    def __init__(self, tiles: Tiles, compiled: bool) -> None:
        self.tiles, self.compiled = tiles, compiled
        self._copies: dict[int, _Copy] = {}
        self._busy: Sequence[int] = ()
        self._run: tuple[int, ...] = ()
        self._head: Head
        #: By tile.
        self._senses: dict[int, Senses] = {}
        #: By copy, the numbers in the infos of the last `play`.
        self.logs: dict[int, InfoLog] = {}

    def holds(self, copy: int, time: Timeline) -> bool:
        found = self._copies.get(copy)
        return bool(found and found.draw == time.draw and self._run == (time.seed, time.epoch))

    def age(self, copy: int, clock: int) -> int:
        found = self._copies[copy]
        return 0 if math.isinf(found.stop) else clock - found.start

    def drop(self, wanted: Callable[[int], bool] = lambda draw: False) -> None:
        """Give back the envs of the copies that are at rest, unless their last draw is `wanted`."""
        for number, copy in list(self._copies.items()):
            if number not in self._busy and not wanted(copy.draw):
                del self._copies[number]
                self.tiles.stop(number)

    def rebuild(self, logs: Mapping[int, Array], time: Timeline, policy: Policy) -> bool:
        """Replay a group's episodes from their samples. Say whether all came back as they were."""
        if self._run != (time.seed, time.epoch):
            self.drop()
            self._run = time.seed, time.epoch
        starts, longest = dict[int, list[int]](), max(map(len, logs.values()))
        tiles, count = self.tiles, self.tiles.slots * self.tiles.lanes
        samples = np.zeros((longest, count, policy.head.width), dtype=np.float32)
        for copy, log in logs.items():
            tiles.stop(copy)
            self._copies[copy], rows = _Copy(time.draw), tiles.rows(copy)
            samples[longest - len(log) :, rows.start : rows.stop] = log
            starts.setdefault(time.clock - len(log), []).append(copy)
        times, head = range(time.clock - longest, time.clock), policy.head.tiled(count)
        self._head, self.logs = policy.head, {}
        self._open_senses(min(logs), policy)
        self._advance([*logs], time, times, starts, lambda t: head.action(samples[t]), None)
        for copy, log in logs.items():
            self._copies[copy].log = [log]
        return all(self.age(copy, time.clock) == len(log) for copy, log in logs.items())

    def _open_senses(self, copy: int, policy: Policy) -> Senses:
        if (number := copy // self.tiles.slots) not in self._senses:
            count = self.tiles.slots * self.tiles.lanes
            self._senses[number] = senses_of(policy.architecture, count)
        return self._senses[number]

    def play(
        self,
        rngs: dict[int, np.random.Generator],
        time: Timeline,
        policy: Policy,
        eta: int,
        draw: int,
    ) -> Tape:
        """η further steps of a group of copies, each with its stream of noise."""
        tiles, group, count = self.tiles, [*rngs], self.tiles.slots * self.tiles.lanes
        lanes = slice(tiles.rows(group[0]).start, tiles.rows(group[-1]).stop)
        tile, senses = tiles.tile(group[0]), self._open_senses(group[0], policy)
        look = partial(senses.look, policy._eyes, tile.observations)
        tape = Tape(eta, lanes, policy.architecture, look)
        network, head = policy.network.tiled(count), policy.head.tiled(count)
        scaled, noise = policy.architecture._tiled(count), tile_noise(tiles, policy, rngs, eta)

        def act(t: int) -> object:
            rows = look(tile.alive)
            sample = head.sample(network(scaled(rows)), noise[t])
            tape.observations[t], tape.samples[t] = rows[lanes], sample[lanes]
            if senses.frames is not None:
                tape.frames[t] = senses.frames[lanes]
            return head.action(sample)

        starts = {time.clock: [copy for copy in group if math.isinf(self._copies[copy].stop)]}
        self._head, self.logs = policy.head, {copy: InfoLog() for copy in group}
        self._advance(group, time, range(time.clock, time.clock + eta), starts, act, tape)
        for copy in group:
            own = self._copies[copy]
            own.draw = draw
            own.log.append(tape.taken(tiles.rows(copy), own.start - time.clock))
        return tape

    def _advance(
        self,
        group: list[int],
        time: Timeline,
        times: range,
        starts: dict[int, list[int]],
        act: Callable[[int], object],
        tape: Tape | None,
    ) -> None:
        """With a tape, a copy whose episode ends starts another."""
        tile, copies, self._busy = self.tiles.tile(group[0]), self._copies, group
        tile.alive = [lane for copy in group for lane in copies[copy].alive]
        tile.logs = {copy % self.tiles.slots: log for copy, log in self.logs.items()}
        self.tiles.failures.clear()
        self.tiles.source.copies.look()
        alone = self.tiles.draws_globally
        guard: AbstractContextManager[list[str] | None]
        guard = copies[group[0]].global_seed if alone else seeding.watching()
        try:
            with guard as used:
                self._steps(tile, group, time, times, starts, act, tape)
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
        tape: Tape | None,
    ) -> None:
        tiles, copies, rewards = self.tiles, self._copies, np.zeros(len(tile.terminated))
        soonest, vector = min(copies[copy].stop for copy in group), tiles.slots == 1
        first, senses = group[0] - group[0] % tiles.slots, self._senses[group[0] // tiles.slots]
        for t, now in enumerate(times):
            for copy in starts.pop(now, ()):
                others, own = tile.alive, copies[copy]
                seed, own.stop, conditions = time.episode(copy, now)
                tiles.start(copy, seed, conditions)
                senses.forget(tiles.rows(copy))
                own.start, own.log, soonest = now, [], min(soonest, own.stop)
                tile.alive = sorted([*others, *tiles.rows(copy)])
            alive, errors = tile.alive, {}
            if alive or (vector and soonest < math.inf):
                senses.remember(tile.observations, actions := act(t), alive)
                errors = tiles.step(tile, actions, rewards)
            if tape:
                tape.note(t, rewards, alive if vector else None)
            if len(tile.alive) == len(alive) and now + 1 < soonest and not vector:
                continue
            ended = set(alive).difference(tile.alive, errors)
            over = [] if vector else [first + lane for lane in ended]
            if errors:
                over += self._fail(first, errors, time, t, tape)
            if now + 1 >= soonest:
                over = [c for c in group if c in over or copies[c].stop <= now + 1]
            cut = {lane for copy in over for lane in tiles.rows(copy)}
            if tape:
                tape.end(t, tile, ended, cut.intersection(tile.alive))
            if vector and not over and soonest < math.inf:
                senses.forget(tile.revive())
            tile.alive = [lane for lane in tile.alive if lane not in cut]
            for copy in over:
                tiles.stop(copy)
                copies[copy].stop = math.inf
            if now + 1 >= soonest:
                soonest = min(copies[copy].stop for copy in group)
            if tape:
                starts[now + 1] = sorted(over)
        if tape:
            tape.close(tile)

    def _fail(
        self, first: int, errors: dict[int, Exception], time: Timeline, t: int, tape: Tape | None
    ) -> list[int]:
        """End the copies of these lanes of the tile that starts with `first`, and return them."""
        failed = {first + lane // self.tiles.lanes: error for lane, error in errors.items()}
        if tape:
            tape.fail(t, errors)
        for copy, error in failed.items():
            own, rows = self._copies[copy], self.tiles.rows(copy)
            log = [*own.log, tape.taken(rows, own.start - time.clock, t + 1)] if tape else []
            self.tiles.fail(copy, error, [self._head.action(one) for part in log for one in part])
        return list(failed)
