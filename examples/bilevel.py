"""A bilevel problem, where η is the number of steps of the inner solver.

The leader sets heaters x along a rod. The rod takes the temperatures y that minimise its energy
yᵀAy / 2 − yᵀ(x + weather). The leader wants y near a profile, with little heat. The gradient goes
back through η steps of gradient descent on the energy, so its bias falls geometrically.
"""

import numpy as np

import rayopt

NODES, INNER_STEP, HEAT_PRICE, WEATHER = 8, 0.4, 0.5, 0.02
A = np.eye(NODES) - 0.45 * (np.eye(NODES, k=1) + np.eye(NODES, k=-1))
PROFILE = np.linspace(1, 3, NODES)
GRID = rayopt.Grid(1, 256)


def gradient(x, eta, size, rng):
    sources = x + WEATHER * rng.normal(size=(size, NODES))
    y = np.zeros_like(sources)
    for _ in range(eta):
        y -= INNER_STEP * (y @ A - sources)
    adjoint, total = y - PROFILE, np.zeros_like(y)
    for _ in range(eta):
        total += INNER_STEP * adjoint
        adjoint -= INNER_STEP * adjoint @ A
    return total.mean(axis=0) + HEAT_PRICE * x


def objective(x):
    """With the inner problem solved exactly, less the weather's constant share."""
    return (np.sum((np.linalg.solve(A, x) - PROFILE) ** 2) + HEAT_PRICE * x @ x) / 2


def optimum():
    return np.linalg.solve(np.eye(NODES) + HEAT_PRICE * A @ A, A @ PROFILE)


def problem():
    oracle = rayopt.FunctionOracle(gradient, np.zeros(NODES), objective=objective)
    return oracle, rayopt.ABSG(step_size=0.01, batch_size=64, eta=GRID)


if __name__ == "__main__":
    result = rayopt.minimize(*problem(), steps=300)
    print("eta:", result.history["eta"][::30])
    print(f"above the optimum by {result.objective - objective(optimum()):.5f}")
