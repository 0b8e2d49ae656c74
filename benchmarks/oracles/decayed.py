"""Adam and SGD with a step that falls linearly to zero, at their best settings in hindsight."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

from oracles.hindsight import Array, Problem, Target

SEARCH_SEEDS, FINAL_SEEDS = range(2), range(2, 7)
#: The gap is read whenever the work has grown by this factor.
SPACING = 1.03


def iterates(
    problem: Problem, method: str, step_size: float, batch: int, eta: int, budget: int, seed: int
) -> Iterator[Array]:
    x, rng, steps = problem.x0, np.random.default_rng(seed), budget // (batch * eta)
    mean = square = 0.0
    for k in range(1, steps + 1):
        move = problem.gradient(x, eta, batch, rng)
        if method == "Adam":
            mean, square = 0.9 * mean + 0.1 * move, 0.999 * square + 0.001 * move * move
            move = mean / ((1 - 0.9**k) * (np.sqrt(square / (1 - 0.999**k)) + 1e-8))
        x = x - step_size * (1 - (k - 1) / steps) * move
        if not k % 32 and not np.abs(x).max() < 1e12:
            return
        yield x


def last_gap(problem: Problem, *settings) -> float:
    x = problem.x0
    try:
        for x in iterates(problem, *settings):  # noqa: B007
            pass
    except np.linalg.LinAlgError:
        return math.inf
    return gap if (gap := problem.gap(x)) > 0 else math.inf


def best_settings(problem: Problem, method: str, budget: int, start: tuple | None) -> tuple:
    """The powers of 2 of the step, the batch and η: a scan of the step, then a descent on all."""
    low, high = (int(math.log2(end)) for end in problem.grid)

    @cache
    def log_gap(powers, seed):
        step, batch, eta = (2**power for power in powers)
        return math.log(last_gap(problem, method, step, batch, eta, budget, seed))

    def score(powers, seeds=SEARCH_SEEDS):
        return sum(log_gap(powers, seed) for seed in seeds) / len(seeds)

    if start is None:
        eta = (low + high) // 2
        batch = max(int(math.log2(budget / 200)) - eta, 0)
        start = min(((step, batch, eta) for step in range(-36, 7, 2)), key=lambda p: score(p, [0]))
    # A larger batch often wants a larger step.
    moves = [(1, 0, 0), (0, 0, 1), *product([0, 1], [1], [0]), (1, 2, 0), (0, 1, -1), (1, 0, 1)]
    best, before = start, None
    while best != before:
        before = best
        for move, sign in product(moves, (1, -1)):
            other = tuple(power + sign * by for power, by in zip(best, move, strict=True))
            if other[1] >= 0 and low <= other[2] <= high:
                hopeful = score(other, [0]) < score(best, [0]) + 0.3
                best = other if hopeful and score(other) < score(best) - 0.01 else best
    return score(best), method, best


def work_to(problem: Problem, gap: float, method: str, powers: tuple, budget: int, seed: int):
    (step, batch, eta), due = (2**power for power in powers), 0
    for k, x in enumerate(iterates(problem, method, step, batch, eta, budget, seed), 1):
        if k >= due or k == budget // (batch * eta):
            if problem.gap(x) <= gap:
                return k * batch * eta
            due = SPACING * k
    return math.inf


def search(problem: Problem, budgets: tuple[int, int]) -> list[Target]:
    """A target is the median gap that the better method leaves of a budget, on fresh seeds."""
    found, starts = [], {"Adam": None, "SGD": None}
    for budget in budgets:
        best = [best_settings(problem, method, budget, start) for method, start in starts.items()]
        starts = {method: (step, batch + 2, eta) for _, method, (step, batch, eta) in best}
        _, method, powers = min(best)
        settings = [2**power for power in powers]
        gaps = [last_gap(problem, method, *settings, budget, seed) for seed in FINAL_SEEDS]
        gap = float(f"{1.03 * np.median(gaps):.3g}")
        works = [work_to(problem, gap, method, powers, budget, seed) for seed in FINAL_SEEDS]
        found.append(Target(gap, *settings, int(np.median(works)), method))
    return found
