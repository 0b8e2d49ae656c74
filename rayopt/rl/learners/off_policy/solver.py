"""`OffPolicy`: one round of the learner for dear steps."""

import math
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from rayopt.core import Array, Json, Record, SettingsError, checks, sizes
from rayopt.rl.collect.collector import Collector, CollectorState
from rayopt.rl.collect.config import CollectorConfig
from rayopt.rl.episodes import Trajectory
from rayopt.rl.imitation.demonstrations import transitions
from rayopt.rl.imitation.start import Imitation
from rayopt.rl.learners.discount import DiscountSearch
from rayopt.rl.learners.off_policy import buffer_files, hindsight
from rayopt.rl.learners.off_policy.buffer import ReplayBuffer, Rows
from rayopt.rl.learners.off_policy.config import OffPolicyConfig
from rayopt.rl.learners.off_policy.intake import Intake
from rayopt.rl.learners.off_policy.oracle import OffPolicyOracle
from rayopt.rl.learners.off_policy.targets import Horizon, Paths
from rayopt.rl.learners.off_policy.updates import Networks, Updates
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.parts.estimators import Sample

_START_STREAM, _LEARNING_STREAM = 4, 5
Shards = Sampler[OffPolicyOracle]


class OffPolicyState(Record):
    """All that it carries from one round to the next, but for the buffer."""

    x: Array
    collected: CollectorState
    networks: Networks
    intake: Intake
    search: DiscountSearch
    k: int = 0


@dataclass(frozen=True, kw_only=True)
class OffPolicy(Solver[OffPolicyState, OffPolicyOracle]):
    """B envs play η steps, while the driver learns from all the rounds before.

    Args:
        envs, eta: B and η.
        step_size: Adam's.
        discount: γ, which otherwise is searched for.
        buffer_bytes: The most that the replay buffer takes.
    """

    envs: int | None = None
    eta: int = OffPolicyConfig.eta
    step_size: float | None = None
    discount: float | None = None
    buffer_bytes: float = 2e9
    _config: ClassVar[OffPolicyConfig] = OffPolicyConfig()
    #: It needs about a quarter of the actor-critic's steps, and its buffer keeps the early states.
    _collecting: ClassVar[CollectorConfig] = CollectorConfig(
        usual_run=75_000, round_steps=512, young_share=0
    )
    _can_diverge: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.envs is not None:
            sizes.within("envs", checks.whole("envs", self.envs), sizes.ENVS)
        steps = checks.whole("eta", self.eta) * (self.envs or self._config.envs)
        sizes.within("eta times envs", steps, sizes.BATCH_STEPS)
        sizes.within(
            "buffer_bytes", checks.positive("buffer_bytes", self.buffer_bytes), sizes.BUFFER
        )
        if self.step_size is not None:
            checks.positive("step_size", self.step_size)
        if self.discount is not None:
            checks.fraction("discount", self.discount)

    def _tuning(self) -> Json:
        return {"off_policy": self._config, "collector": self._collecting}

    def init(self, x: Array, sampler: Shards) -> OffPolicyState:
        oracle, design = sampler.oracle, sampler.oracle.architecture
        collected = (collector := self.collector(sampler)).start(self._copies(collector), x)
        widths = design.width, design.head.width, len(oracle.source.watched)
        oracle.buffer = ReplayBuffer(self.buffer_bytes, *widths)
        if oracle.buffer.capacity < (
            least := 2 * max(self._config.warm_up, self.eta * collected.envs)
        ):
            raise SettingsError(
                f"a buffer of {self.buffer_bytes:,.0f} bytes holds {oracle.buffer.capacity:,} "
                f"steps of this env, and must hold {least:,}; raise --buffer-bytes"
            )
        networks = Networks.start(design, x, self._config, sampler.rng(_START_STREAM))
        intake = Intake(Rows.empty(0, *widths), np.zeros(collected.envs, int))
        return OffPolicyState(x, collected, networks, intake, DiscountSearch.start(collected.envs))

    def _begin(self, state: OffPolicyState, sampler: Shards) -> OffPolicyState:
        oracle, played = sampler.oracle, list[Trajectory]()
        if oracle.imitates:
            x, played = Imitation(sampler).run()
            state = self.init(x, sampler)
        steps, log = transitions([*oracle.logged, *played], oracle.architecture)
        if not steps.steps:
            return state
        log = log.weighted(oracle.weights, len(oracle.source.limits))
        intake = state.intake.after(steps.replace(rewards=log.rewards), log, state.collected.envs)
        # Only the env's own episodes say whether it ends early. A log's may have been broken off.
        lengths = [len(one.rewards) for one in played if one.terminated or one.truncated]
        owed = min(intake.owed, Imitation.config.critic_updates)
        return state.replace(
            intake=intake.replace(owed=owed, shortest=min(lengths, default=math.inf))
        )

    def _save(self, state: OffPolicyState, oracle: OffPolicyOracle, folder: Path) -> None:
        buffer_files.save(oracle.buffer, folder, state.intake.start)

    def _load(self, state: OffPolicyState, oracle: OffPolicyOracle, folder: Path) -> None:
        buffer_files.load(oracle.buffer, folder, state.intake.start, state.intake.stop)

    def collector(self, sampler: Shards) -> Collector:
        """What plays its envs."""
        return Collector(sampler, self._collecting)

    def _copies(self, collector: Collector) -> int:
        envs = self.envs or max(self._config.envs, collector.sampler.oracle.source.envs)
        return collector.copies(envs, asked=bool(self.envs))

    def step(self, state: OffPolicyState, sampler: Shards) -> tuple[OffPolicyState, Report]:
        collector, oracle = self.collector(sampler), sampler.oracle
        oracle.buffer.extend(state.intake.fresh, state.intake.start)
        sampler.try_shards()  # B may follow their number
        collected = collector.renewed(state.collected, self._copies(collector))
        state = state.replace(
            intake=state.intake.at_stage(sampler.stage, collected, self._config.warm_up)
        )
        learn = cache(partial(self._learn, state, sampler, sampler.ledger.work))
        collected, rollout = collector.collect(
            collected, state.x, self.eta, sizes.BATCH_STEPS, learn
        )
        x, networks, intake, horizon = learn()
        search = state.search.after(
            rollout.log, collected.envs, None, self._config.within(rollout.time_limit)
        )
        moved = networks.policy.arrays[3] - state.networks.policy.arrays[3]
        log = rollout.gross
        intake = intake.after(rollout.sample.replace(rewards=log.rewards), log, collected.envs)
        intake = self._checked(intake, sampler)
        sample = Sample(-moved, rollout.plan.eta, collected.envs, math.nan, None)
        columns = rollout.columns | {"discount": horizon.discount}
        norm = float(np.linalg.norm(moved)) if networks.policy.count else math.nan
        report = Report(sample, self._step_size, norm, 1.0, columns, converged=rollout.stalled)
        return OffPolicyState(x, collected, networks, intake, search, state.k + 1), report

    @property
    def _step_size(self) -> float:
        return self.step_size or self._config.step_size

    def _checked(self, intake: Intake, sampler: Shards) -> Intake:
        """Goals are relabelled only while `compute_reward` gives the rewards that were seen."""
        if not (goals := sampler.oracle.goals):
            return intake
        count = hindsight.unexplained(goals, intake.fresh, sampler.oracle.reward_bounds)
        intake = intake.replace(unexplained=intake.unexplained + count)
        if intake.steps >= self._config.warm_up and not _explained(intake):
            cause = (
                f"its compute_reward misses {intake.unexplained / intake.steps:.0%} of its rewards"
            )
            sampler.findings.keep([sampler.oracle.no_hindsight(cause)])
        return intake

    def _horizon(self, state: OffPolicyState, oracle: OffPolicyOracle, work: float) -> Horizon:
        limit = oracle.source.time_limit or state.collected.lengths.limit
        discount = self.discount or 1 - 1 / state.search.horizon(work, self._config.within(limit))
        longest = max(oracle.horizon, self._config.horizon_growth * work)
        return Horizon(discount if limit else min(discount, 1 - 1 / (4 * longest)), limit)

    def _learn(
        self, state: OffPolicyState, sampler: Shards, work: float
    ) -> tuple[Array, Networks, Intake, Horizon]:
        """The updates that the buffer's steps are owed, and the next policy."""
        config, oracle, intake, networks = (
            self._config,
            sampler.oracle,
            state.intake,
            state.networks,
        )
        horizon, rng = self._horizon(state, oracle, work), sampler.rng(_LEARNING_STREAM, state.k)
        if intake.steps < config.warm_up:
            return state.x, networks, intake, horizon
        design = oracle.policy(state.x).architecture
        left = config.exploring(networks.critics.count / config.reuse + config.warm_up)
        if oracle.normalize:
            design = design.rescaled(*state.collected.moments.scaling(design))

        def draw(count: int) -> Paths:
            places = oracle.buffer.draw(count, intake.since, config.recency, rng)
            failure, prices = state.collected.failure_cost.reward, state.collected.prices.charged
            paths = Paths.ahead(oracle.buffer, places, config.lookahead, failure, prices)
            if not (oracle.goals and _explained(intake)):
                return paths
            relabelling = oracle.goals, oracle.reward_bounds, config.hindsight, rng
            return hindsight.relabelled(paths, oracle.buffer, *relabelling)

        clone, others = state.collected.clone, config.other_choices * left
        log_std = oracle.policy(oracle.x0 if clone is None else clone).log_std + math.log(left)
        pace, near = 1.0, Imitation.config
        if oracle.informed:  # a good policy moves only as the critics get to know its surroundings
            pace = min(max(networks.critics.count - near.critic_updates, 0) / near.ramp_updates, 1)
            others = min(others, near.smoothing * left)
        deviation = np.exp(log_std) if len(log_std) else design.head_settings["deviation"]
        early = intake.shortest < (horizon.limit or math.inf)
        rest = self._step_size, pace * self._step_size, deviation, others, config, rng
        updates = Updates(design, oracle.buffer.rows, horizon, early, *rest)
        networks = updates.take(networks, math.ceil(config.reuse * intake.owed), draw)
        x = np.concatenate(
            [networks.policy.arrays[3], log_std, design.shift, design.scale], dtype=float
        )
        return x, networks, intake.replace(owed=0), horizon


def _explained(intake: Intake) -> bool:
    """Rounding moves a few steps across a goal's edge, and a rare fine is kept anyway."""
    return intake.unexplained <= intake.steps / 20
