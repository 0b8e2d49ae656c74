"""When the bias is probed, and what that costs. The probes ride on the steps' own requests."""

import math
from dataclasses import dataclass

import numpy as np

from rayopt.bias.estimator import BiasEstimator, BiasState, MeasuredBias, Probed
from rayopt.core import Array, Query, Record
from rayopt.sampling.aggregate import Estimate
from rayopt.sampling.batch import Batch
from rayopt.sampling.ledger import exact
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.eta.rules import Search


class ProbeBudget(Record, prefix="probes."):
    #: By level, the work of one sample where that was seen.
    price: Array
    #: The step of the last probe, and the work since the first step of probes near and far.
    last: int = 0
    near: float = 0.0
    far: float = 0.0
    #: s² at the last probe at the top, or at the start.
    square: float = 0.0


@dataclass(frozen=True)
class Prober:
    estimator: BiasEstimator
    limit: MeasuredBias | None

    def init(self) -> ProbeBudget:
        return ProbeBudget(np.zeros(len(self.estimator.levels)))

    def plan(
        self, budget: ProbeBudget, bias: BiasState, step: Search, unsure: bool
    ) -> tuple[int, ...]:
        """The levels that this step should compare, the highest last. It may be none."""
        sampler, size, k = step.sampler, step.size, step.k
        level, anchors = bias.centre, self.estimator.anchors[bias.centre]
        if bias.blank or not k:
            return anchors
        free = not self._extra(sampler, level, anchors)
        if free or not bias.probes or k >= self.estimator.config.probe_spacing * budget.last + 2:
            wanted: tuple[int, ...] = anchors
        else:
            wanted = anchors[::2] if unsure else ()
        cost = self._extra(sampler, level, wanted) * size * self.price(budget, level)
        spent, work = budget.near + cost, sampler.ledger.work
        if self.limit:
            share = self.limit.share
            return wanted if share and spent + budget.far <= share * work else ()
        affordable = spent <= self.estimator.config.unsure_share * work
        return wanted if wanted is anchors or affordable else ()

    def _extra(self, sampler: Sampler, level: int, probed: tuple[int, ...]) -> float:
        """About what a probe adds to a step's work, as a share of it."""
        etas = [self.estimator.levels[j] for j in {level, *probed}]
        return (max if sampler.oracle.nested else sum)(etas) / self.estimator.levels[level] - 1

    def price(self, budget: ProbeBudget, level: int) -> float:
        """Seen, or else in proportion to η from the nearest level that was."""
        seen, etas = np.flatnonzero(budget.price), self.estimator.levels
        if not len(seen):
            return etas[level]
        nearest = seen[np.abs(seen - level).argmin()]
        return float(budget.price[nearest] * etas[level] / etas[nearest])

    def steepness(self, budget: ProbeBudget) -> float:
        """The power of η that a sample's work grows with."""
        seen = np.flatnonzero(budget.price)[-2:]
        if len(seen) < 2:
            return 1.0
        etas, prices = [self.estimator.levels[j] for j in seen], budget.price[seen]
        return math.log(prices[1] / prices[0], etas[1] / etas[0])

    def ask(
        self,
        budget: ProbeBudget,
        bias: BiasState,
        batch: Batch,
        queries: list[Query],
        step: Search,
        probed: tuple[int, ...],
    ) -> tuple[ProbeBudget, BiasState, Estimate]:
        """Answer a step's queries. The first is at the reading's level."""
        sampler, k = step.sampler, step.k
        level, ledger, estimator, own = bias.centre, sampler.ledger, self.estimator, len(queries)
        others = sorted(set(probed) - {level})
        before = ledger.work
        estimate = batch.estimate(
            [*queries, *(Query(queries[0].x, estimator.levels[j]) for j in others)]
        )
        work, extra = ledger.work - before, self._extra(sampler, level, probed)
        if own == 1 and not extra:
            price = budget.price.copy()
            price[level] = work / batch.size
            budget = budget.replace(price=price)
        if not probed:
            return budget, bias, estimate
        spent = math.floor(work * extra / (own + extra))
        ledger.calibration += exact(spent)
        last = k if len(probed) == 3 else budget.last
        budget = budget.replace(last=last, near=budget.near + (spent if k else 0))
        places = {level: 0} | {j: own + i for i, j in enumerate(others)}
        units = np.eye(own + len(others))[[places[j] for j in probed]]
        mixes = units[:-1] - units[-1]
        noise = np.array([estimate.noise(mix) for mix in mixes])
        whole = sampler.oracle.independent_blocks and not np.isnan(noise).any()
        gaps = np.array([estimate.gradient(mix) for mix in mixes])
        bias = estimator.including(bias, gaps, noise, whole, estimate._dimensions(mixes[0]))
        if whole:
            low, high = (batch.size * estimate.noise(unit) for unit in units[[0, -1]])
            bias = estimator.with_noises(bias, low, high, Probed(k, step.condition.wild))
        if len(probed) == 3:
            gap = int(probed[1] < probed[2])
            variance = batch.size * float(np.fmax(noise[gap], bias.scatter))
            bias = bias.replace(
                q=variance / (estimator.levels[probed[2]] - estimator.levels[probed[gap]]) ** 2
            )
        return budget, bias, estimate

    def look_far(
        self, budget: ProbeBudget, bias: BiasState, step: Search, square: float, *, insist: bool
    ) -> tuple[ProbeBudget, BiasState]:
        """Compare with the top of the grid if that is due. Some bias shows only there."""
        x, sampler, batch_size, config = step.x, step.sampler, step.size, self.estimator.config
        estimator, level, ledger = self.estimator, bias.centre, sampler.ledger
        budget = budget if budget.square else budget.replace(square=square)
        if estimator.anchors[level][-1] == estimator.top:
            return budget, bias.replace(hidden=0.0) if bias.hidden else bias
        size = math.ceil((self.limit or MeasuredBias).probe * batch_size)
        blocks = max(4, sampler.block_count(size))
        size = max(size, blocks)
        cost = size * (self.price(budget, estimator.top) + self.price(budget, level))
        if self.limit:
            due = budget.far + cost <= min(config.top_share, self.limit.share / 2) * ledger.work
            due &= budget.near + budget.far + cost <= self.limit.share * ledger.work
        else:
            fall = config.top_probe_falls[level < estimator.middle]
            due = insist or square < fall * budget.square
            due |= budget.far + cost <= config.top_share * ledger.work
        if not due:
            return budget, bias
        before = ledger.work
        queries = [Query(x, estimator.levels[j]) for j in (level, estimator.top)]
        estimate = step.batch(size, blocks).estimate(queries, calibration=True)
        noise = max(estimate.noise([1, -1]), bias.scatter * batch_size / size)
        # A few blocks of an exploding gradient often agree by chance.
        growth = (estimator.levels[-1] / estimator.levels[level]) ** bias.growth
        low, high = estimate.noise([1, 0]), estimate.noise([0, 1])
        if 0 < low < math.inf and 0 < high < math.inf:
            power = math.log(high / low, estimator.levels[-1] / estimator.levels[level])
            bias = estimator.with_power(
                bias, power, Probed(step.k, step.condition.wild, near=False)
            )
        if bias.exploding:
            noise = max(noise, growth * bias.variance[level] / size)
        with np.errstate(over="ignore"):
            gap = float(np.sum(estimate.gradient([1, -1]) ** 2))
            seen = math.sqrt(max(gap - config.top_noise_margin * noise, 0))
        expected = estimator.bias(bias.replace(hidden=0.0), bias.ceiling)[level]
        bias = bias.replace(hidden=seen if seen > 2 * expected else 0.0)
        budget = budget.replace(far=budget.far + ledger.work - before, square=square)
        return budget, bias.replace(h=estimator.bias(bias, bias.span))
