"""Whole episodes on fresh seeds, played by a policy or a controller: a shard's part of a score."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rayopt.core import Array, Block, Piece, Request
from rayopt.rl.envs import numbers, seeding
from rayopt.rl.envs.batch import SEEDS
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.infos import InfoLog, Totals
from rayopt.rl.envs.tiles import Tile, Tiles
from rayopt.rl.policies.controller import Controller
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.senses import senses_of
from rayopt.rl.rollouts import NOISE_STEPS, tile_noise

#: The random stream of scoring, far from those of a block's waves.
_STREAM = 2**31
#: The most copies that a process opens for it.
_COPIES = 16
#: The rows of `Scored.totals`. The costs follow, and then the return of each kind of agent.
RETURN, LENGTH, CUT, SUCCESS, FAILED, COSTS = range(6)


class Rules(NamedTuple):
    """How episodes are played and added up."""

    sampled: bool = False
    #: On compiled dynamics, and not on the real env.
    compiled: bool = False
    #: Whether the steps of a vector env's idle lanes are reported, as lost.
    count_idle: bool = False
    #: Whether the numbers in the infos are added up, and how many episodes are kept step by step.
    infos: bool = False
    recorded: float = 0
    #: Whether an oracle's controller plays in its policy's place, or else says what it would do.
    controlled: bool = False
    labelled: bool = False


class Player(NamedTuple):
    """The policy acts if there is one. A controller beside it labels each of its steps."""

    policy: Policy | None
    controller: Controller | None = None


class Trajectory(NamedTuple):
    """One lane of an episode, step by step."""

    episode: int
    lane: int
    seed: int
    #: Flat, with one more for where it led. After a termination that one means nothing.
    observations: Array
    #: As `envs.numbers` has them: those that were taken, and the controller's.
    actions: Array
    labels: Array
    rewards: Array
    #: The numbers that `EnvSource.watched` names.
    infos: Array
    #: With neither, the episode would have gone on.
    terminated: bool
    truncated: bool


class Scored(NamedTuple):
    """The episodes of one copy."""

    #: A column for each. `CUT` says that we stopped it, and not the env.
    totals: Array
    failure: Failure | None = None
    infos: Totals | None = None
    trajectories: tuple[Trajectory, ...] = ()


def play(
    tiles: Tiles, player: Player, request: Request[Rules], parts: Sequence[Block]
) -> list[Piece[Scored]]:
    """A part is a copy, with an episode in each of its envs.

    None plays a second one, so short episodes are not over-counted.
    """
    by_copy = {part.number // tiles.source.per_copy: part for part in parts}
    pieces: list[Piece[Scored]] = []
    for group in tiles.groups(by_copy, 1 if player.controller else _COPIES):
        chosen = {copy % tiles.slots: by_copy[copy] for copy in group}
        with seeding.GlobalSeed(0) if tiles.draws_globally else seeding.watching() as used:
            found = _Round(tiles, player, request, chosen).played()
        if used and not request.shared.compiled:
            tiles.set_apart()
            again = play(tiles, player, request, parts[len(pieces) :])
            again[0].replayed = sum(piece.work for piece in found)
            return pieces + again
        pieces += found
    return pieces


class _Round:
    """The episodes of some slots of one tile."""

    def __init__(
        self, tiles: Tiles, player: Player, request: Request[Rules], parts: dict[int, Block]
    ) -> None:
        self._tiles, self._player, self._parts, self._rules = tiles, player, parts, request.shared
        self._horizon, source = int(request.queries[0].eta), tiles.source
        self._rngs = {slot: request.rng(part.number, _STREAM) for slot, part in parts.items()}
        self._seeds = {slot: int(rng.integers(SEEDS)) for slot, rng in self._rngs.items()}
        self._lanes = {s: tiles.rows(s)[: part.size * source.agents] for s, part in parts.items()}
        self._totals = np.zeros((COSTS + len(source.limits), tiles.slots * tiles.lanes))
        self._acted = np.zeros(tiles.slots * tiles.lanes)
        self._failures: dict[int, Failure] = {}
        #: By step, for the lanes of the parts that are kept: the arrays of a `Trajectory`.
        self._steps: list[list[Array]] = []
        kept = [slot for slot, part in parts.items() if part.number < self._rules.recorded]
        self._kept = [lane for slot in kept for lane in self._lanes[slot]]

    def played(self) -> list[Piece[Scored]]:
        tiles, tile, totals = self._tiles, self._tiles.tile(0), self._totals
        tile.logs = {slot: InfoLog() for slot in self._parts if self._rules.infos}
        tiles.source.copies.look()
        try:
            for slot, seed in self._seeds.items():
                tiles.start(slot, seed)
            tile.alive = [lane for lanes in self._lanes.values() for lane in lanes]
            self._run(tile)
        finally:
            for slot in self._parts:
                tiles.stop(slot)
        totals[LENGTH : CUT + 1, tile.alive] = [[self._horizon], [1]]
        failed = enumerate(totals[FAILED])
        totals[SUCCESS] = [math.nan if lost else tile.success(lane) for lane, lost in failed]
        return [self._piece(tile, slot) for slot in self._parts]

    def _acting(self, policy: Policy) -> Callable[[Tile, int], tuple[Array, Any]]:
        """From a tile and the time to the samples and the actions."""
        count, noise = len(self._acted), np.zeros(0)
        network, head = policy.network.tiled(count), policy.head.tiled(count)
        scaled, senses = policy.architecture._tiled(count), senses_of(policy.architecture, count)

        def act(tile: Tile, t: int) -> tuple[Array, Any]:
            nonlocal noise
            if self._rules.sampled and t % NOISE_STEPS == 0:
                noise = tile_noise(self._tiles, policy, self._rngs, NOISE_STEPS)
            out = network(scaled(senses.look(policy._eyes, tile.observations, tile.alive)))
            chosen = head.sample(out, noise[t % NOISE_STEPS]) if noise.size else head.mode(out)
            senses.remember(tile.observations, action := head.action(chosen), tile.alive)
            return chosen, action

        return act

    def _run(self, tile: Tile) -> None:
        tiles, totals, (policy, controller), kept = (
            self._tiles,
            self._totals,
            self._player,
            self._kept,
        )
        source, rewards, taken = tiles.source, np.zeros(len(self._acted)), list[Array]()
        space = policy.head.space if policy else source.action_space
        revived = policy.head.action if policy else partial(numbers.to_batch, space)
        act = policy and self._acting(policy)
        control = controller and controller.for_lanes(source, tile.alive)
        for t in range(self._horizon):
            if not (alive := tile.alive):
                break
            labels = control(tile) if control else rewards[:, None][:, :0]
            chosen, action = act(tile, t) if act else (labels, revived(labels))
            taken.append(chosen)
            if source.roster:
                self._acted[alive] += tile.observations[alive, : len(source.roster.kinds)].sum(1)
            if kept:
                before = tile.observations, numbers.of_batch(space, action), labels
                self._steps.append([array[kept] for array in before])
            errors = tiles.step(tile, action, rewards)
            for slot, error in {lane // tiles.lanes: errors[lane] for lane in errors}.items():
                own = tiles.rows(slot)
                actions = [revived(step[own.start : own.stop]) for step in taken]
                self._failures[slot] = tiles.fail(slot, error, actions)
                totals[FAILED, [lane for lane in (*errors, *tile.alive) if lane in own]] = 1
                tile.alive = [lane for lane in tile.alive if lane not in own]
            totals[RETURN] += rewards
            if source.limits:
                totals[COSTS:] += tiles.infos[:, : len(source.limits)].T
            if kept:
                self._steps[-1] += [rewards[kept], tiles.infos[kept]]
            if len(tile.alive) < len(alive):
                totals[LENGTH, alive], rewards[:] = t + 1, 0

    def _piece(self, tile: Tile, slot: int) -> Piece[Scored]:
        lanes, roster = self._lanes[slot], self._tiles.source.roster
        totals = self._totals[:, lanes]
        work = int(totals[LENGTH].sum())
        idle = int(totals[LENGTH].max()) * self._tiles.lanes - work
        if roster:
            by_kind = np.bincount(roster.kind_of, totals[RETURN]) / np.bincount(roster.kind_of)
            totals = np.append(totals.mean(axis=1), by_kind)[:, None]
            totals[FAILED], work = totals[FAILED] > 0, int(self._acted[lanes].sum())
        infos = tile.logs[slot].totals() if tile.logs else None
        kept = tuple(self._trajectory(tile, slot, lane) for lane in lanes if lane in self._kept)
        scored = Scored(totals, self._failures.get(slot), infos, kept)
        return Piece(scored, work, idle * self._rules.count_idle)

    def _trajectory(self, tile: Tile, slot: int, lane: int) -> Trajectory:
        source, (_, length, cut, _, failed, *_) = self._tiles.source, self._totals[:, lane]
        place, own = self._kept.index(lane), lane - self._lanes[slot].start
        steps = zip(*self._steps[: int(length)], strict=True)
        seen, *rest = (np.array([step[place] for step in column]) for column in steps)
        if failed:  # its last step is spoilt
            rest = [column[:-1] for column in rest]
        else:
            seen = np.vstack([seen, tile.observations[lane]])
        ended = not failed and (not cut or length == source.time_limit)
        terminated = ended and bool(tile.terminated[lane])
        episode = self._parts[slot].number + own // source.agents
        ends = terminated, bool(ended and not terminated)
        return Trajectory(episode, own % source.agents, self._seeds[slot], seen, *rest, *ends)  # type: ignore[arg-type, call-arg]
