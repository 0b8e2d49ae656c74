"""`RobustRisk`: the oracle whose η is the number of rows in a sample."""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, SettingsError, checks
from rayopt.core.oracle import Block, Cache, Json, Oracle, Piece, Request, Rounds, TorchModule
from rayopt.dro.models import Backward, Forward, Linear, Model, Torch, TorchLoss
from rayopt.dro.rows import CHUNK, Fetcher, Rows, chunks, draw_rows
from rayopt.dro.second_order import Expansion
from rayopt.dro.sets import UncertaintySet

if TYPE_CHECKING:
    from torch import nn

#: Larger samples are split, unless the batch has enough of them to go round.
SPLIT_ROWS, SPLIT_BATCH = 4 * CHUNK, 8


class _Chunk(NamedTuple):
    #: Where the rows begin in their sample.
    start: int
    rows: Rows
    #: Ties the two rounds of a sample together, so that the second may use what the first kept.
    visit: bytes


class Reweighting(NamedTuple):
    """As `Request.shared`, from a solver that chooses the rows and weighs their losses itself."""

    rows: Rows
    weigh: Callable[[Array], Array]


#: A chunk, with weights that have a column for each of its rows.
Weighted = tuple[_Chunk, Array]


class RobustRisk(Oracle):
    """The gradient of sup_q Σ q_i loss_i(x), from the worst-case weights of η rows.

    A sample is η rows drawn without replacement, so η = N gives the exact gradient.

    Args:
        features, targets: Arrays with a row for each example.
        uncertainty: `CVaR`, `ChiSquare` or `ChiSquarePenalty`.
        model: A torch module. None is a linear model with intercepts, at `intercepts` in x.
        loss: For a linear model "logistic", "softmax" or "squared" (half the squared error). For
            a torch model, `loss(outputs, targets)` with a value for each row.
    """

    work_unit = "rows"
    nested = True

    def __init__(
        self,
        features: ArrayLike,
        targets: ArrayLike,
        uncertainty: UncertaintySet,
        *,
        model: TorchModule | None = None,
        loss: str | TorchLoss = "logistic",
    ) -> None:
        if not isinstance(uncertainty, UncertaintySet):
            raise SettingsError(f"uncertainty must be CVaR(alpha) or the like, got {uncertainty!r}")
        self.features, self.targets = _checked("features", features), _checked("targets", targets)
        if len(self.features) != len(self.targets):
            raise SettingsError(
                f"features has {len(self.features)} rows and targets {len(self.targets)}"
            )
        self.uncertainty, self.row_count = uncertainty, len(self.features)
        self.objective_work = self.row_count
        self.model: Model
        if model is None:
            if self.features.dtype not in (np.float32, np.float64):
                self.features = self.features.astype(np.float64)
            self.model = Linear(str(loss), self.features, self.targets)
        else:
            self.model = Torch(model, loss)
        self.x0 = self.model.x0

    @property
    def intercepts(self) -> slice:
        """Where a linear model's intercepts lie in x, for a regulariser's `free`."""
        return slice(self.x0.size - self.model.outputs, None)

    def module(self, x: ArrayLike) -> "nn.Module":
        """A copy of the torch model with the parameters x."""
        if not isinstance(self.model, Torch):
            raise SettingsError("a linear model has no module: x is its weights and intercepts")
        return self.model.flat.at(checks.vector("x", x, size=self.x0.size))

    def losses(self, x: ArrayLike) -> Array:
        """The loss of every row."""
        evaluate = self.model.bind(checks.vector("x", x, size=self.x0.size))
        tables = ((self.features[chunk], self.targets[chunk]) for chunk in chunks(self.row_count))
        return np.concatenate([_quietly(evaluate, *table)[0] for table in tables])

    def objective(self, x: Array) -> float:
        losses = self.losses(x)
        return self.uncertainty.value(losses) if np.isfinite(losses).all() else np.inf

    def check_eta(self, eta: float) -> None:
        if checks.whole("eta, the number of rows in a sample,", eta) > self.row_count:
            raise SettingsError(f"eta={eta} is above the {self.row_count} rows of the data")

    def describe(self) -> Json:
        own = {"uncertainty": self.uncertainty, "loss": self.model.loss, "data": self._digest}
        return super().describe() | own

    @cached_property
    def _digest(self) -> str:
        """Of the targets and of at most 2,048 evenly spaced rows, so that it is cheap."""
        sample = self.features[:: max(1, self.row_count // 1024)]
        return hashlib.sha256(sample.tobytes() + self.targets.tobytes()).hexdigest()[:16]

    def _fetcher(self, request: Request, cache: Cache) -> Fetcher:
        count = int(max(query.eta for query in request.queries))
        if "fetcher" not in cache or cache["fetcher"].count < count:
            cache["fetcher"] = Fetcher(self.features, self.targets, count)
        fetcher: Fetcher = cache["fetcher"]
        return fetcher

    def _rows(self, request: Request, rng: np.random.Generator) -> Rows:
        etas = [int(query.eta) for query in request.queries]
        if min(etas) == self.row_count:
            return range(self.row_count)
        return draw_rows(rng, self.row_count, max(etas))

    def _weights(self, losses: Array) -> Array:
        # NaN passes on to the gradient, where the sampler reports it with its step and block.
        return self.uncertainty.weights(losses) if np.isfinite(losses).all() else losses * np.nan

    def _weights_of(
        self, request: Request, position: int, losses: Array, weigh: Callable[[Array], Array]
    ) -> Array:
        """The weights of a query's rows, which are the first of `losses`."""
        eta = int(request.queries[position].eta)
        windows = min(request.windows(eta), len(losses) // eta)
        if windows == 1:
            return weigh(losses[:eta])
        runs = losses[: windows * eta].reshape(windows, eta)
        return np.concatenate([*map(weigh, runs)]) / windows

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        total, work = np.zeros((len(request.queries), self.x0.size)), 0
        points = [(self.model.bind(x), positions) for x, positions in request.points()]
        fetch = self._fetcher(request, cache)
        for sample in range(block.size):
            rows = self._rows(request, request.rng(block.number, sample))
            for evaluate, positions in points:
                used = rows[: int(max(request.queries[p].eta for p in positions))]
                tables = [fetch(chunk.start, used[chunk]) for chunk in chunks(len(used))]
                passes = [_quietly(evaluate, *table) for table in tables]
                losses = np.concatenate([losses for losses, _ in passes])
                for position in positions:
                    own = self._weights_of(request, position, losses, self._weights)
                    weights = np.zeros(len(used))
                    weights[: len(own)] = own
                    for i, chunk in enumerate(chunks(len(own))):
                        total[position] += passes[i][1](tables[i][0], weights[chunk])
                work += len(used)
        return Piece(total / block.size, work)

    def gather(self, request: Request[Reweighting | None], rounds: Rounds) -> None:
        request = replace(request, reached=0, extendable=False)
        if request.shared is not None:
            rows, weigh = request.shared
            rounds.supply(
                [Piece(self._split(replace(request, shared=None), rounds, rows, weigh), 0)]
            )
        elif max(q.eta for q in request.queries) > SPLIT_ROWS and request.batch_size < SPLIT_BATCH:
            pieces = []
            for block in rounds.blocks:
                samples = [
                    self._rows(request, request.rng(block.number, i)) for i in range(block.size)
                ]
                gradients = [self._split(request, rounds, rows, self._weights) for rows in samples]
                pieces.append(Piece(np.mean(gradients, axis=0), 0))
            rounds.supply(pieces)
        else:
            rounds.compute(request)

    def _split(
        self, request: Request, rounds: Rounds, rows: Rows, weigh: Callable[[Array], Array]
    ) -> Array:
        """One sample in two rounds: its losses, the weights on the driver, then its gradient."""
        total = np.zeros((len(request.queries), self.x0.size))
        cut, visit = list(chunks(len(rows))), uuid.uuid4().bytes
        parts = [_Chunk(chunk.start, rows[chunk], visit) for chunk in cut]
        found = rounds.spread(RobustRisk.chunk_losses, request, parts)
        weights = np.zeros((len(total), len(rows)))
        for point, (_, positions) in enumerate(request.points()):
            losses = np.concatenate([chunk[point] for chunk in found])
            for position in positions:
                own = self._weights_of(request, position, losses, weigh)
                weights[position, : len(own)] = own
        weighted = [(part, weights[:, chunk]) for part, chunk in zip(parts, cut, strict=True)]
        return np.asarray(sum(rounds.spread(RobustRisk.chunk_gradients, request, weighted), total))

    def _points(self, request: Request, part: _Chunk) -> Iterator[tuple[Array, list[int], Rows]]:
        """Each x, the positions of its queries, and the rows of the chunk that they reach."""
        for x, positions in request.points():
            reach = int(max(request.queries[p].eta for p in positions)) - part.start
            yield x, positions, part.rows[: max(reach, 0)]

    def chunk_losses(
        self, request: Request, part: _Chunk, cache: Cache
    ) -> Piece[tuple[Array, ...]]:
        """On a shard: the losses of some rows of a sample, at each point."""
        fetch = self._fetcher(request, cache)
        passes = [
            _quietly(self.model.bind(x), *fetch(part.start, rows))
            if len(rows)
            else (np.zeros(0), None)
            for x, _, rows in self._points(request, part)
        ]
        losses, backwards = zip(*passes, strict=True)
        if self.model.light:
            cache[part.start] = part.visit, backwards
        return Piece(losses, sum(map(len, losses)))

    def chunk_gradients(self, request: Request, job: Weighted, cache: Cache) -> Piece[Array]:
        """On a shard: the weighted gradients of those rows. They were charged with their losses."""
        (part, weights), fetch = job, self._fetcher(request, cache)
        visit, kept = cache.pop(part.start, (None, ()))
        total = np.zeros((len(weights), self.x0.size))
        for point, (x, positions, rows) in enumerate(self._points(request, part)):
            if wanted := [position for position in positions if weights[position].any()]:
                features, targets = fetch(part.start, rows)
                if visit == part.visit:
                    backward = kept[point]
                else:
                    backward = _quietly(self.model.bind(x), features, targets)[1]
                for position in wanted:
                    total[position] = backward(features, weights[position, : len(rows)])
        return Piece(total, 0)

    def parts(self, rows: Rows, by_row: Array) -> list[Weighted]:
        """A sample in chunks, each with its columns of `by_row`, for the two methods below."""
        return [(_Chunk(c.start, rows[c], b""), by_row[:, c]) for c in chunks(len(rows))]

    def _expansion(self, request: Request, part: _Chunk, cache: Cache) -> Expansion:
        assert isinstance(self.model, Linear)
        table = self._fetcher(request, cache)(part.start, part.rows)
        return Expansion(self.model, request.queries[0].x, *table)

    def chunk_hessian(
        self, request: Request, job: Weighted, cache: Cache
    ) -> Piece[tuple[Array, Array]]:
        """On a shard: `Expansion.hessian` for the first two weights, and gradients for the rest."""
        (part, weights), found = job, self._expansion(request, job[0], cache)
        return Piece((found.hessian(*weights[:2]), found.gradients(weights[2:])), len(part.rows))

    def chunk_tangents(
        self, request: Request[Array], job: Weighted, cache: Cache
    ) -> Piece[tuple[Array, float]]:
        """On a shard: `Expansion.tangents`, for the step in `shared`."""
        (part, weights), found = job, self._expansion(request, job[0], cache)
        return Piece(found.tangents(weights[0], request.shared), len(part.rows))


def _quietly(evaluate: Forward, features: Array, targets: Array) -> tuple[Array, Backward]:
    with np.errstate(over="ignore", invalid="ignore"):
        return evaluate(features, targets)


def _checked(name: str, values: ArrayLike) -> Array:
    array = np.ascontiguousarray(values)
    if array.dtype.kind not in "fiub" or not array.size:
        raise SettingsError(
            f"{name} must be a non-empty array of numbers, got {array.dtype} {array.shape}"
        )
    flat = array.reshape(-1)
    # One pass with no copy: only NaN, infinity or overflow can make this product non-finite.
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = array.dtype.kind == "f" and not np.isfinite(flat @ flat)
    if suspect and len(bad := np.argwhere(~np.isfinite(array))):
        raise SettingsError(f"{name} holds NaN or infinity, first in row {bad[0, 0]}")
    return array.astype(np.int64) if array.dtype.kind == "b" else array
