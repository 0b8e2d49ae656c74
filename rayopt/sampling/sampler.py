"""The sampler: it cuts batches, sends them to a pool, aggregates, and enters the cost."""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from rayopt.core import Array, Arrays, Block, Cache, Findings, checks, require_known, streams
from rayopt.core.errors import SettingsError
from rayopt.core.oracle import (
    Conditions,
    JointMethod,
    Oracle,
    P,
    Piece,
    Query,
    Request,
    S,
    ShardMethod,
    V,
)
from rayopt.sampling import tree
from rayopt.sampling.advice import Advice
from rayopt.sampling.aggregate import Estimate, MeanEstimate, MedianEstimate, MedianOfMeans
from rayopt.sampling.blocks import Cut
from rayopt.sampling.ledger import Cost, Ledger
from rayopt.sampling.machine import one_thread
from rayopt.sampling.placement import Placement, PlacementArguments
from rayopt.sampling.pool import Pool, open_pool, starts_on_ray
from rayopt.sampling.shard import Job, Output, checked, finite_leaf, in_order

OracleT = TypeVar("OracleT", bound=Oracle, default=Oracle, covariant=True)


class Sampler(Generic[OracleT]):
    """Gradients from an oracle, on shards. Close it, or use it in a `with` block.

    Args:
        oracle: The problem.
        shards: A number of Ray actors, 0 for this process, or "auto".
        blocks: How many blocks a batch is cut into. The default comes from the oracle.
        aggregate: `MedianOfMeans()`, or None for the mean.
        seed: The seed of the sampler's own sequence of batches.
        placement: `address` and the other settings of `Placement`.

    >>> from rayopt import FunctionOracle
    >>> oracle = FunctionOracle(lambda x, eta, size, rng: x + 1 / eta, [1.0])
    >>> with Sampler(oracle, shards=0) as sampler:
    ...     sampler.gradient(oracle.x0, eta=4, batch_size=16), sampler.cost.work
    (array([1.25]), 64)
    """

    def __init__(
        self,
        oracle: OracleT,
        *,
        shards: int | str = "auto",
        blocks: int | None = None,
        aggregate: MedianOfMeans | None = None,
        seed: int = 0,
        **placement: Unpack[PlacementArguments],
    ) -> None:
        own = ["shards", "blocks", "aggregate", "seed", *PlacementArguments.__annotations__]
        require_known("the sampler", placement, own)
        if not isinstance(oracle, Oracle):
            raise SettingsError(
                f"oracle must be a rayopt.Oracle, got {type(oracle).__name__}; "
                "wrap a function in rayopt.FunctionOracle(gradient, x0)"
            )
        if aggregate is not None and not isinstance(aggregate, MedianOfMeans):
            raise SettingsError(f"aggregate must be None or MedianOfMeans(), got {aggregate!r}")
        self.blocks = None if blocks is None else checks.whole("blocks", blocks)
        if aggregate and self.blocks and self.blocks < (aggregate.blocks or 0):
            raise SettingsError(f"blocks={blocks} contradicts {aggregate!r}; each group needs one")
        self.oracle, self.aggregate = oracle, aggregate
        self.seed = checks.whole("seed", seed, least=0)
        # With the solver's state, these four are all that a run needs to go on.
        self.ledger = Ledger(setup=oracle.setup_work)
        self.draws = 0
        self.context: Arrays = {}
        self.conditions: Conditions = {}
        self.findings = Findings()
        #: The share of the run that is done, where known. It tells "auto" whether Ray will pay.
        self.progress: float | None = None
        #: The stationarity at which the run will stop. A rule then makes sure of the bias.
        self.tolerance = 0.0
        self._placement = Placement(shards, **placement)
        self._advice = Advice(self.findings)
        self._pool: Pool | None = None
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        pool, self._pool, self._closed = self._pool, None, True
        if pool is not None:
            pool.close()

    @property
    def cost(self) -> Cost:
        return self.ledger.cost()

    def configure(self, **values: Any) -> None:
        """Change the problem from the next round on, here and on every shard."""
        try:  # as a checkpoint will give them back
            values = json.loads(json.dumps(values, default=lambda value: value.tolist()))
        except (AttributeError, TypeError, ValueError):
            raise SettingsError(
                f"configure takes numbers, text, and lists and dicts of them, got {values!r:.80}"
            ) from None
        self.oracle.set_conditions({**self.conditions, **values})
        self.conditions = {**self.conditions, **values}

    @property
    def stage(self) -> int:
        """A number that changes with what `configure` has set."""
        return zlib.crc32(repr(sorted(self.conditions.items())).encode()) if self.conditions else 0

    def gradient(
        self, x: ArrayLike, *, eta: float, batch_size: int, seed: int | None = None
    ) -> Array:
        """One mini-batch gradient. A `seed` fixes the samples; without it each call draws anew."""
        query = Query(checks.vector("x", x, size=self.oracle.x0.size), eta)
        if seed is None:
            batch = self.batch(batch_size)
        else:
            batch = Batch(self, self.cut(batch_size), checks.whole("seed", seed, least=0), draw=0)
        with one_thread():
            gradient = batch.estimate([query]).gradient()
        self.ledger.accept(eta, batch.size)
        return gradient

    def batch(self, size: int, *, blocks: int | None = None) -> "Batch":
        """The next batch of fresh samples, cut as usual or into so many `blocks`."""
        batch = Batch(self, Cut(size, blocks) if blocks else self.cut(size), self.seed, self.draws)
        self.draws += 1
        return batch

    def rng(self, *key: int) -> np.random.Generator:
        """A stream for choices on the driver."""
        return streams.of_driver(self.seed, *key)

    def cut(self, batch_size: int) -> Cut:
        """The blocks of a batch. The number of shards plays no part."""
        batch_size = checks.whole("batch_size", batch_size)
        count = self.block_count(batch_size)
        if count > batch_size:
            raise SettingsError(
                f"a batch of {batch_size} cannot fill {count} blocks; "
                "raise batch_size or lower blocks"
            )
        return Cut(batch_size, count)

    def block_count(self, batch_size: int) -> int:
        if self.blocks:
            return self.blocks
        return (
            self.aggregate.block_count() if self.aggregate else self.oracle.block_count(batch_size)
        )

    def evaluate(
        self, method: ShardMethod[S, P, V] | str, request: Request[S], parts: Sequence[P]
    ) -> list[V]:
        """Like `Rounds.spread`, but charged to `cost.evaluation` and not to `work`."""
        return self._evaluate(Job.of(method, request, parts))

    def _evaluate(self, job: Job) -> list[Any]:
        outputs = self.run(job)
        self.ledger.evaluation += sum(output.work for output in outputs)
        return [piece.value for piece in in_order(outputs)]

    @property
    def pool(self) -> Pool:
        """The shards, which start at first use."""
        if self._closed:
            raise SettingsError("this Sampler is closed; use it inside its `with` block")
        if self._pool is None:
            self._pool = open_pool(self.oracle, self._placement, lambda: self.progress)
        return self._pool

    @property
    def _ready(self) -> int:
        """How many processes can take blocks now."""
        return max(len(self._pool.cpu_kinds()) - 1, 1) if self._pool else 1

    def try_shards(self) -> bool:
        """Start the shards now, if they would be on Ray from the first round. Say if they were."""
        return starts_on_ray(self._placement) and bool(self.pool)

    def run(self, job: Job) -> list[Output]:
        """One round on the pool."""
        if self.conditions:
            job = replace(job, conditions=self.conditions)
        if not job.parts:
            return []
        outputs = self.pool.run(job, self.ledger)
        if job.joint or not job.homes:  # other rounds only follow those to their shards
            self._advice.after_round(self.pool, job.parts, None if self.blocks else self.oracle)
        self.ledger.lost += sum(output.replayed for output in outputs)
        return outputs


class Batch:
    """One draw of samples, which any number of requests may use."""

    def __init__(self, sampler: Sampler, blocks: Cut, seed: int, draw: int) -> None:
        self.blocks, self.size = blocks, blocks.batch_size
        self.cache: Cache = {}
        self._sampler, self._seed, self._draw = sampler, seed, draw
        self._held: Query | None = None
        self._aggregate = sampler.aggregate
        #: `Job.homes` and `Request.backups`.
        self._homes: Sequence[int] = ()
        self._backups: Mapping[int, Any] = {}

    def _advance(
        self, method: JointMethod[S, Block, V], query: Query, shared: S, backups: Mapping[int, Any]
    ) -> list[V]:
        """A round on state that shards keep between draws. Each block is a home."""
        self._homes, self._backups = range(len(self.blocks)), backups
        queries = _freeze([query], self._sampler.oracle)
        request: Request[S] = Request(queries, self.size, self._seed, self._draw, shared=shared)
        job = Job.jointly(method, request, self.blocks)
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
        sampler = self._sampler
        queries = _freeze([query], sampler.oracle)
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

    def __init__(self, sampler: Sampler, request: Request, batch: Batch, calibration: bool) -> None:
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
            pieces = in_order(self._run(Job.compute(request, self.blocks)))
            self._take(MedianEstimate.of_blocks(self._request, pieces))
        else:
            outputs = self._run(Job.compute(request, self.blocks, self._groups))
            self._sum([output.items for output in outputs])

    def supply(self, pieces: Sequence[Piece]) -> None:
        for block, piece in zip(self.blocks, pieces, strict=True):
            piece.value = checked(piece.value, self._request, block)
        if self._by_block:
            self._take(MedianEstimate.of_blocks(self._request, pieces))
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

    def _sum(self, shares: Iterable[Iterable[tree.Node]]) -> None:
        roots = tree.merge(shares, len(self.blocks), self._groups)
        if self._groups == 1:
            self.estimate = MeanEstimate(roots[0], self._request.batch_size)
        else:
            self._take(MedianEstimate.of_sums(self._request, roots))

    def _take(self, estimate: MedianEstimate) -> None:
        self.estimate = estimate
        self._sampler.ledger.outvoted += estimate.outvoted
