"""The oracle protocol: what a problem must offer for any solver to run on any number of shards."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from typing_extensions import TypeVar

from rayopt.core import checks, streams
from rayopt.core.errors import SettingsError
from rayopt.core.findings import Finding

Array = NDArray[Any]
Arrays = Mapping[str, Array]
#: Scratch space on a shard. It is emptied at the next draw, and may be lost at any time.
Cache = dict[Hashable, Any]
#: Statistics that add up over blocks, by name.
Sums = Mapping[str, Any]
#: An object as a JSON file holds it.
Json = dict[str, Any]
#: What a curriculum has set, by name. The values are plain JSON.
Conditions = Mapping[str, Any]
#: The levels of η: a `Grid`, a list, or one number.
Levels = Iterable[float] | float
#: What a request shares, a part of a round, and the value of its piece.
S = TypeVar("S", default=Any)
P = TypeVar("P", default=Any)
V = TypeVar("V", default=Any)
T = TypeVar("T")
#: The shards that any such batch fills, and the work beside which a call costs little.
_SHARDS, _CALL_WORK = 16, 4096
#: True while a shard unpickles its oracle. Only then may that change the process around it.
loading_on_shard = ContextVar("loading_on_shard", default=False)


class Query(NamedTuple):
    """A point and the accuracy to evaluate it at."""

    x: Array
    eta: float


class Block(NamedTuple):
    """A slice of a batch: the unit of randomness, of work and of retry."""

    number: int
    size: int


@dataclass(frozen=True)
class Request(Generic[S]):
    """Several queries on the same samples. Its arrays are read-only."""

    queries: tuple[Query, ...]
    batch_size: int
    seed: int
    draw: int
    #: The oracle's own state, from `Oracle.adapt`. It is fixed within a step.
    context: Arrays = field(default_factory=dict)
    #: A later request on this draw may go higher at the same x, so caching pays.
    extendable: bool = False
    #: The η up to which earlier, extendable requests on this draw have been charged.
    reached: float = 0
    #: What `Oracle.gather` combined from an earlier round, or a solver's own instructions.
    shared: S = None  # type: ignore[assignment]
    #: For a multilevel difference: the level below the top should use all of the top's samples.
    antithetic: bool = False
    #: By home, what rebuilds the state that a shard keeps between draws, such as envs in
    #: mid-episode. They are large, so a shard gets them only after it has raised `CacheMiss`.
    backups: Mapping[int, Any] = field(default_factory=dict)

    def sharing(self, shared: T) -> "Request[T]":
        fields: Json = vars(self) | {"shared": shared}
        return Request(**fields)

    def points(self) -> list[tuple[Array, list[int]]]:
        """Each distinct x, with the positions of its queries. Those hold the very same array."""
        found: dict[int, tuple[Array, list[int]]] = {}
        for position, query in enumerate(self.queries):
            found.setdefault(id(query.x), (query.x, []))[1].append(position)
        return list(found.values())

    def windows(self, eta: float) -> int:
        """Over how many disjoint runs of η samples an oracle may average this level's gradient."""
        levels = sorted({query.eta for query in self.queries}) if self.antithetic else []
        return int(levels[-1] // eta) if levels[-2:-1] == [eta] else 1

    def rng(self, number: int, stream: int = 0) -> np.random.Generator:
        """The random stream of a block or part. Unrelated uses take different `stream`s."""
        return streams.of_block(self.seed, self.draw, number, stream)


@dataclass
class Piece(Generic[V]):
    """What a shard returns for one block or part."""

    #: From `Oracle.compute`, the block's mean gradient for each query: shape (queries, d).
    value: V
    #: Work done. It may depend on the request and the block, never on what was cached.
    work: float
    #: Work done again because the cache was missing. It is reported as lost.
    replayed: float = 0
    #: Statistics to add up over blocks. They describe the first query's x at its largest η.
    sums: Sums = field(default_factory=dict)
    #: Statistics to stack over blocks, along the first axis.
    rows: Arrays = field(default_factory=dict)


#: A method, as its class has it, that a shard runs on its own oracle for one part of a round.
ShardMethod = Callable[[Any, Request[S], P, Cache], Piece[V]]
#: The same, for all of a shard's parts in one call. No piece may depend on the other parts.
JointMethod = Callable[[Any, Request[S], Sequence[P], Cache], Sequence[Piece[V]]]


class Rounds(Protocol):
    """The shards, as `Oracle.gather` sees them."""

    #: How the batch is cut.
    blocks: Sequence[Block]
    #: Kept on the driver across the requests of one batch, so that a search only adds samples.
    cache: Cache

    def spread(
        self, method: ShardMethod[S, P, V] | str, request: Request[S], parts: Sequence[P]
    ) -> list[V]:
        """Run a method of the oracle, or the one of that name, on each part. Return the values."""

    def compute(self, request: Request) -> None:
        """Finish the request by running `Oracle.compute` on every block."""

    def supply(self, pieces: Sequence[Piece]) -> None:
        """Finish the request with a piece for each block, put together on the driver."""


class Claims(Protocol):
    def claim(self, least: int) -> int:
        """Take the lowest number from `least` on that no process of the run has taken."""


def fine_cut(work: float) -> int:
    """The blocks for a batch of so much work, where a call costs little."""
    return max(_SHARDS, int(work // _CALL_WORK))


class Oracle(ABC):
    """A source of gradients whose bias falls as η grows.

    A simple oracle sets `x0` and writes `compute`, and may write the three methods after it.
    Each later group of hooks is for one further need, and all of those have defaults.

    All randomness must come from `Request.rng`, and the samples of a level must be a prefix of
    those of any higher level.
    """

    x0: Array

    @abstractmethod
    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        """On a shard: the mean gradient over one block, for every query."""

    def review(self, x: Array, last: Mapping[str, float]) -> Iterable[Finding]:
        """What is suspect about a run's answer. `last` is its history's last row."""
        return ()

    def check_eta(self, eta: float) -> None:
        """Raise `SettingsError` for a level that this oracle cannot take."""

    def objective(self, x: Array) -> float | None:
        """f(x), where it can be computed outright."""
        return None

    # Optional: how an oracle's work is counted and cut, and what it sets up to do that work.
    #: What `Piece.work` counts.
    work_unit: str = "eta x samples"
    #: Work spent before any run, in building the oracle.
    setup_work: int = 0
    #: The work of one call of `objective`.
    objective_work: int = 0
    #: Whether lower levels at the same x add no work to a request.
    nested: bool = False
    #: The fewest samples that a block may have.
    least_block: int = 1

    def block_count(self, batch_size: int) -> int:
        """How many blocks to cut a batch into, unless the user or the aggregator says."""
        return min(batch_size, 8)

    def _most_blocks(self, batch_size: int, work: float) -> int:
        """For a solver that chooses its own batch: the blocks that are worth a call each."""
        if type(self).block_count is not Oracle.block_count:
            return self.block_count(batch_size)
        return fine_cut(work)

    def remedy_for_idle(self, batch_size: int, blocks: int, shards: int) -> str | None:
        """The setting that gives every shard a block, if it is not `blocks`."""
        return None

    def prepare(self) -> None:
        """Do slow one-off work, such as compiling, that must not be taken for straggling.

        It is called on the driver first, then on each shard as it starts, and may be repeated.
        """

    def release(self) -> None:
        """Close what `compute` opened in this process. The oracle must stay usable."""

    # Only for an oracle whose η samples are shared by the whole batch, as in `Composition`.
    #: False when blocks share samples, so that their spread misses part of the noise.
    independent_blocks: bool = True

    def gather(self, request: Request, rounds: Rounds) -> None:
        """On the driver: answer a request. Override it to spread the shared samples first."""
        rounds.compute(request)

    # Only for an oracle whose pieces carry `rows` or `sums`, as `PolicyGradient`'s do.
    def adapt(self, context: Arrays, rows: Arrays) -> Arrays:
        """Between steps: the next `Request.context`, from the rows of the step just taken."""
        return context

    def metrics(self, sums: Sums) -> dict[str, float]:
        """History columns, from the sums of the step just taken."""
        return {}

    def curvature(self, x: Array, rows: Arrays) -> Callable[[Array], Array]:
        """The product with the Fisher matrix at x, for `NaturalGradient`."""
        raise SettingsError(
            f"NaturalGradient needs a Fisher matrix, and {type(self).__name__} has none; "
            "use Adam or the plain update"
        )

    # Only for what a run folder holds of the problem.
    def describe(self) -> Json:
        """The settings that define the problem, as JSON. A resumed run must match them."""
        return {"name": type(self).__name__, "dimension": int(self.x0.size)}

    def save(self, folder: Path, x: Array) -> None:
        """Write what users take away from a run, such as a policy or a model."""

    def resume_from(self, folder: Path) -> None:
        """Before a run goes on: take back from its folder whatever must not be measured anew."""

    # Only for an oracle that runs a user's own simulator, whose behaviour may change.
    #: What is suspect about the problem. A run lists these with its own.
    findings: Iterable[Finding] = ()

    def set_conditions(self, conditions: Conditions) -> None:
        """Take on all that `Step.configure` has set so far. Shards call it before each job."""
        if conditions:
            raise SettingsError(f"{type(self).__name__} has nothing that configure can set")

    def surroundings(self) -> Mapping[str, Any]:
        """By name, what the problem reads and shards do not follow. A callback must leave it."""
        return {}

    def _admit(self, method: str, request: Request, ledger: Any) -> None:
        """On the driver, before a round: raise `OutOfWork` if it might go beyond a hard cap."""

    def _seconds_for(self, request: Request) -> float:
        """The least that one process would take for a request, where that is known beforehand."""
        return 0.0

    def _share_indices(self, claims: Claims | None) -> None:
        """From now on other processes run this oracle too, or with None no longer."""


@runtime_checkable
class HasGrid(Protocol):
    def grid(self) -> Levels | None:
        """The levels to choose from where the solver names none."""


@runtime_checkable
class HasRows(Protocol):
    """An oracle whose η counts rows of a table."""

    row_count: int


@runtime_checkable
class HasIntercepts(Protocol):
    @property
    def intercepts(self) -> slice:
        """The entries of x that a penalty should leave free."""


class TorchModule(Protocol):
    """A `torch.nn.Module`, for those who must not wait for torch to load."""

    training: bool


def blame_floats(error: Exception, eta: float) -> None:
    """Raise a better error if this one says that η had to be a whole number."""
    if isinstance(eta, float) and re.search(r"\bint(eger)?s?\b", str(error)):
        raise SettingsError(
            f"the function failed on eta={eta!r} ({error}). A Grid with a float end, such as 1e3, "
            "has float levels; for whole numbers write both ends as integers, as in Grid(1, 1000)"
        ) from error


def listed(levels: Levels | None) -> Levels | None:
    """Levels that can be read again, and sent to shards."""
    return list(levels) if isinstance(levels, Iterator) else levels


class FunctionOracle(Oracle):
    """An oracle from `gradient(x, eta, size, rng)`, which returns the mean of `size` samples.

    Each query of a request gets an identically seeded `rng` and its own copy of x.

    Args:
        gradient: The sampler. Levels are coupled when it draws η's samples in a fixed order,
            for example `rng.normal(size=(eta, size))`.
        x0: The starting point, a flat array.
        eta: The levels to choose from where the solver names none, such as `Grid(1, 256)`.
        objective: f(x), if known, for summaries and comparisons.
        work: The cost of one sample as a function of η. The default is η itself.

    >>> oracle = FunctionOracle(lambda x, eta, size, rng: x + 1 / eta, [1.0, 2.0])
    >>> oracle.x0
    array([1., 2.])
    """

    def __init__(
        self,
        gradient: Callable[[Array, Any, int, np.random.Generator], ArrayLike],
        x0: ArrayLike,
        *,
        eta: Levels | None = None,
        objective: Callable[[Array], float] | None = None,
        work: Callable[[Any], float] | None = None,
    ) -> None:
        if not callable(gradient):
            raise SettingsError("gradient must be a function of (x, eta, size, rng)")
        self.gradient = gradient
        self.x0 = checks.vector("x0", x0)
        self._objective = objective
        self._work = work
        self._levels = listed(eta)

    def grid(self) -> Levels | None:
        return self._levels

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        gradients: list[ArrayLike] = []
        work: float = 0
        for x, eta in request.queries:
            try:
                value = self.gradient(x.copy(), eta, block.size, request.rng(block.number))
            except (TypeError, IndexError) as error:
                blame_floats(error, eta)
                raise
            # The function may hand back a buffer that its next call overwrites.
            gradients.append(value.copy() if isinstance(value, np.ndarray) else value)
            work += block.size * (self._work(eta) if self._work else eta)
        return Piece(gradients, work)

    def objective(self, x: Array) -> float | None:
        return float(self._objective(x.copy())) if self._objective else None

    def describe(self) -> Json:
        name = getattr(self.gradient, "__qualname__", type(self.gradient).__name__)
        return super().describe() | {"gradient": name}
