"""Work to first reach a gap, over that of the best constant step, batch and η in hindsight.

    python benchmarks/untuned.py [zoo | held-out | search]

"nothing given" is `minimize(oracle)`. "η alone" is AB-SG with the hindsight step and batch. Each
ratio is a median over seeds that played no part in tuning. `search` finds the held-out oracles'
constants again.
"""

import math

import common
import numpy as np
from oracles import held_out, hindsight, zoo

import rayopt

SEEDS = range(31)
#: A run that has taken so many times the hindsight work is given up.
CAP = 40


def ratios(problem, solver, targets, seeds=SEEDS, spacing=1.0, cap=CAP):
    """The median for each target. The gap is read whenever the work has grown by `spacing`."""

    def works(seed):
        found, read = dict.fromkeys(targets, math.inf), [0]

        def callback(step):
            if step.cost.work < spacing * read[-1]:
                return False
            read.append(step.cost.work)
            gap = problem.gap(step.x)
            for target in targets:
                if gap <= target.gap:
                    found[target] = min(found[target], step.cost.work / target.best_work)
            return math.inf not in found.values()

        oracle = rayopt.FunctionOracle(problem.gradient, problem.x0, eta=rayopt.Grid(*problem.grid))
        budget = cap * targets[-1].best_work
        try:
            result = rayopt.minimize(
                oracle, solver, max_work=budget, callback=callback, seed=seed, shards=0
            )
        except rayopt.NonFiniteError as error:
            print(f"seed {seed}: {error}")
        else:
            if not problem.gap(result.x) < 1:
                print(f"seed {seed} ended worse than it began; findings: {result.findings}")
        return list(found.values())

    with np.errstate(all="ignore"):
        return np.median([works(seed) for seed in seeds], axis=0).tolist()


def nothing_given(problem, **options):
    return ratios(problem, None, [problem.loose, problem.tight], **options)


def eta_alone(problem, **options):
    def one(target):
        settings = {"step_size": target.step_size, "batch_size": target.batch_size}
        solver = rayopt.ABSG(eta=rayopt.Grid(*problem.grid), **settings)
        return ratios(problem, solver, [target], **options)[0]

    return [one(problem.loose), one(problem.tight)]


def table(problems):
    print("| oracle | nothing given: loose | tight | η alone: loose | tight |\n" + "|---" * 5 + "|")
    rows = []
    for name, problem in problems.items():
        rows.append(nothing_given(problem) + eta_alone(problem))
        print(f"| {name} | " + " | ".join(f"{ratio:.2f}" for ratio in rows[-1]) + " |", flush=True)
    means = np.exp(np.log(rows).reshape(-1, 2, 2).mean(axis=(0, 2)))
    print(f"| geometric mean | {means[0]:.2f} | | {means[1]:.2f} | |")


def search():
    for name, problem in held_out.PROBLEMS.items():
        with np.errstate(all="ignore"):
            print(name, hindsight.search(problem), flush=True)


if __name__ == "__main__":
    common.choose(
        {
            "zoo": lambda: table(zoo.PROBLEMS),
            "held-out": lambda: table(held_out.PROBLEMS),
            "search": search,
        }
    )
