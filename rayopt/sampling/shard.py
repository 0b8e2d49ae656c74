"""A shard: it holds an oracle and computes blocks, in this process or inside a Ray actor."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Block, Cache, NonFiniteError, Oracle, OracleError, Piece, RayoptError
from rayopt.core.oracle import Conditions, JointMethod, P, Request, S, ShardMethod, V
from rayopt.sampling import tree
from rayopt.sampling.ledger import Work, exact
from rayopt.sampling.machine import one_thread, reuse_freed_memory

#: Up to so many numbers in a batch's gradients, NumPy's calls cost more than its arithmetic.
_FEW = 4096
#: Work for the driver while it waits for shards. It may be called any number of times, or never.
Meanwhile = Callable[[], object] | None


@dataclass(frozen=True)
class Job:
    """One round: `oracle.method(request, part, cache)` for every part. `of` checks the types."""

    method: str
    request: Request
    parts: Sequence[Any]
    #: "values": any pieces. "blocks": checked gradients. "sum": finite gradients, added up.
    returns: Literal["values", "blocks", "sum"] = "values"
    #: For `Oracle.set_conditions`.
    conditions: Conditions = field(default_factory=dict)
    #: How many sums there are. With more than one, a block that is not finite is left out.
    groups: int = 1
    #: Whether `method` is a `JointMethod`.
    joint: bool = False
    #: A number for each part. Parts with the same one stay on one shard, from round to round.
    homes: Sequence[int] = ()
    #: It stays on the driver.
    meanwhile: Meanwhile = None

    @classmethod
    def jointly(
        cls, method: JointMethod[S, P, V], request: Request[S], parts: Sequence[P]
    ) -> "Job":
        return cls(method.__name__, request, parts, joint=True)

    @classmethod
    def of(
        cls, method: ShardMethod[S, P, V] | str, request: Request[S], parts: Sequence[P]
    ) -> "Job":
        return cls(method if isinstance(method, str) else method.__name__, request, parts)

    @classmethod
    def compute(cls, request: Request, blocks: Sequence[Block], groups: int | None = None) -> "Job":
        """`Oracle.compute`, for each block's gradients or else their sums in so many groups."""
        name = Oracle.compute.__name__
        return cls(name, request, blocks, "sum" if groups else "blocks", groups=groups or 1)


@dataclass(eq=False)
class Output:
    """What one shard made of some of a job's parts."""

    shard: str
    #: Positions in `Job.parts`, ascending.
    positions: list[int] = field(default_factory=list)
    #: A piece for each position, or tree nodes that cover them when the job returns "sum".
    items: list[Any] = field(default_factory=list)
    work: Work = 0
    replayed: Work = 0
    seconds: float = 0.0


def in_order(outputs: Iterable[Output]) -> list[Piece]:
    pieces = {p: item for out in outputs for p, item in zip(out.positions, out.items, strict=True)}
    return [pieces[position] for position in range(len(pieces))]


def checked(value: Sequence[ArrayLike] | Array, request: Request, block: Block) -> Array:
    """A block's gradients as a (queries, d) array, or an error naming the block and η."""
    shape = len(request.queries), request.queries[0].x.size
    try:
        gradients = np.array(value, order="C")
        if gradients.shape == shape and gradients.dtype.char == "d":
            return gradients
    except (TypeError, ValueError, RuntimeError):
        pass  # the slow way below finds the cause
    gradients = np.empty(shape)
    if not hasattr(value, "__len__") or len(value) != len(gradients):
        raise OracleError(f"block {block.number}: the oracle must return a gradient for each query")
    for row, (x, eta), gradient in zip(gradients, request.queries, value, strict=True):
        where = f"block {block.number}, eta={eta}"
        try:
            array = np.atleast_1d(gradient)
        except (TypeError, ValueError, RuntimeError) as error:
            raise OracleError(f"{where}: the oracle's gradient is not an array: {error}") from None
        if array.dtype.kind not in "fiub":
            raise OracleError(f"{where}: the oracle returned {gradient!r:.60}, not real numbers")
        if array.shape != x.shape:
            raise OracleError(
                f"{where}: the oracle returned shape {array.shape}, but x has shape {x.shape}; "
                "return the mean over the block's samples"
            )
        row[:] = array
    return gradients


def _vouched(node: tree.Node) -> bool:
    """Finite inner products vouch for every entry, which saves a pass."""
    return math.isfinite(sum(map(sum, node.products.tolist())))


def _added(job: Job, pairs: Iterable[tuple[Block, Piece]], whole: bool) -> list[tree.Node]:
    queries, count = job.request.queries, len(job.parts)
    if whole and job.groups == 1 and count * len(queries) * queries[0].x.size <= _FEW:
        pairs = list(pairs)
        if _vouched(node := tree.root(*zip(*pairs, strict=True))):
            return [node]
    leaves = (finite_leaf(job.request, job.groups, *pair) for pair in pairs)
    return tree.fold(leaves, count, job.groups)


def finite_leaf(request: Request, groups: int, block: Block, piece: Piece) -> tree.Node:
    """A block's checked gradients, ready to be added up. The mean takes only finite ones."""
    node = tree.leaf(block, piece)
    if not _vouched(node):
        for query, row in zip(request.queries, piece.value, strict=True):
            if np.isfinite(row).all():
                continue
            if groups > 1:
                total, products = np.zeros_like(node.total), np.zeros_like(node.products)
                return tree.Node(node.start, node.stop, total, products, {}, [], 0, 1)
            raise not_finite(f"block {block.number}", query.eta)
    return node


def not_finite(which: str, eta: float) -> NonFiniteError:
    return NonFiniteError(
        f"{which}, eta={eta}: the oracle returned NaN or infinity; fix the oracle, lower the step "
        "size, or outvote rare bad blocks with aggregate=MedianOfMeans()"
    )


class Shard:
    """Computes parts of jobs. It keeps nothing that the seed cannot rebuild."""

    def __init__(self, oracle: Oracle, name: str) -> None:
        reuse_freed_memory()
        self.oracle = oracle
        self.name = name
        self._cache: Cache = {}
        self._draw: tuple[int, int] | None = None

    def run(self, job: Job, positions: Sequence[int], budget: float = math.inf) -> Output:
        """Compute parts in order. None but the first starts after `budget` seconds."""
        draw = (job.request.seed, job.request.draw)
        if draw != self._draw:
            self._cache, self._draw = {}, draw
        for query in job.request.queries:
            query.x.flags.writeable = False
        self.oracle.set_conditions(job.conditions)
        output = Output(self.name)
        with one_thread():
            pieces = self._pieces(job, positions, budget, output)
            if job.returns == "sum":
                whole = len(positions) == len(job.parts) and budget == math.inf
                output.items = _added(job, pieces, whole)
            else:
                output.items = [piece for _, piece in pieces]
        return output

    def _pieces(
        self, job: Job, positions: Sequence[int], budget: float, output: Output
    ) -> Iterator[tuple[Block, Piece]]:
        request, start = job.request, time.perf_counter()
        parts = [job.parts[position] for position in positions]
        joint = iter(self._call(job, parts, positions)) if job.joint else None
        for position, part in zip(positions, parts, strict=True):
            piece = next(joint) if joint else self._call(job, part, [position])
            if job.returns != "values":
                piece.value = checked(piece.value, request, part)
            output.work += exact(piece.work)
            if piece.replayed:
                output.replayed += exact(piece.replayed)
            output.positions.append(position)
            output.seconds = time.perf_counter() - start
            yield part, piece
            if output.seconds > budget and not (job.joint or job.homes):
                return

    def _call(self, job: Job, given: Any, positions: Sequence[int]) -> Any:
        try:
            return getattr(self.oracle, job.method)(job.request, given, self._cache)
        except RayoptError:
            raise
        except Exception as error:
            etas = ", ".join(str(query.eta) for query in job.request.queries)
            where = f"block {positions[0]}"
            if len(positions) > 1:
                where = f"one of the blocks {positions[0]} to {positions[-1]}"
            error.add_note(f"rayopt: raised by the oracle in {where}, eta={etas}")
            raise
