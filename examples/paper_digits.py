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
    levels = rayopt.Grid(100, top, growth=2)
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
        "MLMC": rayopt.MLMC(step_size=2e-4, eta=levels, **shared),
        # The authors' step holds MLMC back more than its noise does.
        "MLMC, larger step": rayopt.MLMC(step_size=2e-2, eta=levels, **shared),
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
    # At the start all losses are equal and there is no bias, so h_b is fitted a little way in.
    warm_up = rayopt.BSGD(step_size=0.02, batch_size=1, eta=1000)
    x = rayopt.minimize(oracle, warm_up, steps=300, shards=0).x
    etas = [5, 10, 20, 40, 80, 320]
    with warnings.catch_warnings(action="ignore"):
        found = rayopt.calibrate(oracle, x, etas=etas, batch_size=256 if flags.quick else 2**15)
    slope = np.polyfit(np.log(etas), np.log(found.variance), 1)[0]
    print(f"h_b: {found.model}; variance ~ eta^{slope:.2f}")
    literal = rayopt.minimize(
        oracle,
        solvers(oracle, found.model, 0)["ProxAB-SG"],
        steps=200 if flags.quick else 3000,
        shards=0,
    )
    print(f"ProxAB-SG with that h_b: largest eta {literal.history['eta'].max()}", end=", ")
    print(f"objective {literal.objective:.3g} after {literal.cost.work:,} rows")
    # Noise alone passes the rule, so the study bounds the bias by the whole error of a sample.
    error = rayopt.PowerLaw(np.sqrt(np.max((found.bias**2 + found.variance) * found.etas)), 0.5)
    budget = 30_000 if flags.quick else 2_000_000
    comparison = study.run(
        oracle, solvers(oracle, error, budget), flags, seeds=10, max_work=budget,
        monitor=monitor_of(oracle), points=20,
    )  # fmt: skip
    study.present(comparison, ["objective", "exact stationarity"], ("eta_batch", "work"))
