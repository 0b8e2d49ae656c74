"""Work to a target: AB-SG with no hints, against B-SGD at every level of the same grid.

Both take the same step and batch. Work includes calibration, and is the median of 11 seeds. A run
is given up after 200 natural-gradient steps, or 400 others.
"""

import math

import common
import numpy as np
import scipy.optimize

import rayopt
from rayopt.core.oracle import Query

import bilevel  # isort: skip
import sde_control  # isort: skip

SEEDS = range(20, 31)


def work_to_targets(oracle, solver, targets, seed, steps):
    found = dict.fromkeys(targets, math.inf)

    def callback(step):
        for name, reached in targets.items():
            if found[name] == math.inf and reached(oracle, step):
                found[name] = step.cost.work
        return math.inf not in found.values()

    # A fixed level has no use for the blocks' spread, and one block takes less Python time.
    blocks = 1 if isinstance(solver, rayopt.BSGD) else None
    result = rayopt.minimize(
        oracle, solver, steps=steps, seed=seed, shards=0, blocks=blocks, callback=callback
    )
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return list(found.values())


def contest(make_oracle, grid, targets, steps, **settings):
    def medians(solver):
        works = []
        for seed in SEEDS:
            works.append(work_to_targets(make_oracle(seed), solver, targets, seed, steps))
            if np.isinf(works).sum(axis=0).min() >= len(SEEDS) / 2:
                return [math.inf] * len(targets)
        return np.median(works, axis=0).tolist()

    ours = medians(rayopt.ABSG(eta=grid, **settings))
    by_level = {eta: medians(rayopt.BSGD(eta=eta, **settings)) for eta in grid}
    for position, name in enumerate(targets):
        fixed = {eta: works[position] for eta, works in by_level.items()}
        best = min(fixed, key=fixed.get)
        common.record(
            name,
            measured=ours[position],
            fixed={eta: f"{work:.3g}" for eta, work in fixed.items()},
            best_level=best,
            against_best=ours[position] / fixed[best],
            saving_against_top=fixed[grid.stop] / ours[position],
        )


def pendulum(name, steps, **settings):
    """To a mean return of −200."""

    def make_oracle(seed):
        return rayopt.PolicyGradient(
            "Pendulum-v1", discount=0.97, hidden=(16, 16), normalize=True, seed=seed
        )

    def reached(oracle, step):
        # The kernel, with the deviation all but off, rules out a poor policy at little cost.
        with rayopt.Sampler(oracle, shards=0, blocks=1) as sampler:
            sums = sampler.batch(256).estimate([Query(np.append(step.x[:-1], -9), 200)]).sums
        if oracle.metrics(sums)["return"] < -200:
            return False
        return oracle.evaluate(step.x, episodes=50, seed=step.index).mean >= -200

    contest(make_oracle, rayopt.Grid(8, 200), {name: reached}, steps, batch_size=256, **settings)


def example(module, gaps, norms):
    """Two kinds of target: the objective's gap, and the true gradient's norm, as in the paper."""
    oracle, solver = module.problem()
    settings = {"step_size": solver.step_size, "batch_size": solver.batch_size}
    least = scipy.optimize.minimize(module.objective, np.ones_like(oracle.x0), tol=1e-12).fun
    measures = {
        "gap": (gaps, lambda x: module.objective(x) - least),
        "norm": (
            norms,
            lambda x: np.linalg.norm(scipy.optimize.approx_fprime(x, module.objective)),
        ),
    }
    targets = {
        f"{module.__name__} {kind} {limit:g}": lambda _, step, f=measure, limit=limit: (
            f(step.x) <= limit
        )
        for kind, (limits, measure) in measures.items()
        for limit in limits
    }
    contest(lambda _: oracle, module.GRID, targets, 400, **settings)


if __name__ == "__main__":
    common.choose(
        {
            "pendulum": lambda: pendulum(
                "pendulum", 200, step_size=0.05, update=rayopt.NaturalGradient()
            ),
            "pendulum-adam": lambda: pendulum(
                "pendulum-adam", 400, step_size=0.02, update=rayopt.Adam()
            ),
            "bilevel": lambda: example(bilevel, [1e-2, 1e-3], [0.1, 0.03]),
            "sde": lambda: example(sde_control, [1e-2, 1e-3], [0.03, 0.01]),
        }
    )
