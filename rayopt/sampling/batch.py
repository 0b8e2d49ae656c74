"""One draw of samples, and the rounds that answer a request on it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from rayopt.core import Array, Arrays, Block, Cache, checks
from rayopt.core.oracle import JointMethod, Oracle, P, Piece, Query, Request, S, ShardMethod, V
from rayopt.sampling import tree
from rayopt.sampling.aggregate import Estimate, MeanEstimate, MedianEstimate, MedianOfMeans
from rayopt.sampling.blocks import Cut
from rayopt.sampling.ledger import Ledger
from rayopt.sampling.shard import Job, Meanwhile, Output, checked, finite_leaf, in_order, not_finite


class _Owner(Protocol):
    """What a batch needs of the `Sampler` that drew it."""

    aggregate: MedianOfMeans | None
    context: Arrays
    ledger: Ledger

    @property
    def oracle(self) -> Oracle: ...
    def run(self, job: Job) -> list[Output]: ...


class Batch:
    """One draw of samples, which any number of requests may use."""

    def __init__(self, sampler: _Owner, blocks: Cut, seed: int, draw: int) -> None:
        self.blocks, self.size = blocks, blocks.batch_size
        self.cache: Cache = {}
        self._sampler, self._seed, self._draw = sampler, seed, draw
        self._held: Query | None = None
        self._aggregate = sampler.aggregate
        #: Whether the groups may leave out blocks that are not finite.
        self._outvotes = True
        #: `Job.homes` and `Request.backups`.
        self._homes: Sequence[int] = ()
        self._backups: Mapping[int, Any] = {}

    def _advance(
        self,
        method: JointMethod[S, Block, V],
        query: Query,
        shared: S,
        backups: Mapping[int, Any],
        meanwhile: Meanwhile = None,
    ) -> list[V]:
        """A round on state that shards keep between draws. Each block is a home."""
        self._homes, self._backups = range(len(self.blocks)), backups
        queries = _freeze([query], self._sampler.oracle)
        request: Request[S] = Request(queries, self.size, self._seed, self._draw, shared=shared)
        job = replace(Job.jointly(method, request, self.blocks), meanwhile=meanwhile)
        return [p.value for p in in_order(_Rounds(self._sampler, request, self, False)._run(job))]

    def _finer(self, size: int, each: int, aggregate: MedianOfMeans | None) -> "Batch":
        """The same draw as `size` samples, with so many blocks in each home."""
        batch = Batch(self._sampler, Cut(size, each * len(self.blocks)), self._seed, self._draw)
        batch._homes = [home for home in self._homes for _ in range(each)]
        batch._backups, batch._aggregate = self._backups, aggregate
        return batch

    def estimate(
        self,
        queries: Iterable[Query],
        *,
        extendable: bool = False,
        calibration: bool = False,
        shared: Any = None,
        antithetic: bool = False,
    ) -> Estimate:
        """Answer queries on this batch.

        Args:
            extendable: A higher level at the same x may follow, so shards keep their samples.
            calibration: Also count the work as spent on measuring the bias.
            shared: Instructions for an oracle that the solver knows, as `Request.shared`.
            antithetic: As `Request.antithetic`.
        """
        sampler = self._sampler
        frozen = _freeze(queries, sampler.oracle)
        x, held = frozen[0].x, self._held
        one_point = all(query.x is x for query in frozen)
        reached = held.eta if held and one_point and np.array_equal(held.x, x) else 0
        extendable = extendable and one_point
        draw = self.size, self._seed, self._draw, sampler.context
        request = Request(frozen, *draw, extendable, reached, shared, antithetic)
        rounds = _Rounds(sampler, request, self, calibration)
        sampler.oracle.gather(request, rounds)
        top = max(reached, *(query.eta for query in frozen))
        self._held = Query(x, top) if extendable else None
        assert rounds.estimate is not None, "Oracle.gather must end with compute or supply"
        return rounds.estimate

    def spread(
        self,
        method: ShardMethod[S, P, V] | str,
        query: Query,
        shared: S | None = None,
        parts: Sequence[P] | None = None,
    ) -> list[V]:
        """What a method of the oracle makes of each part or block, for a solver's own use."""
        return self._spread(method, [query], shared, parts)

    def _spread(
        self,
        method: ShardMethod[S, P, V] | str,
        asked: Iterable[Query],
        shared: S | None = None,
        parts: Sequence[P] | None = None,
    ) -> list[V]:
        sampler = self._sampler
        queries = _freeze(asked, sampler.oracle)
        request: Request = Request(queries, self.size, self._seed, self._draw, shared=shared)
        given: Sequence[Any] = parts or self.blocks
        return _Rounds(sampler, request, self, False).spread(method, request, given)


def _freeze(queries: Iterable[Query], oracle: Oracle) -> tuple[Query, ...]:
    """Checked queries on read-only copies. Those that share an x still do, so it travels once."""
    copies: dict[int, Array] = {}
    frozen = []
    for x, eta in list(queries):
        eta = checks.positive("eta", eta)
        oracle.check_eta(eta)
        if id(x) not in copies:
            copies[id(x)] = np.array(x, dtype=np.float64)
            copies[id(x)].flags.writeable = False
        frozen.append(Query(copies[id(x)], eta))
    return tuple(frozen)


class _Rounds:
    """The rounds of one request: `rayopt.core.oracle.Rounds` on a sampler."""

    def __init__(self, sampler: _Owner, request: Request, batch: Batch, calibration: bool) -> None:
        self._sampler, self._request, self._calibration = sampler, request, calibration
        self.blocks: Sequence[Block] = batch.blocks
        self.cache, self._batch = batch.cache, batch
        self.estimate: Estimate | None = None
        median, count = batch._aggregate, len(self.blocks)
        self._groups = median.group_count(count) if median else 1
        self._by_block = bool(median) and self._groups == count

    def spread(
        self, method: ShardMethod[S, P, V] | str, request: Request[S], parts: Sequence[P]
    ) -> list[V]:
        return [piece.value for piece in in_order(self._run(Job.of(method, request, parts)))]

    def compute(self, request: Request) -> None:
        if self._by_block:
            self._each(in_order(self._run(Job.compute(request, self.blocks))))
        else:
            outputs = self._run(Job.compute(request, self.blocks, self._groups))
            self._sum([output.items for output in outputs])

    def supply(self, pieces: Sequence[Piece]) -> None:
        for block, piece in zip(self.blocks, pieces, strict=True):
            piece.value = checked(piece.value, self._request, block)
        if self._by_block:
            self._each(pieces)
        else:
            self._sum([map(partial(finite_leaf, self._request, self._groups), self.blocks, pieces)])

    def _run(self, job: Job) -> list[Output]:
        if homes := self._batch._homes:
            request = replace(job.request, backups=self._batch._backups)
            job = replace(job, request=request, homes=homes)
        outputs, ledger = self._sampler.run(job), self._sampler.ledger
        for output in outputs:
            ledger.charge(output.shard, output.work)
            if self._calibration:
                ledger.calibration += output.work
        return outputs

    def _each(self, pieces: Sequence[Piece]) -> None:
        if not (self._batch._outvotes or np.isfinite([piece.value for piece in pieces]).all()):
            for block, piece in zip(self.blocks, pieces, strict=True):
                finite_leaf(self._request, 1, block, piece)
        self._take(MedianEstimate.of_blocks(self._request, pieces))

    def _sum(self, shares: Iterable[Iterable[tree.Node]]) -> None:
        roots = tree.merge(shares, len(self.blocks), self._groups)
        if self._groups == 1:
            self.estimate = MeanEstimate(roots[0], self._request.batch_size)
        elif not self._batch._outvotes and (bad := [root for root in roots if root.outvoted]):
            which = f"block {bad[0].start} or one up to {bad[0].stop - 1}"
            raise not_finite(which, self._request.queries[0].eta)
        else:
            self._take(MedianEstimate.of_sums(self._request, roots))

    def _take(self, estimate: MedianEstimate) -> None:
        self.estimate = estimate
        self._sampler.ledger.outvoted += estimate.outvoted
