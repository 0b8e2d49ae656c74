"""A risk-averse portfolio on the simplex: a composition with real bias.

The entropic risk log E exp(−aversion × returnsᵀx) / aversion is a function of a mean. Its gradient
divides by that mean, so a mean of few samples makes it too large. For normal returns
the exact risk is −meansᵀx + aversion × xᵀΣx / 2, so the answer can be checked.
"""

import numpy as np
import torch

import rayopt

AVERSION = 8.0
MEANS = np.array([0.02, 0.06, 0.10, 0.14, 0.05])
DEVIATIONS = np.array([0.03, 0.08, 0.14, 0.22, 0.20])
COVARIANCE = np.outer(DEVIATIONS, DEVIATIONS) * (0.3 + 0.7 * np.eye(5))
ROOT = np.linalg.cholesky(COVARIANCE)


def risk(x):
    return -MEANS @ x + AVERSION * x @ COVARIANCE @ x / 2


def problem():
    oracle = rayopt.Composition(
        outer=lambda u: torch.log(u) / AVERSION,
        inner=lambda x, returns: torch.exp(-AVERSION * returns @ x),
        x0=np.full(5, 0.2),
        sample_inner=lambda rng, n: MEANS + rng.normal(size=(n, 5)) @ ROOT.T,
        objective=risk,
    )
    solver = rayopt.ProxABSG(
        step_size=lambda k: 6 / (1 + k / 100),
        batch_size=2048,
        eta=rayopt.Grid(2, 2048, growth=2),
        regularizer=rayopt.Simplex(),
        geometry=rayopt.Entropy(),
    )
    return oracle, solver


if __name__ == "__main__":
    result = rayopt.minimize(*problem(), steps=300, blocks=4)
    print("weights:", result.x.round(2))
    print(f"risk: {result.objective:.4f}")
