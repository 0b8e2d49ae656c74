"""How `Auto` checks its answer, and starts afresh where that or rare samples call for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rayopt.core import Array, Oracle
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_check import Verdict
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.auto_moves import Moves
from rayopt.solvers.auto_report import checked, errors
from rayopt.solvers.auto_sizes import cut
from rayopt.solvers.auto_state import AutoState, started
from rayopt.solvers.base import Report
from rayopt.solvers.eta.measured import Measured
from rayopt.solvers.parts.estimators import Plain
from rayopt.solvers.parts.scaled import grouped, variances

_UNSTICK = "start elsewhere, give bounds, or check the gradient against the objective"


@dataclass(frozen=True)
class Checker:
    rule: Measured
    moves: Moves
    config: AutoConfig
    #: f + r, where the oracle can compute it.
    objective: Callable[[Oracle, Array], float | None]

    def with_check(self, state: AutoState, sampler: Sampler, found: Report) -> AutoState:
        """Begin a check if the run would end here."""
        config, check, sample = self.config, state.check, found.sample
        check = check.replace(first=check.first or found.stationarity)
        settles = bool(found.limit) and sampler.progress is None
        samples = sampler.ledger.samples + sample.batch_size
        if (settles or found.within(sampler.tolerance)) and samples >= check.due:
            check = check.begun(
                size=float(sample.batch_size),
                needed=max(
                    config.check_share * state.answer.samples, config.enough_samples - samples
                ),
                level=self.rule.levels.index(sample.eta),
                tolerance=0.0 if settles else sampler.tolerance,
                expected=math.hypot(*errors(state, config)),
                error=found.accuracy,
                bias=sample.bias,
                beyond=sample.beyond,
            )
        return state.replace(check=check)

    def step(self, state: AutoState, sampler: Sampler) -> tuple[AutoState, Report]:
        """A batch of the check of the answer, and the verdict once there are enough."""
        config, check, root = self.config, state.check, np.sqrt(state.metric.steps(1))
        size, blocks = cut(state.replace(size=check.size), sampler, self.rule.price(state.rule))
        batch, eta = grouped(sampler, size, blocks), self.rule.levels[check.level]
        sample = Plain().draw(batch, state.x, eta)
        assert sample.estimate is not None
        groups = sample.estimate._groups()[0]
        rare = state.rare
        if not sampler.aggregate:
            rare = rare.including(groups, groups, size, root, config)
            sample = replace(sample, gradient=groups.mean(axis=0), noise=variances(groups).sum())
        check = check.including(sample.gradient, groups, size, config)
        state = state.replace(check=check, rare=rare)
        mapping, verdict = self.moves.mapping(state, check.gradient), None
        patient = check.samples < config.check_patience * config.enough_samples
        if check.samples >= check.needed and not (patient and rare.dominate(root, config)):
            verdict = check.verdict(mapping, root, config)
        if verdict is Verdict.HOLDS and self._worse_than_at_first(state, sampler, mapping):
            verdict, state = Verdict.STUCK, state.replace(x=check.start)
        found = checked(state, sample, mapping, verdict, self.rule.levels)
        if found.stuck:
            sampler.findings.add("stuck", cast(str, found.limit), _UNSTICK)
        if verdict:
            due = (1 + config.check_share) * (sampler.ledger.samples + size)
            state = state.replace(check=check.replace(size=0.0, due=due))
        if (grown := self.for_rare_samples(state, sampler)) is not state:
            return grown, replace(found, provisional=True)
        if verdict is Verdict.WRONG:
            check = state.check.replace(failed=found.stationarity)
            state = self._afresh(state.replace(check=check), state.size)
        return state, found

    def _worse_than_at_first(self, state: AutoState, sampler: Sampler, mapping: Array) -> bool:
        check, oracle = state.check, sampler.oracle
        if (now := self.objective(oracle, state.x)) is None:
            return False
        first = cast(float, self.objective(oracle, check.start))
        sampler.ledger.evaluation += 2 * oracle.objective_work
        # Were f convex, it could lie above the start's by no more than this slope allows.
        slope = np.linalg.norm(mapping) + self.config.check_deviations * check.noise()
        slope += np.nansum([check.bias, check.beyond])
        allowed = slope * np.linalg.norm(state.x - check.start)
        return bool(now - first > allowed + self.config.plainly_worse * abs(first))

    def for_rare_samples(self, state: AutoState, sampler: Sampler) -> AutoState:
        """In a batch that meets a few of them they are ordinary noise, and nothing clips them."""
        root = np.sqrt(state.metric.steps(1))
        size = state.rare.batch(root, self.config)
        if size <= state.size:
            return state
        sampler.findings.add(
            "rare_samples",
            f"about one sample in {size / self.config.rare_in_batch:,.0f} is far larger than the "
            f"rest and moves the mean, so the batch grew to {size:,.0f} to count them in full",
            "if those samples are faults, mend the oracle or set aggregate=MedianOfMeans()",
        )
        pull = state.rare.total / state.rare.samples * state.metric.root**2
        newton = float(np.linalg.norm(pull)) / (state.curvature.shared or math.inf)
        fresh = self._afresh(state, size)
        return fresh.replace(
            metric=state.metric.replace(held=True), stride=max(fresh.stride, newton)
        )

    def _afresh(self, state: AutoState, size: float) -> AutoState:
        """From the answer, with nothing kept of the steps but their level."""
        fresh, check = started(state.x, self.rule, self.config), state.check.replace(size=0.0)
        return fresh.replace(
            rule=fresh.rule.replace(level=state.rule.level),
            tails=fresh.tails.replace(unclipped=self.config.unclipped_batches),
            check=check,
            size=size,
            stride=float(np.linalg.norm(state.x - check.start)),
        )
