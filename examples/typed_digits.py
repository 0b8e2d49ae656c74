"""Does a robust model serve a small group better? MNIST with 1% typed digits, robust and plain.

Both models are linear in the same random features, and neither is told which digits are typed.
"""

import argparse

import digits_data
import numpy as np

import rayopt


def fit(data, uncertainty, steps):
    oracle = rayopt.RobustRisk(*data["train"], uncertainty, loss="softmax")
    solver = rayopt.ProxABSG(
        step_size=rayopt.AutoStep(0.01),
        batch_size=1,
        eta=rayopt.Grid(256, oracle.row_count, growth=2),
        regularizer=rayopt.L1(1e-4, free=oracle.intercepts),
    )
    return rayopt.minimize(oracle, solver, steps=steps).x.reshape(-1, 10)


def scores(weights, features, labels):
    """The accuracy, and that of the worst class."""
    right = (features @ weights[:-1] + weights[-1]).argmax(axis=1) == labels
    return right.mean(), min(right[labels == digit].mean() for digit in np.unique(labels))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist", help="a folder with MNIST's IDX files")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    data = digits_data.load(options.mnist)
    print("held-out accuracy    handwritten worst class       typed worst class")
    for name, uncertainty in [
        ("plain", rayopt.CVaR(1.0)),
        ("chi-square, rho = 1", rayopt.ChiSquare(1)),
    ]:
        weights = fit(data, uncertainty, 150 if options.quick else 2000)
        found = [*scores(weights, *data["handwritten"]), *scores(weights, *data["typed"])]
        print(f"{name:20}" + "".join(f"{value:12.1%}" for value in found))
