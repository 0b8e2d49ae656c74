"""The driver's side of the collector: a rollout of η steps in every env, and what it shows."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from rayopt.core import Array, BlockError, Finding, OutOfWork, Query, Record, SettingsError
from rayopt.rl.collect import reports
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.collect.episodes import EpisodeLengths, Returns
from rayopt.rl.collect.failure_cost import FailureCost
from rayopt.rl.collect.messages import BlockReport, Plan
from rayopt.rl.collect.oracle import CollectingOracle
from rayopt.rl.collect.positions import Backups, Positions
from rayopt.rl.collect.progress import Progress
from rayopt.rl.collect.reward_tails import RewardTails
from rayopt.rl.collect.segments import RewardLog, Segments, net_rewards
from rayopt.rl.envs.failures import Failure, failure_of
from rayopt.rl.episode_stats import CLIPPED, LENGTH, EpisodeStats
from rayopt.rl.limits import AIMS, LimitsConfig, Prices
from rayopt.rl.policies.scaling import Moments
from rayopt.sampling.batch import Batch
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Meanwhile


class CollectorState(Record):
    """What the collector carries from one rollout to the next. A learner's state holds it."""

    positions: Positions
    returns: Returns
    lengths: EpisodeLengths
    #: Of the observations.
    moments: Moments
    tails: RewardTails
    failure_cost: FailureCost
    progress: Progress
    prices: Prices
    #: The episodes that have finished, and those in which the env has failed.
    episodes: int = 0
    failures: int = 0
    #: The names from the env's infos that the history has, as JSON.
    infos: str = "[]"
    #: `Sampler.stage` at the last return.
    stage: int = 0
    #: The x of the clone that the run has started as.
    clone: Array | None = None

    @property
    def envs(self) -> int:
        """B."""
        return len(self.returns.totals)

    def episode_stats(self) -> EpisodeStats:
        """What selection asks of a learner."""
        returns, mean = self.returns, self.progress.mean if self.episodes else math.nan
        rebuild = int(self.positions.ages.sum()) * self.envs // len(self.positions.ages)
        fine = self.failure_cost.fine
        rest = self.tails.span, fine, rebuild, self.clone, self.prices
        return EpisodeStats(returns.latest, mean, returns.length, *rest)


class Rollout(NamedTuple):
    """What a learner gets of η steps in every env. The transitions stay on their shards."""

    #: For further rounds on those transitions.
    batch: Batch
    plan: Plan
    #: All the rewards, net of the priced costs, and with `FailureCost.reward` at the failed steps.
    log: RewardLog
    #: The same before either, and so with NaN at those.
    gross: RewardLog
    #: Some of the transitions, or all.
    sample: Segments
    #: The most steps that an episode has, if it is stated or has been seen.
    time_limit: int | None
    #: For the history.
    columns: dict[str, float]
    #: Whether the returns have stopped rising.
    stalled: bool
    #: The time that the play took, over all shards. It is only for advice.
    seconds: float


@dataclass(frozen=True)
class Collector:
    """It plays on the shards of a sampler, and reports to its findings."""

    sampler: Sampler[CollectingOracle]
    config: CollectorConfig
    _limiting: ClassVar[LimitsConfig] = LimitsConfig()

    def copies(self, envs: int, *, asked: bool) -> int:
        """The copies of the env that hold about so many envs, within what the env allows.

        A number that the user has `asked` for yields only to `max_envs`.
        """
        sampler, source = self.sampler, self.sampler.oracle.source
        lanes = self.sampler.oracle.lanes // source.agents
        copies = math.ceil(envs / lanes)
        if not asked and not source.replays:  # one to a process, and no bits to keep
            return min(copies, sampler._ready)
        if not asked:
            copies = max(copies, sampler.blocks or 1)
            return min(copies, source.cap or copies)
        # A cap that was only found out holds in each process, so the user may go beyond it.
        copies = min(copies, source.max_envs // lanes) if source.max_envs else copies
        if (sampler.blocks or 0) > copies:
            raise SettingsError(
                f"{copies} envs cannot fill {sampler.blocks} blocks; raise envs or lower blocks"
            )
        return copies

    def start(self, copies: int, x: Array) -> CollectorState:
        """The state before the first rollout of the policy x."""
        oracle, design = self.sampler.oracle, self.sampler.oracle.policy(x).architecture
        scaled, seen = oracle.informed and oracle.normalize, oracle.check.time_limit
        return CollectorState(
            Positions.start(copies, oracle.lanes, design.head.width),
            Returns.start(copies * oracle.lanes),
            EpisodeLengths(seen, 2) if seen else EpisodeLengths(),
            Moments.behind(design) if scaled else Moments.start(len(design.shift)),
            RewardTails.start(),
            FailureCost(),
            Progress(),
            Prices.start(len(oracle.source.limits)),
            clone=x if oracle.imitates else None,
        )

    def renewed(self, state: CollectorState, copies: int) -> CollectorState:
        """Ready for a rollout of so many copies, with new episodes where the old cannot go on."""
        oracle, conditions = self.sampler.oracle, self.sampler.conditions
        positions, length = state.positions, float(np.fmin(state.returns.length, oracle.horizon))
        # New conditions cut all episodes short, unless they come so often that none would end.
        if positions.rarely_changed(conditions, length) or copies != len(positions.ages):
            width = oracle.architecture.head.width
            positions = Positions.start(copies, oracle.lanes, width, positions.clock)
            returns = Returns.start(copies * oracle.lanes)
            state = state.replace(returns=returns, lengths=EpisodeLengths())
        if limit := oracle.source.time_limit or state.lengths.limit:
            positions = positions.out_of_step(limit, self.config)
        return state.replace(positions=positions.under(conditions))

    def collect(
        self, state: CollectorState, x: Array, eta: int, rows: int, meanwhile: Meanwhile = None
    ) -> tuple[CollectorState, Rollout]:
        """Take η steps in every env under the policy x, or as many as `max_env_steps` leaves.

        Args:
            rows: About the most transitions that the driver is to get.
            meanwhile: Work for the driver while the shards play.
        """
        sampler, oracle = self.sampler, self.sampler.oracle
        positions, copies, draw = state.positions, len(state.positions.ages), sampler.draws
        left = oracle.cap.for_training(sampler.ledger)
        if (eta := int(min(eta, left / state.envs))) < 1:
            raise OutOfWork
        steps, blocks = eta * state.envs, min(sampler.block_count(copies), copies)
        if sampler.progress is None:
            length = oracle.cap.total or max(self.config.usual_run, 2 * sampler.ledger.work)
            sampler.progress = min((sampler.ledger.work + steps) / length, 1.0)
        if steps + state.episode_stats().rebuild_steps > oracle.cap.left(sampler.ledger):
            positions = positions.forgotten()
        time = positions.timeline(oracle.timeline(sampler.seed, copies))
        plan = Plan(time, eta, blocks, min(math.ceil(steps / rows), blocks), rows)
        plan = plan._replace(prices=state.prices.charged)
        batch = sampler.batch(copies, blocks=blocks)
        play = partial(batch._advance, CollectingOracle.collect, Query(x, eta), meanwhile=meanwhile)
        try:
            plan, played = self._around_crashes(play, plan, positions)
        except Exception as error:
            if failure := failure_of(error):
                reports.note_failures(sampler.findings, oracle.source, state.failures + 1, failure)
            raise
        state = state.replace(positions=state.positions.after(played, draw, oracle.source.replays))
        state, columns = self._reported(state, played)
        real = RewardLog.join([block.log for block in played])
        gross = real.weighted(oracle.weights, len(plan.prices))
        log = gross._replace(rewards=net_rewards(gross.rewards, gross.infos, plan.prices))
        state, sample = self._observed(state, x, played, real, log.rewards)
        if (failed := np.isnan(real.rewards)).any():
            cost = state.failure_cost.reward
            real, log = (
                one._replace(rewards=np.where(failed, cost, one.rewards)) for one in (real, log)
            )
        state, returns = self._followed(state, real, eta)
        limit, stalled = oracle.source.time_limit, state.progress.stalled(self.config)
        columns = returns | {"stalled": float(stalled)} | columns
        limit, seconds = limit or state.lengths.limit, sum(block.seconds for block in played)
        return state, Rollout(batch, plan, log, gross, sample, limit, columns, stalled, seconds)

    def review(self, state: CollectorState) -> list[Finding]:
        """What is suspect about all that has been collected."""
        found = state.tails.finding()
        return [found] if found and not self.sampler.oracle.source.reward_range else []

    def _around_crashes(
        self, play: Callable[[Plan, Backups], list[BlockReport]], plan: Plan, positions: Positions
    ) -> tuple[Plan, list[BlockReport]]:
        """A block whose envs kill or hang every shard that plays them sits the rollout out."""
        backups = Backups(positions, plan)
        while True:
            try:
                played = play(plan, backups)
                break
            except BlockError as error:
                plan = plan._replace(crashed=plan.crashed | {error.block})
                # Half of the blocks that send the driver their steps are all that it can spare.
                share = min(self.sampler.oracle.source.upkeep.max_failure_rate, 0.5)
                if len(plan.crashed) > share * (plan.blocks // plan.stride):
                    raise
        for block in plan.crashed:
            count = len(plan.copies(block))
            played[block] = played[block]._replace(failures=count, failure=Failure.of_crash())
        return plan, played

    def _reported(
        self, state: CollectorState, played: list[BlockReport]
    ) -> tuple[CollectorState, dict[str, float]]:
        findings, source = self.sampler.findings, self.sampler.oracle.source
        if any(block.afresh for block in played):
            reports.note_restart(findings)
        failures = state.failures + sum(block.failures for block in played)
        if first := next((block.failure for block in played if block.failure), None):
            reports.note_failures(findings, source, failures, first)
        names, columns = reports.info_columns(json.loads(state.infos), played, findings)
        columns |= {"failures": failures} if failures else {}
        columns |= {CLIPPED: sum(block.clipped for block in played)} if source.reward_range else {}
        return state.replace(failures=failures, infos=json.dumps(names)), columns

    def _observed(
        self, state: CollectorState, x: Array, played: list[BlockReport], log: RewardLog, net: Array
    ) -> tuple[CollectorState, Segments]:
        oracle, moments = self.sampler.oracle, state.moments
        sample = Segments.join([block.segments for block in played if block.segments is not None])
        tails, cost = state.tails.after(log, self.config.rare_share), state.failure_cost
        if (failed := np.isnan(net)).any():
            policy = oracle.dense_policy(x[oracle.encoder_size :])
            cost = cost.replace(worst=float(net[~failed].min(initial=0)))
            cost = cost.after(sample, policy, tails.span, self.config)
        moments = moments.including(oracle.architecture.measured(sample.observations, moments.mean))
        lengths = state.lengths.after(log)
        return state.replace(
            tails=tails, failure_cost=cost, moments=moments, lengths=lengths
        ), sample

    def _priced(self, state: CollectorState, log: RewardLog) -> CollectorState:
        """With the prices for the next rollout."""
        oracle, before = self.sampler.oracle, state.prices
        limits = np.array([*oracle.source.limits.values()])
        length = np.fmin(state.returns.length, state.lengths.limit or oracle.horizon)
        steps = np.column_stack([log.rewards, log.infos[:, : len(limits)]])
        rounds, aims = len(steps) / self.config.round_steps, self.sampler.context.get(AIMS, limits)
        prices = before.after(steps, float(length), rounds, limits, aims, self._limiting)
        # A return from before a limit was kept is no yardstick.
        stage = state.stage if prices.phase == before.phase else -1
        return state.replace(prices=prices, stage=stage)

    def _followed(
        self, state: CollectorState, log: RewardLog, eta: int
    ) -> tuple[CollectorState, dict[str, float]]:
        """With the returns of the episodes that have finished, and whether those still rise."""
        config, stage, horizon = self.config, self.sampler.stage, self.sampler.oracle.horizon
        before, returns = state.returns, state.returns.after(log, eta, horizon)
        state = state.replace(returns=returns, episodes=state.episodes + len(returns.latest))
        stale, reward = returns.waited > config.stale_steps, float(log.rewards.mean())
        columns = {LENGTH: returns.length, "return": returns.mean}
        columns = dict.fromkeys(columns, math.nan) if stale else columns
        columns |= {"reward": reward}
        columns |= {} if math.isnan(returns.success) else {"success_rate": returns.success}
        source = self.sampler.oracle.source
        if source.limits:
            state = self._priced(state, log)
            columns |= state.prices.columns(source.limits)
        if source.roster and len(source.roster.kinds) > 1:
            columns |= reports.kind_columns(source.roster, returns)
        if returns.waited and not stale:
            return state, columns
        # Where episodes are too long to wait for, the reward of a step shows the progress.
        value = reward * horizon if stale else returns.mean
        length = eta + before.waited * (before.waited <= config.stale_steps)
        rounds = length * min(state.envs / config.round_steps, 1 / config.round_length)
        if state.stage == stage:
            return state.replace(progress=state.progress.after(value, rounds, config)), columns
        return state.replace(progress=state.progress.anew(value, rounds), stage=stage), columns
