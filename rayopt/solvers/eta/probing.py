"""When the bias is probed, and what that costs. The probes ride on the steps' own requests."""

import math
from dataclasses import dataclass

import numpy as np

from rayopt.bias.estimator import Gauge, MeasuredBias, Reading
from rayopt.core.oracle import Array, Query
from rayopt.core.records import Record
from rayopt.sampling.aggregate import Estimate
from rayopt.sampling.ledger import exact
from rayopt.sampling.sampler import Batch, Sampler

#: Shares of the work: for probes while noise leaves the choice open, and for those at the top.
_UNSURE, _FAR = 0.3, 0.02
#: By this factor the steps may grow between two probes, whatever those cost.
_STALE = 1.4
#: By this factor s² may fall between two probes at the top: in the upper half of the grid, and in
#: the lower, where a run is only because it has seen no bias.
_FALL, _FALL_LOW = 1e-4, 1e-2


class Account(Record, prefix="probes."):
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
    gauge: Gauge
    limit: MeasuredBias | None

    def init(self) -> Account:
        return Account(np.zeros(len(self.gauge.levels)))

    def plan(
        self, account: Account, reading: Reading, sampler: Sampler, size: int, k: int, unsure: bool
    ) -> tuple[int, ...]:
        """The levels that this step should compare, the highest last. It may be none."""
        level, anchors = reading.centre, self.gauge.anchors[reading.centre]
        if reading.blank or not k:
            return anchors
        free = not self._extra(sampler, level, anchors)
        if free or not reading.probes or k >= _STALE * account.last + 2:
            wanted: tuple[int, ...] = anchors
        else:
            wanted = anchors[::2] if unsure else ()
        cost = self._extra(sampler, level, wanted) * size * self._price(account, level)
        spent, work = account.near + cost, sampler.ledger.work
        if self.limit:
            share = self.limit.share
            return wanted if share and spent + account.far <= share * work else ()
        return wanted if wanted is anchors or spent <= _UNSURE * work else ()

    def _extra(self, sampler: Sampler, level: int, probed: tuple[int, ...]) -> float:
        """About what a probe adds to a step's work, as a share of it."""
        etas = [self.gauge.levels[j] for j in {level, *probed}]
        return (max if sampler.oracle.nested else sum)(etas) / self.gauge.levels[level] - 1

    def _price(self, account: Account, level: int) -> float:
        """Seen, or else in proportion to η from the nearest level that was."""
        seen, etas = np.flatnonzero(account.price), self.gauge.levels
        if not len(seen):
            return etas[level]
        nearest = seen[np.abs(seen - level).argmin()]
        return float(account.price[nearest] * etas[level] / etas[nearest])

    def steepness(self, account: Account) -> float:
        """The power of η that a sample's work grows with."""
        seen = np.flatnonzero(account.price)[-2:]
        if len(seen) < 2:
            return 1.0
        etas, prices = [self.gauge.levels[j] for j in seen], account.price[seen]
        return math.log(prices[1] / prices[0], etas[1] / etas[0])

    def ask(
        self,
        account: Account,
        reading: Reading,
        sampler: Sampler,
        batch: Batch,
        queries: list[Query],
        k: int,
        probed: tuple[int, ...],
    ) -> tuple[Account, Reading, Estimate]:
        """Answer a step's queries. The first is at the reading's level."""
        level, ledger, gauge, own = reading.centre, sampler.ledger, self.gauge, len(queries)
        others = sorted(set(probed) - {level})
        before = ledger.work
        estimate = batch.estimate(
            [*queries, *(Query(queries[0].x, gauge.levels[j]) for j in others)]
        )
        work, extra = ledger.work - before, self._extra(sampler, level, probed)
        if own == 1 and not extra:
            price = account.price.copy()
            price[level] = work / batch.size
            account = account.but(price=price)
        if not probed:
            return account, reading, estimate
        spent = math.floor(work * extra / (own + extra))
        ledger.calibration += exact(spent)
        last = k if len(probed) == 3 else account.last
        account = account.but(last=last, near=account.near + (spent if k else 0))
        places = {level: 0} | {j: own + i for i, j in enumerate(others)}
        units = np.eye(own + len(others))[[places[j] for j in probed]]
        mixes = units[:-1] - units[-1]
        noise = np.array([estimate.noise(mix) for mix in mixes])
        whole = sampler.oracle.independent_blocks and not np.isnan(noise).any()
        gaps = np.array([estimate.gradient(mix) for mix in mixes])
        reading = gauge.including(reading, gaps, noise, whole)
        if whole:
            low, high = (batch.size * estimate.noise(unit) for unit in units[[0, -1]])
            reading = reading.but(
                lowest=0.9 * reading.lowest + low, highest=0.9 * reading.highest + high
            )
        if len(probed) == 3:
            gap = int(probed[1] < probed[2])
            variance = batch.size * float(np.fmax(noise[gap], reading.scatter))
            reading = reading.but(
                q=variance / (gauge.levels[probed[2]] - gauge.levels[probed[gap]]) ** 2
            )
        return account, reading, estimate

    def look_far(
        self,
        account: Account,
        reading: Reading,
        sampler: Sampler,
        x: Array,
        batch_size: int,
        square: float,
        *,
        insist: bool,
    ) -> tuple[Account, Reading]:
        """Compare with the top of the grid if that is due. Some bias shows only there."""
        gauge, level, ledger = self.gauge, reading.centre, sampler.ledger
        account = account if account.square else account.but(square=square)
        if gauge.anchors[level][-1] == gauge.top:
            return account, reading.but(hidden=0.0) if reading.hidden else reading
        size = math.ceil((self.limit or MeasuredBias).probe * batch_size)
        blocks = max(4, sampler.block_count(size))
        size = max(size, blocks)
        cost = size * (self._price(account, gauge.top) + self._price(account, level))
        if self.limit:
            due = account.far + cost <= min(_FAR, self.limit.share / 2) * ledger.work
            due &= account.near + account.far + cost <= self.limit.share * ledger.work
        else:
            fall = _FALL_LOW if level < gauge.middle else _FALL
            due = (
                insist or square < fall * account.square or account.far + cost <= _FAR * ledger.work
            )
        if not due:
            return account, reading
        before, queries = ledger.work, [Query(x, gauge.levels[j]) for j in (level, gauge.top)]
        estimate = sampler.batch(size, blocks=blocks).estimate(queries, calibration=True)
        noise = max(estimate.noise([1, -1]), reading.scatter * batch_size / size)
        with np.errstate(over="ignore"):
            seen = math.sqrt(max(float(np.sum(estimate.gradient([1, -1]) ** 2)) - 10 * noise, 0))
        expected = gauge.bias(reading.but(hidden=0.0), reading.ceiling)[level]
        reading = reading.but(hidden=seen if seen > 2 * expected else 0.0)
        account = account.but(far=account.far + ledger.work - before, square=square)
        return account, reading.but(h=gauge.bias(reading, reading.span))
