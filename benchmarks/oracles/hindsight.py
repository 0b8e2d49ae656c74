"""A problem, and the search for the constant step, batch and η that reach a gap soonest."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

Array = np.ndarray
#: The search leaves out triples that need more steps. A larger step and batch cost about the same.
SEARCH_STEPS = 300


@dataclass(frozen=True)
class Target:
    """A gap, and the settings that first reach it for the least median work."""

    gap: float
    step_size: float = math.nan
    batch_size: int = 0
    best_eta: int = 0
    best_work: int = 0
    method: str = "SGD"


@dataclass(frozen=True, eq=False)
class Problem:
    gradient: Callable[[Array, int, int, np.random.Generator], Array]
    #: f(x) - f*, exactly.
    excess: Callable[[Array], float]
    x0: Array
    grid: tuple[int, int]
    loose: Target
    tight: Target
    #: The search tries step sizes from 1/16 to 4 times this.
    step_unit: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "_start", self.excess(self.x0))

    def gap(self, x: Array) -> float:
        return float(self.excess(x) / self._start)


def sgd(problem: Problem, step_size: float, batch: int, eta: int, seed: int) -> Iterator[Array]:
    x, rng = problem.x0, np.random.default_rng(seed)
    while True:
        x = x - step_size * problem.gradient(x, eta, batch, rng)
        yield x


def race(problem: Problem, gap: float, triples: list, seeds: range, steps: int) -> Iterator[Target]:
    """The triples that reach `gap` on most seeds within `steps`, in order of median work."""
    runs = {(t, seed): sgd(problem, *t, seed) for t in triples for seed in seeds}
    queue = sorted((t[1] * t[2], 1, t, seed) for t, seed in runs)
    arrived = dict.fromkeys(triples, 0)
    while queue:
        work, step, triple, seed = heapq.heappop(queue)
        reached = problem.gap(next(runs[triple, seed]))
        if reached <= gap:
            arrived[triple] += 1
            if arrived[triple] == len(seeds) // 2 + 1:
                yield Target(gap, *triple, work)
        elif reached < 100 and step < steps:
            heapq.heappush(queue, (work + triple[1] * triple[2], step + 1, triple, seed))


def search(problem: Problem) -> list[Target]:
    """A grid of triples on 3 seeds. Its winner is often lucky, so the best 8 meet on 11 others."""
    (low, high), found = problem.grid, []
    for gap in problem.loose.gap, problem.tight.gap:
        etas = [low * 2**j for j in range(int(math.log2(high / low)) + 1)]
        grid = itertools.product(
            [problem.step_unit * 2.0**j for j in range(-4, 3)], [2, 8, 32, 128, 512], etas
        )
        heats = itertools.islice(race(problem, gap, list(grid), range(3), SEARCH_STEPS), 8)
        finalists = [(t.step_size, t.batch_size, t.best_eta) for t in heats]
        found.append(next(race(problem, gap, finalists, range(3, 14), 2 * SEARCH_STEPS)))
        low = found[-1].best_eta  # a tighter target needs no less
    return found
