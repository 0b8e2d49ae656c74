"""Work to a target: AB-SG with no hints, against B-SGD at every level of the same grid.

Both take the same step and batch. Work includes calibration, and is the median of 10 seeds. A
fixed level is given up once it has spent four times the median of AB-SG, except the top one.
"""

import math
import statistics

import common
import numpy as np
import scipy.optimize

import rayopt

import bilevel  # isort: skip
import sde_control  # isort: skip

SEEDS = range(10)


def work_to_target(oracle, solver, reached, seed, limit):
    def callback(step):
        return bool(reached(oracle, step))

    try:
        result = rayopt.minimize(
            oracle, solver, max_work=limit, steps=3000, seed=seed, shards=0, callback=callback
        )
    except rayopt.NonFiniteError:
        return math.inf
    return result.cost.work if result.status == "callback" else math.inf


def contest(name, make_oracle, grid, reached, **settings):
    def median(solver, limit):
        works = []
        for seed in SEEDS:
            works.append(work_to_target(make_oracle(seed), solver, reached, seed, limit))
            if works.count(math.inf) > len(SEEDS) / 2:
                return math.inf
        return statistics.median(works)

    ours = median(rayopt.ABSG(eta=grid, **settings), None)
    fixed = {eta: median(rayopt.BSGD(eta=eta, **settings), 4 * ours) for eta in list(grid)[:-1]}
    fixed[grid.stop] = median(rayopt.BSGD(eta=grid.stop, **settings), None)
    best = min(fixed, key=fixed.get)
    common.record(
        name,
        measured=float(ours),
        fixed={eta: f"{work:.3g}" for eta, work in fixed.items()},
        best_level=best,
        against_best=ours / fixed[best],
        saving_against_top=fixed[grid.stop] / ours,
    )


def pendulum(update, step_size):
    def make_oracle(seed):
        return rayopt.PolicyGradient(
            "Pendulum-v1", discount=0.97, hidden=(16, 16), normalize=True, seed=seed
        )

    def reached(oracle, step):
        # Eight episodes rule out a poor policy, which saves most of the scoring.
        if oracle.evaluate(step.x, episodes=8).mean < -350:
            return False
        return oracle.evaluate(step.x, episodes=50).mean >= -200

    name = f"pendulum {type(update).__name__}"
    contest(
        name,
        make_oracle,
        rayopt.Grid(8, 200),
        reached,
        step_size=step_size,
        batch_size=256,
        update=update,
    )


def example(module, gaps):
    oracle, solver = module.problem()
    least = scipy.optimize.minimize(module.objective, np.ones_like(oracle.x0), tol=1e-12).fun
    for gap in gaps:

        def reached(_, step, gap=gap):
            return module.objective(step.x) - least <= gap

        settings = {"step_size": solver.step_size, "batch_size": solver.batch_size}
        contest(f"{module.__name__} {gap:g}", lambda _: oracle, module.GRID, reached, **settings)


if __name__ == "__main__":
    common.choose(
        {
            "pendulum": lambda: pendulum(rayopt.NaturalGradient(), 0.05),
            "pendulum-adam": lambda: pendulum(rayopt.Adam(), 0.02),
            "bilevel": lambda: example(bilevel, [1e-2, 1e-4]),
            "sde": lambda: example(sde_control, [1e-3, 1e-4]),
        }
    )
