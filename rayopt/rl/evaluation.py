"""Scoring a policy on fresh episodes of the real Gymnasium env."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rayopt.core import (
    Array,
    Block,
    BlockError,
    Finding,
    Findings,
    JointMethod,
    Json,
    Piece,
    Query,
    Request,
    checks,
    sizes,
)
from rayopt.rl.envs import seeding
from rayopt.rl.envs.batch import SEEDS
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.envs.tiles import Tiles
from rayopt.rl.policies.matching import require_fit
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.senses import senses_of
from rayopt.rl.rollouts import NOISE_STEPS, success_rate, tile_noise
from rayopt.sampling.machine import one_thread
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Job

#: The random stream of scoring, far from those of a block's waves.
_STREAM = 2**31
#: The most copies that a process opens for it.
_COPIES = 16


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The undiscounted return and the length of each episode."""

    returns: Array
    lengths: Array
    #: The step at which episodes were stopped if they had not ended.
    horizon: int
    #: How many episodes were stopped there, and not by the env.
    cut: int = 0
    #: The share whose last info said "is_success", or None if the env does not say.
    success_rate: float | None = None
    #: Whether the actions were drawn, and not the most likely ones.
    sampled: bool = False
    findings: tuple[Finding, ...] = ()
    #: How many episodes the env failed in. Each has a return no higher than any that finished.
    failed: int = 0

    @property
    def mean(self) -> float:
        """The mean return."""
        return float(self.returns.mean())

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        count = len(self.returns)
        return float(self.returns.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan

    def _summed_up(self) -> str:
        digits = 1 if abs(self.mean) >= 10 else 3
        mean = f"{self.mean:.{digits}f} +- {self.error:.{digits}f}"
        failed = f", of which {self.failed} failed" if self.failed else ""
        drawn = ", with drawn actions" if self.sampled else ""
        return f"{mean} over {len(self.returns)} fresh Gymnasium episodes{failed}{drawn}"

    def __repr__(self) -> str:
        return f"Evaluation({self._summed_up()})"

    def summary(self) -> Json:
        """The mean, its error, some quantiles and the settings, as JSON."""
        levels = (0, 5, 25, 50, 75, 95, 100)
        quantiles = {f"{level}%": float(np.percentile(self.returns, level)) for level in levels}
        found: Json = {"mean": self.mean, "error": self.error, "quantiles": quantiles}
        found |= {"episodes": len(self.returns), "mean_length": float(self.lengths.mean())}
        found |= {"horizon": self.horizon, "sampled": self.sampled}
        found |= {"failed": self.failed} if self.failed else {}
        return found | ({} if self.success_rate is None else {"success_rate": self.success_rate})


class Rules(NamedTuple):
    """How episodes are played and added up."""

    sampled: bool = False
    #: On compiled dynamics, and not on the real env.
    compiled: bool = False
    #: Whether the steps of a vector env's idle lanes are reported, as lost.
    count_idle: bool = False


class Scored(NamedTuple):
    """The episodes of one copy."""

    #: By episode: its return, its length, whether we cut it, its success, and whether it failed.
    totals: Array
    failure: Failure | None = None


class Shards(NamedTuple):
    sampler: Sampler
    #: The oracle's method that does what `play` does, and the x that it builds the policy from.
    play: JointMethod[Rules, Block, Scored]
    x: Array


def evaluate(
    pool: EnvPool,
    policy: Policy,
    episodes: int = 100,
    seed: int = 0,
    horizon: int | None = None,
    rules: Rules = Rules(),  # noqa: B008
    shards: Shards | None = None,
    more: Callable[[Array], int] | None = None,
    warn: bool = True,
) -> Evaluation:
    """Play the episodes here, or on shards.

    Args:
        more: From the lengths so far, how many episodes the next round may have.
        warn: Whether failed episodes are warned of. They are among the findings in any case.
    """
    source = pool.source
    require_fit(source, policy.architecture)
    assumed = horizon is None and not source.time_limit
    horizon = checks.whole("horizon", source.horizon if horizon is None else horizon)
    sizes.within("episodes", episodes := checks.whole("episodes", episodes), sizes.EPISODES)
    query = Query(shards.x if shards else policy.x, horizon)
    request = Request((query,), episodes, checks.whole("seed", seed, least=0), 0, shared=rules)
    size, totals, failure = source.lanes or 1, np.zeros((5, 0)), None
    while (count := min(more(totals[1]) if more else episodes, episodes - len(totals[1]))) > 0:
        first, stop = len(totals[1]), len(totals[1]) + count
        parts = [Block(start, min(size, stop - start)) for start in range(first, stop, size)]
        if shards:
            played = _on_shards(shards, source, request, parts)
        else:
            with pool.borrowed(), one_thread():
                tiles = Tiles(pool, policy.architecture.masked)
                played = [piece.value for piece in play(tiles, policy, request, parts)]
        totals = np.concatenate([totals, *(one.totals for one in played)], axis=1)
        failure = failure or next((one.failure for one in played if one.failure), None)
    returns, lengths, cut, successes, failed = totals
    returns = _charged(returns, lengths, failed > 0, horizon) if failure else returns
    rate = success_rate(successes)
    found = Evaluation(returns, lengths.astype(int), horizon, int(cut.sum()), rate, rules.sampled)
    findings = Findings(source.findings)
    if assumed and found.cut:
        findings.add(
            "cut_episodes",
            f"{source.name} states no time limit, so episodes stop at {horizon:,} steps, and "
            f"{found.cut} of the {len(returns)} that were scored had not ended",
            "if they should run longer, give horizon=STEPS (--horizon STEPS)",
        )
    if failure:
        count = int(failed.sum())
        message = (
            f"{source.name} failed in {count} of the {len(returns)} episodes that were scored, "
            "and each counts as no better than the worst that finished"
        )
        finding = failure.finding(source, "failed_in_score", count, message)
        if warn:
            findings._put(finding)
        else:
            findings.keep([finding])
    return replace(found, findings=tuple(findings), failed=int(failed.sum()))


def _charged(returns: Array, lengths: Array, failed: Array, horizon: int) -> Array:
    """So that failing never pays, a failed episode goes on losing for as long as another lasted.

    It loses at its own rate or at that of all, whichever is worse.
    """
    good = lengths - failed
    if not good.any():
        return np.full_like(returns, math.nan)
    rates = np.minimum(returns / np.maximum(good, 1), min(returns.sum() / good.sum(), 0))
    longest = horizon if failed.all() else lengths[~failed].max()
    whole = returns + rates * np.maximum(longest - good, 0)
    return np.where(failed, np.minimum(whole, returns[~failed].min(initial=math.inf)), returns)


def _on_shards(
    shards: Shards, source: EnvSource, request: Request[Rules], parts: list[Block]
) -> list[Scored]:
    """An episode that kills or hangs every shard that plays it has failed at its first step."""
    found: dict[Block, Scored] = {}
    while left := [part for part in parts if part not in found]:
        try:
            played = shards.sampler._evaluate(Job.jointly(shards.play, request, left))
            found |= zip(left, played, strict=True)
        except BlockError as error:
            if len(found) >= source.upkeep.max_failure_rate * len(parts):
                raise
            totals = np.tile([[0], [1], [0], [math.nan], [1]], left[error.block].size)
            found[left[error.block]] = Scored(totals, Failure.of_crash())
    return [found[part] for part in parts]


def play(
    tiles: Tiles, policy: Policy, request: Request[Rules], parts: Sequence[Block]
) -> list[Piece[Scored]]:
    """A part is a copy, with an episode in each lane.

    No lane plays a second one, so short episodes are not over-counted.
    """
    by_copy, pieces = {part.number // tiles.lanes: part for part in parts}, list[Piece[Scored]]()
    for group in tiles.groups(by_copy, _COPIES):
        chosen = {copy % tiles.slots: by_copy[copy] for copy in group}
        with seeding.GlobalSeed(0) if tiles.draws_globally else seeding.watching() as used:
            found = _episodes(tiles, policy, request, chosen)
        if used and not request.shared.compiled:
            tiles.set_apart()
            again = play(tiles, policy, request, parts[len(pieces) :])
            again[0].replayed = sum(piece.work for piece in found)
            return pieces + again
        pieces += found
    return pieces


def _episodes(
    tiles: Tiles, policy: Policy, request: Request[Rules], parts: dict[int, Block]
) -> list[Piece[Scored]]:
    (sampled, _, count_idle), horizon = request.shared, int(request.queries[0].eta)
    tile, count = tiles.tile(0), tiles.slots * tiles.lanes
    rngs = {slot: request.rng(part.number, _STREAM) for slot, part in parts.items()}
    rows = {slot: tiles.rows(slot)[: part.size] for slot, part in parts.items()}
    network, head = policy.network.tiled(count), policy.head.tiled(count)
    scaled, totals, rewards = (
        policy.architecture._tiled(count),
        np.zeros((5, count)),
        np.zeros(count),
    )
    taken, failures = list[Array](), dict[int, Failure]()
    senses = senses_of(policy.architecture, count)
    tiles.source.copies.look()
    try:
        for slot, rng in rngs.items():
            tiles.start(slot, int(rng.integers(SEEDS)))
        tile.alive = [lane for lanes in rows.values() for lane in lanes]
        for t in range(horizon):
            if not (alive := tile.alive):
                break
            if sampled and t % NOISE_STEPS == 0:
                noise = tile_noise(tiles, policy, rngs, NOISE_STEPS)
            out = network(scaled(senses.look(policy._eyes, tile.observations, alive)))
            chosen = head.sample(out, noise[t % NOISE_STEPS]) if sampled else head.mode(out)
            taken.append(chosen)
            senses.remember(tile.observations, action := head.action(chosen), alive)
            errors = tiles.step(tile, action, rewards)
            for slot, error in {lane // tiles.lanes: errors[lane] for lane in errors}.items():
                own = tiles.rows(slot)
                actions = [policy.head.action(step[own.start : own.stop]) for step in taken]
                failures[slot] = tiles.fail(slot, error, actions)
                totals[4, [lane for lane in (*errors, *tile.alive) if lane in own]] = 1
                tile.alive = [lane for lane in tile.alive if lane not in own]
            totals[0] += rewards
            if len(tile.alive) < len(alive):
                totals[1, alive], rewards[:] = t + 1, 0
    finally:
        for slot in parts:
            tiles.stop(slot)
    totals[1:3, tile.alive] = [[horizon], [1]]
    totals[3] = [math.nan if totals[4, lane] else tile.success(lane) for lane in range(count)]
    pieces = []
    for slot, lanes in rows.items():
        work = int(totals[1, lanes].sum())
        idle = int(totals[1, lanes].max()) * tiles.lanes - work
        pieces.append(Piece(Scored(totals[:, lanes], failures.get(slot)), work, idle * count_idle))
    return pieces
