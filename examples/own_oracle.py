"""Your own oracle: minimise ‖E[x − ξ]‖⁴ / 4 + x₀, where the inner mean takes η samples.

The optimum is (0, 2). A single inner sample would put it near (0.76, 2).
"""

import numpy as np

import rayopt


def gradient(x, eta, size, rng):
    # η comes first in the shape, so that the samples of a low level begin those of a high one.
    means = (x - rng.normal([1.0, 2.0], 1.0, size=(eta, size, 2))).mean(axis=0)
    return ((means**2).sum(axis=1, keepdims=True) * means).mean(axis=0) + np.array([1.0, 0.0])


def problem():
    solver = rayopt.ABSG(step_size=0.03, batch_size=64, eta=rayopt.Grid(1, 256, growth=2))
    return rayopt.FunctionOracle(gradient, x0=[3.0, 0.0]), solver


if __name__ == "__main__":
    result = rayopt.minimize(*problem(), steps=300)
    print("x:", result.x.round(2))
    print("eta:", result.history["eta"][::30])
