"""Scoring a policy on fresh episodes of the real Gymnasium env."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rayopt.core import (
    Array,
    Block,
    BlockError,
    Finding,
    Findings,
    JointMethod,
    Json,
    Query,
    Request,
    SettingsError,
    checks,
    sizes,
)
from rayopt.rl.envs import infos
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.envs.tiles import Tiles
from rayopt.rl.episodes import COSTS, LENGTH, Player, Rules, Scored, Trajectory, play
from rayopt.rl.evidence import mean_interval
from rayopt.rl.policies.matching import require_fit
from rayopt.rl.policies.policy import Policy
from rayopt.rl.rollouts import success_rate
from rayopt.sampling.machine import one_thread
from rayopt.sampling.shard import Job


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
    #: For each number in the env's info, the mean of its sum over an episode.
    info: Mapping[str, float] = field(default_factory=dict)
    #: Each episode's sum of each cost that has a limit.
    costs: Mapping[str, Array] = field(default_factory=dict)
    #: With several agents, each episode's return for an agent of each kind.
    kinds: Mapping[str, Array] = field(default_factory=dict)
    #: What it was compared with, on the same seeds.
    baseline: "Evaluation | None" = None
    _trajectories: tuple[Trajectory, ...] = ()

    @property
    def mean(self) -> float:
        """The mean return."""
        return float(self.returns.mean())

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        count = len(self.returns)
        return float(self.returns.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan

    @property
    def worst(self) -> float:
        """The mean return of the worst twentieth of the episodes."""
        return float(np.sort(self.returns)[: math.ceil(len(self.returns) / 20)].mean())

    @property
    def gains(self) -> Array:
        """Each episode's return, less the baseline's on the same seed."""
        if self.baseline is None:
            raise SettingsError("this score has no baseline; give evaluate one with against=")
        return (self.returns[: len(self.baseline.returns)] - self.baseline.returns).astype(float)

    @property
    def gain(self) -> float:
        """The mean of those."""
        return float(self.gains.mean())

    @property
    def gain_interval(self) -> tuple[float, float]:
        """A 95% interval for the gain, which allows for skew."""
        return mean_interval(self.gains)

    @property
    def win_rate(self) -> float:
        """The share of the episodes in which it earned more than the baseline."""
        return float(np.mean(self.gains > 0))

    def _joined(self, more: "Evaluation") -> "Evaluation":
        """With the returns, the lengths and the costs of further episodes."""
        return replace(
            self,
            returns=np.append(self.returns, more.returns),
            lengths=np.append(self.lengths, more.lengths),
            failed=self.failed + more.failed,
            costs={name: np.append(own, more.costs[name]) for name, own in self.costs.items()},
        )

    def _summed_up(self) -> str:
        digits = 1 if abs(self.mean) >= 10 else 3
        mean = f"{self.mean:.{digits}f} +- {self.error:.{digits}f}"
        failed = f", of which {self.failed} failed" if self.failed else ""
        drawn = ", with drawn actions" if self.sampled else ""
        return f"{mean} over {len(self.returns)} fresh Gymnasium episodes{failed}{drawn}"

    def _compared(self) -> str:
        return "{:+.4g} (95% interval {:+.4g} to {:+.4g})".format(self.gain, *self.gain_interval)

    def __repr__(self) -> str:
        gain = f"; gain {self._compared()}" if self.baseline else ""
        return f"Evaluation({self._summed_up()}{gain})"

    def summary(self) -> Json:
        """The mean, its error, some quantiles and the settings, as JSON."""
        levels = (0, 5, 25, 50, 75, 95, 100)
        quantiles = {f"{level}%": float(np.percentile(self.returns, level)) for level in levels}
        found: Json = {"mean": self.mean, "error": self.error, "quantiles": quantiles}
        found |= {"episodes": len(self.returns), "mean_length": float(self.lengths.mean())}
        found |= {"horizon": self.horizon, "sampled": self.sampled}
        found |= {"failed": self.failed} if self.failed else {}
        found |= {"worst": self.worst} | ({"info": dict(self.info)} if self.info else {})
        if self.kinds:
            found["kinds"] = {name: float(returns.mean()) for name, returns in self.kinds.items()}
        if self.baseline:
            found |= {"gain": self.gain, "gain_interval": self.gain_interval}
            found |= {"win_rate": self.win_rate, "baseline": self.baseline.summary()}
        return found | ({} if self.success_rate is None else {"success_rate": self.success_rate})


class Shards(NamedTuple):
    #: What runs a round, and enters its cost.
    run: Callable[[Job], list[Any]]
    #: The oracle's method that does what `play` does, and the x that it builds the policy from.
    play: JointMethod[Rules, Block, Scored]
    x: Array


def request_for(x: Array, episodes: int, seed: int, horizon: int, rules: Rules) -> Request[Rules]:
    """What the shards are asked for in a score."""
    seed = checks.whole("seed", seed, least=0)
    return Request((Query(x, horizon),), episodes, seed, 0, shared=rules)


def parts_for(source: EnvSource, first: int, count: int) -> list[Block]:
    """So many episodes from the first, as copies of the env."""
    size, stop = source.per_copy, first + count
    return [Block(start, min(size, stop - start)) for start in range(first, stop, size)]


def evaluate(
    pool: EnvPool,
    player: Policy | Player,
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
    source, player = pool.source, Player(player) if isinstance(player, Policy) else player
    if policy := player.policy:
        require_fit(source, policy.architecture)
    assumed = horizon is None and not source.time_limit
    horizon = checks.whole("horizon", source.horizon if horizon is None else horizon)
    sizes.within("episodes", episodes := checks.whole("episodes", episodes), sizes.EPISODES)
    request = request_for(shards.x if shards else np.zeros(0), episodes, seed, horizon, rules)
    played, lengths = list[Scored](), np.zeros(0)
    while (count := min(more(lengths) if more else episodes, episodes - len(lengths))) > 0:
        parts = parts_for(source, len(lengths), count)
        if shards:
            played += _on_shards(shards, source, request, parts)
        else:
            with pool.borrowed(), one_thread():
                tiles = Tiles(pool, bool(policy and policy.architecture.masked))
                played += [piece.value for piece in play(tiles, player, request, parts)]
        lengths = np.concatenate([one.totals[LENGTH] for one in played])
    found = _added_up(source, played, horizon, rules)
    failure = next((one.failure for one in played if one.failure), None)
    findings = Findings(source.findings)
    if assumed and found.cut:
        findings.add(
            "cut_episodes",
            f"{source.name} states no time limit, so episodes stop at {horizon:,} steps, and "
            f"{found.cut} of the {len(lengths)} that were scored had not ended",
            "if they should run longer, give horizon=STEPS (--horizon STEPS)",
        )
    if failure:
        count = found.failed
        message = (
            f"{source.name} failed in {count} of the {len(lengths)} episodes that were scored, "
            "and each counts as no better than the worst that finished"
        )
        finding = failure.finding(source, "failed_in_score", count, message)
        if warn:
            findings._put(finding)
        else:
            findings.keep([finding])
    return replace(found, findings=tuple(findings))


def _added_up(source: EnvSource, played: list[Scored], horizon: int, rules: Rules) -> Evaluation:
    totals = np.hstack([one.totals for one in played])
    returns, lengths, cut, successes, failed = totals[:COSTS]
    costs, kinds = np.split(totals[COSTS:], [len(source.limits)])
    if (lost := failed > 0).any():
        returns, costs = _charged(returns, lengths, lost, horizon), costs.copy()
        costs[:, lost] = costs.max(axis=1, keepdims=True)
    sums = infos.joined(one.infos or {} for one in played)
    return Evaluation(
        returns,
        lengths.astype(int),
        horizon,
        int(cut.sum()),
        success_rate(successes),
        rules.sampled,
        failed=int(lost.sum()),
        info={name: total / len(returns) for name, (total, _) in sums.items()},
        costs=dict(zip(source.limits, costs, strict=True)),
        kinds=dict(zip(source.roster.labels if source.roster else (), kinds, strict=True)),
        _trajectories=tuple(one for part in played for one in part.trajectories),
    )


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
            played = shards.run(Job.jointly(shards.play, request, left))
            found |= zip(left, played, strict=True)
        except BlockError as error:
            if len(found) >= source.upkeep.max_failure_rate * len(parts):
                raise
            more = len(source.limits) + len(source.roster.kinds if source.roster else ())
            totals = np.tile(np.c_[[0, 1, 0, math.nan, 1, *[0] * more]], left[error.block].size)
            found[left[error.block]] = Scored(totals, Failure.of_crash())
    return [found[part] for part in parts]
