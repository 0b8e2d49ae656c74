"""Compositions f(E g(x)), where η is the number of samples in the inner mean."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Block, Cache, Json, Oracle, OracleError, Piece, SettingsError, checks
from rayopt.core.oracle import Request, Rounds

Function = Callable[..., Any]
#: For each query, the runs of inner samples that its gradient is the mean over.
_Windows = list[list[tuple[int, int]]]
_JACOBIAN, _OUTER, _INNER = 0, 1, 2


class _Chunk(NamedTuple):
    """Inner samples `start` to `stop`. A chunk is always drawn whole, so levels are prefixes."""

    number: int
    start: int
    stop: int


def _chunks(low: float, high: float, largest: int) -> list[_Chunk]:
    """The chunks that hold samples `low` to `high`. They double in size up to `largest`."""
    chunks, number, start = [], 0, 0
    while start < high:
        stop = start + min(max(start, 16), largest)
        if stop > low:
            chunks.append(_Chunk(number, start, stop))
        number, start = number + 1, stop
    return chunks


def _each(function: Function, samples: Any) -> Any:
    """Apply a function to an array, or to each array of a tuple or dict."""
    if isinstance(samples, dict):
        return {key: _each(function, value) for key, value in samples.items()}
    if isinstance(samples, tuple):
        return tuple(_each(function, value) for value in samples)
    return function(samples)


class _Composite(Oracle):
    work_unit = "inner samples"
    nested = True

    def __init__(
        self,
        outer: Function | None,
        inner: Function,
        x0: ArrayLike,
        *,
        sample_inner: Function,
        sample_outer: Function | None = None,
        outer_gradient: Function | None = None,
        inner_vjp: Function | None = None,
        objective: Callable[[Array], float] | None = None,
        chunk: int = 1024,
    ) -> None:
        if (outer_gradient is None) != (inner_vjp is None):
            raise SettingsError("NumPy functions need both outer_gradient and inner_vjp")
        if not callable(inner) or not callable(function := outer_gradient or outer):
            raise SettingsError("outer and inner must be functions")
        self.x0, self._chunk = checks.vector("x0", x0), checks.whole("chunk", chunk)
        self._outer = function
        self._inner, self._vjp, self._objective = inner, inner_vjp, objective
        self._sample_inner, self._sample_outer = sample_inner, sample_outer

    def check_eta(self, eta: float) -> None:
        checks.whole("eta, the number of inner samples,", eta)

    def objective(self, x: Array) -> float | None:
        return float(self._objective(x.copy())) if self._objective else None

    def describe(self) -> Json:
        return super().describe() | {"chunk": self._chunk}

    def _array(self, values: Any) -> Any:
        """A private copy, of the kind that the user's functions take."""
        if self._vjp:
            return np.array(values)
        import torch

        return values if isinstance(values, torch.Tensor) else torch.tensor(values)

    def _draw(self, sampler: Function, rng: np.random.Generator, *arguments: Any) -> Any:
        with self._seeded(rng):
            return _each(self._array, sampler(rng, *arguments))

    @contextmanager
    def _seeded(self, rng: np.random.Generator) -> Iterator[None]:
        """Samplers that call `torch.randn` and the like get the block's seed too."""
        if self._vjp:
            yield
            return
        import torch

        before = torch.get_rng_state()
        torch.default_generator.manual_seed(int(rng.spawn(1)[0].integers(2**63)))
        try:
            yield
        finally:
            torch.set_rng_state(before)

    def _values(self, shape: tuple[int, ...], *arguments: Any) -> Any:
        values = self._inner(*arguments)
        if tuple(getattr(values, "shape", ()))[: len(shape)] != shape:
            raise OracleError(
                f"inner must return a value for each sample, of shape {(*shape, 'm')}; "
                f"got {tuple(np.shape(values))}"
            )
        return values

    def _outer_samples(self, request: Request, block: Block) -> tuple[Any, ...]:
        if self._sample_outer is None:
            return ()
        return (self._draw(self._sample_outer, request.rng(block.number, _OUTER), block.size),)


class Composition(_Composite):
    """The gradient of f(E g(x)), with one inner mean of η samples shared by the batch.

    The batch is the samples of ∇g and of ∇f, which are independent of the inner mean's. Functions
    are torch functions on float64, unless both derivatives are given: then they are NumPy's.

    Args:
        outer: f(u), or f(u, samples) with a value for each sample if `sample_outer` is given.
        inner: g(x, samples), with a row for each sample.
        sample_inner, sample_outer: `(rng, n)` to n samples: an array, or a tuple or dict of them.
        outer_gradient: ∇f with the arguments of `outer`, averaged over the samples.
        inner_vjp: `(x, samples, v)` to the mean over the samples of ∇g(x)ᵀ v.
        objective: The exact f(E g(x)), if known, for summaries and comparisons.
        chunk: The most inner samples that one shard takes at a time.
    """

    independent_blocks = False

    def gather(self, request: Request, rounds: Rounds) -> None:
        base = int(request.reached) if min(q.eta for q in request.queries) > request.reached else 0
        top = max(query.eta for query in request.queries)
        # Shards keep nothing here, so no part is tied to one.
        request = replace(request, reached=0, extendable=False)
        chunks = _chunks(base, top, self._chunk)
        sums = np.sum(rounds.spread(Composition.inner_sums, request.sharing(base), chunks), axis=0)
        if base:
            sums += rounds.cache[base]
        totals = list(zip((query.eta for query in request.queries), sums, strict=True))
        rounds.cache.update(totals)
        rounds.compute(request.sharing([total / eta for eta, total in totals]))

    def inner_sums(self, request: Request[int], chunk: _Chunk, cache: Cache) -> Piece[Array]:
        """On a shard: for each query, the sum of g over its samples in a chunk from `shared` on."""
        size, low = chunk.stop - chunk.start, max(request.shared - chunk.start, 0)
        samples = self._draw(self._sample_inner, request.rng(chunk.number, _INNER), size)
        sums: dict[int, Array] = {}
        work = 0
        for x, positions in request.points():
            counts = [min(int(request.queries[p].eta) - chunk.start, size) - low for p in positions]
            if (most := max(counts)) > 0:
                used = _each(lambda array, n=most: array[low : low + n], samples)
                values = self._values((most,), self._array(x), used)
                values = np.asarray(values if self._vjp else values.detach(), dtype=np.float64)
                sums |= {
                    p: values[: max(n, 0)].sum(axis=0)
                    for p, n in zip(positions, counts, strict=True)
                }
                work += most
        nothing = np.zeros_like(next(iter(sums.values())))
        return Piece(np.array([sums.get(p, nothing) for p in range(len(request.queries))]), work)

    def compute(self, request: Request[list[Array]], block: Block, cache: Cache) -> Piece:
        samples = self._draw(self._sample_inner, request.rng(block.number, _JACOBIAN), block.size)
        outer, gradients = self._outer_samples(request, block), []
        for (x, _), mean in zip(request.queries, request.shared, strict=True):
            point, u = self._array(x), self._array(mean)
            if self._vjp:
                gradients.append(self._vjp(point, samples, self._outer(u, *outer)))
                continue
            import torch

            with torch.enable_grad():
                # The value is the shared mean, and the derivative is that of this block's samples.
                own = self._values((block.size,), point.requires_grad_(), samples).mean(dim=0)
                value = self._outer(u + (own - own.detach()), *outer).mean()
                gradients.append(torch.autograd.grad(value, point)[0].numpy())
        return Piece(gradients, block.size * len(gradients))


class ConditionalComposition(_Composite):
    """The gradient of E_ξ f(E[g(x, ξ, ζ) | ξ], ξ), with η samples of ζ for each ξ of the batch.

    Args:
        *functions: As for `Composition`: `outer`, `inner` and `x0`, which may also be keywords.
        sample_outer: `(rng, n)` to ξ.

    Keyword Args:
        outer: f(u, ξ), with a row of u and a value for each ξ.
        inner: g(x, ξ, ζ), of shape (n, k, m) for n samples of ξ and k of ζ each.
        sample_inner: `(rng, ξ, k)` to ζ, of shape (n, k, ...).
        outer_gradient: ∇f(u, ξ), with a row for each ξ.
        inner_vjp: `(x, ξ, ζ, v)` to the mean over all n × k samples of ∇g(x)ᵀ v, with a row of v
            for each ξ.
        objective, chunk: As for `Composition`.
    """

    def __init__(self, *functions: Any, sample_outer: Function, **options: Any) -> None:
        super().__init__(*functions, sample_outer=sample_outer, **options)

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        (outer,), rng = self._outer_samples(request, block), request.rng(block.number, _INNER)
        chunks = _chunks(0, max(query.eta for query in request.queries), self._chunk)
        drawn = [self._draw(self._sample_inner, rng, outer, c.stop - c.start) for c in chunks]
        gradients: dict[int, Array] = {}
        work = 0

        def samples(low: int, high: int) -> list[tuple[int, Any]]:
            """From each chunk, how many lie between these two, and those."""
            ends = [(max(low - c.start, 0), min(high, c.stop) - c.start) for c in chunks]
            return [
                (stop - start, _each(lambda a, cut=slice(start, stop): a[:, cut], part))
                for (start, stop), part in zip(ends, drawn, strict=True)
                if stop > start
            ]

        for x, positions in request.points():
            etas = [int(request.queries[p].eta) for p in positions]
            counts = [min(request.windows(eta), max(etas) // eta) for eta in etas]
            runs = zip(etas, counts, strict=True)
            windows = [[(i * eta, (i + 1) * eta) for i in range(count)] for eta, count in runs]
            solve = self._by_hand if self._vjp else self._by_autograd
            found = solve(x, outer, samples, max(etas), windows, block.size)
            gradients |= dict(zip(positions, found, strict=True))
            work += block.size * max(etas)
        return Piece([gradients[p] for p in range(len(gradients))], work)

    def _by_autograd(
        self, x: Array, outer: Any, samples: Function, top: int, windows: _Windows, size: int
    ) -> list[Array]:
        import torch

        with torch.enable_grad():
            point = self._array(x).requires_grad_()
            parts = [self._values((size, k), point, outer, s) for k, s in samples(0, top)]
            values, found = torch.cat(parts, 1), []
            for own in windows:
                means = [self._outer(values[:, a:b].mean(dim=1), outer).mean() for a, b in own]
                found.append(
                    torch.autograd.grad(means, point, retain_graph=True)[0].numpy() / len(own)
                )
            return found

    def _by_hand(
        self, x: Array, outer: Any, samples: Function, top: int, windows: _Windows, size: int
    ) -> list[Array]:
        vjp = self._vjp
        assert vjp is not None
        parts = [self._values((size, k), x.copy(), outer, s) for k, s in samples(0, top)]
        values = np.concatenate(parts, axis=1)

        def gradient(low: int, high: int) -> Array | float:
            v, eta = self._outer(values[:, low:high].mean(axis=1), outer), high - low
            return sum(
                k / eta * np.asarray(vjp(x.copy(), outer, s, v)) for k, s in samples(low, high)
            )

        return [np.asarray(sum(gradient(*run) for run in own) / len(own)) for own in windows]
