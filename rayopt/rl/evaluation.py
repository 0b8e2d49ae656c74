"""Scoring a policy on fresh episodes of the real Gymnasium env."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Block, Finding, Findings, Json, Query, Request, SettingsError, checks
from rayopt.core.oracle import ShardMethod
from rayopt.rl.envs import spaces
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvSource
from rayopt.rl.policies.policy import Policy
from rayopt.rl.rollouts import success_rate
from rayopt.sampling.sampler import Sampler

#: The random stream of scoring, far from those of a block's waves.
_STREAM = 2**31


@dataclass(frozen=True)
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

    @property
    def mean(self) -> float:
        return float(self.returns.mean())

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        count = len(self.returns)
        return float(self.returns.std(ddof=1)) / math.sqrt(count) if count > 1 else math.nan

    def summary(self) -> Json:
        levels = (0, 5, 25, 50, 75, 95, 100)
        quantiles = {f"{level}%": float(np.percentile(self.returns, level)) for level in levels}
        found: Json = {"mean": self.mean, "error": self.error, "quantiles": quantiles}
        found |= {"episodes": len(self.returns), "mean_length": float(self.lengths.mean())}
        found |= {"horizon": self.horizon, "sampled": self.sampled}
        return found | ({} if self.success_rate is None else {"success_rate": self.success_rate})


class Shards(NamedTuple):
    sampler: Sampler
    #: The oracle's method that does what `play` does, and the x that it builds the policy from.
    play: ShardMethod[bool, Block, Array]
    x: Array


def require_fit(source: EnvSource, policy: Policy) -> None:
    inputs = spaces.width(source.observation_space)
    if inputs != len(policy.architecture.shift) or source.action_space != policy.head.space:
        raise SettingsError(f"{source.name} lacks the observations and actions of this policy")


def evaluate(
    pool: EnvPool,
    policy: Policy,
    episodes: int = 100,
    seed: int = 0,
    horizon: int | None = None,
    sampled: bool = False,
    shards: Shards | None = None,
) -> Evaluation:
    """Play the episodes here, or on shards."""
    source = pool.source
    require_fit(source, policy)
    assumed = horizon is None and not source.time_limit
    horizon = checks.whole("horizon", source.horizon if horizon is None else horizon)
    episodes = checks.whole("episodes", episodes)
    query = Query(shards.x if shards else policy.x, horizon)
    request = Request((query,), episodes, checks.whole("seed", seed, least=0), 0, shared=sampled)
    size = source.lanes or min(25, math.ceil(episodes / 2))
    parts = [
        Block(i, min(size, episodes - start)) for i, start in enumerate(range(0, episodes, size))
    ]
    if shards:
        totals = shards.sampler.evaluate(shards.play, request, parts)
    else:
        with pool.borrowed():
            totals = [play(pool, policy, request, part) for part in parts]
    returns, lengths, cut, successes = np.concatenate(totals, axis=1)
    found = Evaluation(
        returns, lengths.astype(int), horizon, int(cut.sum()), success_rate(successes), sampled
    )
    findings = Findings(source.findings)
    if assumed and found.cut:
        findings.add(
            "cut_episodes",
            f"{source.name} states no time limit, so episodes stop at {horizon:,} steps, and "
            f"{found.cut} of the {episodes} that were scored had not ended",
            "if they should run longer, give horizon=STEPS (--horizon STEPS)",
        )
    return replace(found, findings=tuple(findings))


def play(pool: EnvPool, policy: Policy, request: Request[bool], part: Block) -> Array:
    """Returns, lengths, truncations and successes. With `shared`, actions are drawn.

    Each lane plays one episode, so short ones are not over-counted.
    """
    rng, horizon = request.rng(part.number, _STREAM), int(request.queries[0].eta)
    noise = request.rng(part.number, _STREAM + 1) if request.shared else None
    design, found = policy.architecture, []
    for count in pool.groups(part.size):
        batch = pool.start(count, rng, design.masked)
        totals, rewards = np.zeros((4, count)), np.zeros(count)
        network, head = policy.network.tiled(count), policy.head.tiled(count)
        try:
            with batch.global_seed:
                for t in range(1, horizon + 1):
                    if not (alive := batch.alive):
                        break
                    out = network(design.scaled(batch.observations))
                    batch.step(head.action(policy.choose(out, noise)), rewards)
                    totals[0] += rewards
                    if len(batch.alive) < len(alive):
                        totals[1, alive], rewards[:] = t, 0
        finally:
            pool.take_back(batch)
        totals[1:3, batch.alive], totals[3] = [[horizon], [1]], batch.successes
        found.append(totals)
    return np.concatenate(found, axis=1)
