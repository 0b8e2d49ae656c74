"""Control of a stochastic differential equation, where η is the number of time steps.

The state follows dX = u dt + σ dW from 0, under the feedback u = push − gain × X. The cost is
E[∫ ((X − 1)² + price × u²) dt + (X(1) − 1)²] over one unit of time. Euler's scheme gives the
gradient a bias of order 1/η.
"""

import numpy as np
from scipy.linalg import expm

import rayopt

SIGMA, PRICE = 0.5, 0.2
GRID = rayopt.Grid(2, 512, growth=2)


def brownian_increments(eta, size, rng):
    """η increments, for η a power of 2. Halving the intervals gives all levels one path."""
    increments = rng.normal(size=(1, size))
    while len(increments) < eta:
        bridge = rng.normal(size=increments.shape) / (2 * np.sqrt(len(increments)))
        halves = [increments / 2 + bridge, increments / 2 - bridge]
        increments = np.stack(halves, axis=1).reshape(-1, size)
    return increments


def gradient(x, eta, size, rng):
    (push, gain), dt = x, 1 / eta
    state, slopes, total = np.zeros(size), np.zeros((2, size)), np.zeros((2, size))
    for increment in brownian_increments(eta, size, rng):
        u, u_slopes = push - gain * state, -gain * slopes
        u_slopes[0] += 1
        u_slopes[1] -= state
        total += 2 * dt * ((state - 1) * slopes + PRICE * u * u_slopes)
        state, slopes = state + u * dt + SIGMA * increment, slopes + u_slopes * dt
    return (total + 2 * (state - 1) * slopes).mean(axis=1)


def objective(x):
    """The exact cost: 1, E X, E X² and the running cost obey a linear differential equation."""
    push, gain = x
    rates = [
        [0, 0, 0, 0],
        [push, -gain, 0, 0],
        [SIGMA**2, 2 * push, -2 * gain, 0],
        [1 + PRICE * push**2, -2 - 2 * PRICE * push * gain, 1 + PRICE * gain**2, 0],
    ]
    return expm(np.array(rates))[:, 0] @ [1, -2, 1, 1]


def problem():
    oracle = rayopt.FunctionOracle(gradient, [0.0, 0.0], objective=objective)
    return oracle, rayopt.ABSG(step_size=0.6, batch_size=512, eta=GRID)


if __name__ == "__main__":
    result = rayopt.minimize(*problem(), steps=150)
    print("eta:", result.history["eta"][::15])
    print(f"push {result.x[0]:.2f}, gain {result.x[1]:.2f}, cost {result.objective:.4f}")
