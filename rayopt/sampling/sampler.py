"""The sampler: it cuts batches, sends them to a pool, aggregates, and enters the cost."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

from rayopt.core import Array, Arrays, Findings, checks, require_known, sizes, streams
from rayopt.core.errors import SettingsError
from rayopt.core.oracle import Conditions, Oracle, P, Query, Request, S, ShardMethod, V
from rayopt.sampling.advice import Advice
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.sampling.batch import Batch
from rayopt.sampling.blocks import Cut
from rayopt.sampling.ledger import Cost, Ledger
from rayopt.sampling.machine import one_thread, reuse_freed_memory
from rayopt.sampling.placement import Placement, PlacementArguments
from rayopt.sampling.pool import Pool, open_pool, starts_on_ray
from rayopt.sampling.shard import Job, Output, in_order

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
        sizes.within("blocks", self.blocks or 0, sizes.BLOCKS)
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
        #: A solver sets it while its batch is still too small to say whether shards will be idle.
        self._starting = False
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

    def batch(self, size: int, *, blocks: int | None = None) -> Batch:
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

    def _start_early(self, job: Job) -> None:
        """See `Pool.start_early`."""
        self.pool.start_early(self._conditioned(job))

    def _conditioned(self, job: Job) -> Job:
        return replace(job, conditions=self.conditions) if self.conditions else job

    def _spend(self, job: Job) -> list[Any]:
        """A round on no batch, which is work all the same."""
        outputs = self.run(job)
        for output in outputs:
            self.ledger.charge(output.shard, output.work)
        return [piece.value for piece in in_order(outputs)]

    @property
    def pool(self) -> Pool:
        """The shards, which start at first use."""
        if self._closed:
            raise SettingsError("this Sampler is closed; use it inside its `with` block")
        if self._pool is None:
            reuse_freed_memory()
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
        job = self._conditioned(job)
        if not job.parts:
            return []
        self.oracle._admit(job.method, job.request, self.ledger)
        outputs = self.pool.run(job, self.ledger)
        if job.joint or not job.homes:  # other rounds only follow those to their shards
            parts = () if self._starting else job.parts
            self._advice.after_round(self.pool, parts, None if self.blocks else self.oracle)
        self.ledger.lost += sum(output.replayed for output in outputs)
        return outputs
