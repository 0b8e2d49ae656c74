"""The paper's robust digits study: 10 runs of 2 million rows for each method.

The loss is the χ² risk with ρ = 1 of a softmax model, plus an ℓ₁ weight of 1e-4.
"""

import warnings

import digits_data
import numpy as np
import study

import rayopt


def solvers(oracle, bias, budget):
    top = min(10_000, oracle.row_count)
    shared = {"regularizer": rayopt.L1(1e-4, free=oracle.intercepts), "batch_size": 1}
    adaptive = {"eta": rayopt.Grid(10, top, growth=2), "bias": bias, **shared}
    stages = [min(10 * 2**stage, top) for stage in range(10 + budget // (100 * top))]
    return {
        "ProxAB-SG": rayopt.ProxABSG(step_size=5e-3, **adaptive),
        "ProxAB-VSG": rayopt.ProxABVSG(step_size=1e-2, beta=0.5, **adaptive),
        "MProxB-VSG": rayopt.MProxBVSG(
            step_size=2e-2, beta=0.2, eta=stages, stage_steps=100, **shared
        ),
        "dual": rayopt.DualSGD(step_size=2e-3, dual_step_size=1e-3, eta=min(1000, top), **shared),
        "primal-dual": rayopt.PrimalDual(
            step_size=1e-2, dual_step_size=3e-6, eta=min(1000, top), **shared
        ),
        "MLMC": rayopt.MLMC(step_size=2e-4, eta=rayopt.Grid(100, top, growth=2), **shared),
    }


def monitor_of(oracle):
    penalty = rayopt.L1(1e-4, free=oracle.intercepts)

    def monitor(x):
        with rayopt.Sampler(oracle, shards=0) as sampler:
            exact = sampler.gradient(x, eta=oracle.row_count, batch_size=1)
        return {
            "exact stationarity": np.linalg.norm(x - penalty.prox(x - 0.01 * exact, 0.01)) / 0.01
        }

    return monitor


if __name__ == "__main__":
    flags = study.options("digits", __doc__, [("--mnist", "a folder with MNIST's IDX files")])
    features, labels = digits_data.load(flags.mnist, held_out=0.0)["train"]
    oracle = rayopt.RobustRisk(features, labels, rayopt.ChiSquare(1), loss="softmax")
    # At 0 all losses are equal, and the estimate has no bias to measure.
    x0 = 0.01 * np.random.default_rng(0).normal(size=oracle.x0.size)
    etas = [10, 20, 40, 80, 160, 320, 640, oracle.row_count]
    with warnings.catch_warnings(action="ignore"):
        found = rayopt.calibrate(oracle, x0, etas=etas, batch_size=32 if flags.quick else 512)
    slope = np.polyfit(np.log(etas[:-1]), np.log(found.variance[:-1]), 1)[0]
    print(f"h_b: {found.model}; variance ~ eta^{slope:.2f}")
    budget = 30_000 if flags.quick else 2_000_000
    comparison = study.run(
        oracle, solvers(oracle, found.model, budget), flags, seeds=10, max_work=budget, x0=x0,
        monitor=monitor_of(oracle), points=20,
    )  # fmt: skip
    study.present(comparison, ["objective", "exact stationarity"], ("eta_batch", "work"))
