"""`minimize(oracle)` on badly scaled oracles, against the better of Adam and SGD in hindsight.

    python benchmarks/against_adam.py [tuning | held-out | shards | search]

A figure is our work to a gap over the peer's, as a median of seeds that played no part in tuning.
"Rescaled" multiplies each parameter by its own factor from 0.01 to 100. `search` finds the peers'
settings again, and `shards` wants an idle machine.
"""

import dataclasses
import time
import warnings
from functools import partial

import common
import numpy as np
import untuned
from oracles import badly_scaled, badly_scaled_held_out, decayed
from threadpoolctl import threadpool_limits

import rayopt

SEEDS = range(5)
#: The seconds of sleep for each unit of work.
PAUSE = 0.002


def rescaled(problem, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-2, 2, problem.x0.size)
    return dataclasses.replace(
        problem,
        gradient=lambda x, *rest: units * problem.gradient(units * x, *rest),
        excess=lambda x: problem.excess(units * x),
        x0=problem.x0 / units,
    )


def table(problems):
    print("| oracle | parameters | loose | tight | rescaled: loose | tight |\n" + "|---" * 6 + "|")
    rows = []
    for name, problem in problems.items():
        ratios = partial(untuned.nothing_given, spacing=decayed.SPACING, cap=12)
        others = [ratios(rescaled(problem, seed), seeds=[seed]) for seed in SEEDS]
        rows.append([*ratios(problem, seeds=SEEDS), *np.median(others, axis=0)])
        figures = " | ".join(f"{ratio:.2f}" for ratio in rows[-1])
        print(f"| {name} | {problem.x0.size:,} | {figures} |", flush=True)
    means = np.exp(np.log(rows).reshape(-1, 2, 2).mean(axis=(0, 2)))
    print(f"| geometric mean | | {means[0]:.2f} | | {means[1]:.2f} | |")


def asleep(gradient, pause, x, eta, size, rng):
    time.sleep(pause * eta * size)
    return gradient(x, eta, size, rng)


def to_target(problem, shards, pause, steps=None):
    """The steps to the tight gap, their work, and their seconds after the first."""
    gradient = partial(asleep, problem.gradient, pause)
    oracle = rayopt.FunctionOracle(gradient, problem.x0, eta=rayopt.Grid(*problem.grid))
    reached = None if steps else lambda step: problem.gap(step.x) <= problem.tight.gap
    budget = {"steps": steps, "max_work": 12 * problem.tight.best_work}
    result = rayopt.minimize(oracle, callback=reached, shards=shards, **budget)
    work, seconds = (float(np.ptp(result.history[name])) for name in ("work", "seconds"))
    return result.steps, work, seconds


def shards():
    """One shard cannot be sooner than its sleep, so that stands for it."""
    for name, problem in badly_scaled_held_out.PROBLEMS.items():
        steps, work, _ = to_target(problem, 0, 0)
        _, again, seconds = to_target(problem, 16, PAUSE, steps)
        assert again == work
        common.record(name, on_16_shards=seconds, against_one=PAUSE * work / seconds)


def search():
    for half in badly_scaled, badly_scaled_held_out:
        for name, problem in half.PROBLEMS.items():
            print(name, decayed.search(problem, half.BUDGETS[name]), flush=True)


if __name__ == "__main__":
    tuning, held_out = (partial(table, h.PROBLEMS) for h in (badly_scaled, badly_scaled_held_out))
    with threadpool_limits(1), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        common.choose({"tuning": tuning, "held-out": held_out, "shards": shards, "search": search})
