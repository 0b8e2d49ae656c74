"""The paper's composition study: 20 runs of 1,000 steps for each method.

It uses +u₂² in f, as the authors' code does. With the printed −u₂² every run diverges.
"""

import numpy as np
import study

import rayopt

START = [0.8734294, 0.96854066]


def g(x):
    return np.array([x[0] + 3 * x[1], 2 * x[0] ** 2 - x[1], x[0] ** 2 - x[0] * x[1] ** 2])


def jacobian(x):
    return np.array([[1, 3], [4 * x[0], -1], [2 * x[0] - x[1] ** 2, -2 * x[0] * x[1]]])


def f(u, sign=1):
    return u[0] ** 2 + sign * u[1] ** 2 + u[0] * u[1] * u[2] + u[2] ** 2


def f_gradient(u, sign=1):
    return np.array([2 * u[0] + u[1] * u[2], 2 * sign * u[1] + u[0] * u[2], 2 * u[2] + u[0] * u[1]])


def problem(sign=1):
    # A sample of ζ holds the noise of g in its first column, and that of ∇g in the other two.
    return rayopt.Composition(
        None,
        lambda x, noise: g(x) + 25 * noise[:, :, 0],
        START,
        sample_inner=lambda rng, n: rng.normal(size=(n, 3, 3)),
        sample_outer=lambda rng, n: rng.normal(size=(n, 3)),
        outer_gradient=lambda u, noise: f_gradient(u, sign) + 5 * noise.mean(axis=0),
        inner_vjp=lambda x, noise, v: v @ (jacobian(x) + 5 * noise[:, :, 1:].mean(axis=0)),
        objective=lambda x: f(g(x), sign),
    )


def monitor(x):
    return {"squared gradient": np.sum((f_gradient(g(x)) @ jacobian(x)) ** 2)}


def solvers():
    # The authors' h_b is Monte Carlo error: 42 at η = 1. We give the methods a curve of that size.
    adaptive = {"eta": rayopt.Grid(100, 300, growth=1.25), "bias": rayopt.PowerLaw(42, 0.5)}

    def shrink(k):
        return (100 / (100 + k)) ** (1 / 3)

    return {
        "B-SGD": rayopt.BSGD(step_size=1e-3, batch_size=1000, eta=300),
        "AB-SG": rayopt.ABSG(step_size=1e-3, batch_size=1000, **adaptive),
        "AB-VSG": rayopt.ABVSG(step_size=1e-3, batch_size=30, beta=0.6, **adaptive),
        "AB-VSG, diminishing": rayopt.ABVSG(
            step_size=lambda k: 1e-3 * shrink(k),
            batch_size=30,
            beta=lambda k: 0.6 * shrink(k - 1) ** 2,
            **adaptive,
        ),
    }


if __name__ == "__main__":
    flags = study.options("composition", __doc__)
    steps = 100 if flags.quick else 1000
    # One block makes the estimate the paper's product of two means over the whole batch.
    comparison = study.run(
        problem(), solvers(), flags, seeds=20, steps=steps, points=steps, monitor=monitor, blocks=1
    )
    print(f"running means at step {steps}")
    for name, trials in comparison.best().items():
        means = [
            np.mean([t.history[c].mean() for t in trials if not t.broke])
            for c in ("squared gradient", "objective")
        ]
        print(f"{name:22}squared gradient {means[0]:.4g}, F {means[1]:.3g}")
    study.present(
        comparison, ["objective", "squared gradient"], ("samples", "eta_sum", "eta_batch", "work")
    )
