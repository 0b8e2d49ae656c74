"""`fit`'s solver, against a convex solver."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

import rayopt
from rayopt import ChiSquare, ChiSquarePenalty, CVaR
from rayopt.dro.solvers import newton, quadratic


def by_cvxpy(features, targets, risk, loss, l1, l2):
    count, outputs = len(targets), targets.max() + 1 if loss == "softmax" else 1
    w, b, level = (
        cp.Variable((features.shape[1], outputs)),
        cp.Variable((1, outputs)),
        cp.Variable(),
    )
    out = features @ w + np.ones((count, 1)) @ b
    if loss == "softmax":
        chosen = cp.sum(cp.multiply(np.eye(outputs)[targets], out), axis=1)
        losses = cp.log_sum_exp(out, axis=1) - chosen
    elif loss == "logistic":
        losses = cp.logistic(cp.multiply(1 - 2 * targets, out[:, 0]))
    else:
        losses = cp.square(out[:, 0] - targets) / 2
    above = cp.pos(losses - level)
    if isinstance(risk, CVaR):
        value = cp.mean(above) / risk.alpha
    elif isinstance(risk, ChiSquare):
        value = np.sqrt((1 + 2 * risk.rho) / count) * cp.norm(above)
    else:
        value = risk.weight / 2 + cp.sum_squares(above) / (2 * count * risk.weight)
    penalty = l1 * cp.sum(cp.abs(w)) + l2 / 2 * cp.sum_squares(w)
    return cp.Problem(cp.Minimize(level + value + penalty)).solve(cp.CLARABEL)


def problem(seed):
    rng, loss = np.random.default_rng(seed), ["logistic", "squared", "softmax"][seed % 3]
    count, width = rng.choice([8, 30, 100]), rng.choice([1, 3, 8])
    features = rng.normal(size=(count, width)) @ (np.eye(width) + rng.normal(size=(width, width)))
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    classes = 3 if loss == "softmax" else 2
    out = features @ rng.normal(size=(width, classes)) * rng.choice([0.5, 3, 10])
    targets = (out + rng.gumbel(size=out.shape)).argmax(axis=1)
    targets[:classes] = range(classes)
    if loss == "squared":
        targets = out[:, 0] + rng.standard_t(3, size=count)
    size = 10 ** rng.uniform(-1, 1)
    risk = [ChiSquare(size), CVaR(rng.uniform(0.05, 0.5)), ChiSquarePenalty(size)][seed % 5 % 3]
    return features, targets, risk, loss, rng.choice([0, 0, 0.001, 0.05]), rng.choice([0, 0, 0.01])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dense", [True, False], ids=["Hessian", "secants"])
@pytest.mark.parametrize("seed", range(1000, 1030))
def test_a_settled_objective_is_the_optimum_and_its_gap_is_a_bound(seed, dense, monkeypatch):
    features, targets, risk, loss, l1, l2 = problem(seed)
    monkeypatch.setattr(newton, "_DENSE", 400 * dense)
    result = rayopt.minimize(
        rayopt.RobustRisk(features, targets, risk, loss=loss),
        newton.Newton(eta=[len(targets)], l1=l1, l2=l2),
        steps=3000,
        shards=0,
        callback=lambda step: step.row["solved"] == 1,
    )
    optimum = by_cvxpy(features, targets, risk, loss, l1, l2)
    assert result.status == "callback"
    assert result.objective == pytest.approx(optimum, rel=1e-3, abs=1e-3)
    assert result.objective - result.history["gap"][-1] <= optimum + 1e-5 * max(optimum, 1)


@pytest.mark.filterwarnings("ignore:separable")
@pytest.mark.parametrize(
    ("table", "robust", "l1", "optimum"),
    [
        (load_breast_cancer, "chi2:10", None, 0),
        (load_breast_cancer, "cvar:0.05", None, 0),
        (load_wine, "chi2:10", 0.01, 0.319242),
        ({"u": [50, 90, 40, 10], "v": [52, 89, 39, 13], "target": list("baab")}, "chi2:1", None, 0),
        ({"x": range(1, 7), "target": list("aaaaab")}, "cvar:0.05", None, 0),
    ],
)
def test_it_does_not_settle_at_a_kink(table, robust, l1, optimum):
    table = table(as_frame=True).frame if callable(table) else table
    result = rayopt.fit(table, target="target", robust=robust, l1=l1, compare=False)
    assert (result.status, result.steps < 200) == ("settled", True)
    assert result.objective == pytest.approx(optimum, abs=2e-6)
    assert [finding.code for finding in result.findings] == ["separable"] * (not optimum)


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_with_an_l1_norm_is_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    root, weights = rng.normal(size=(8, 12)), np.append(np.full(11, 0.5), 0)
    hessian, gradient = root.T @ root + 1e-6 * np.eye(12), root.T @ rng.normal(size=8)
    x, y = rng.normal(size=12) * (rng.random(12) < 0.5), cp.Variable(12)
    model = gradient @ y + cp.quad_form(y - x, hessian) / 2 + weights @ cp.abs(y)
    cp.Problem(cp.Minimize(model)).solve(cp.CLARABEL)
    np.testing.assert_allclose(quadratic.minimum(hessian, gradient, x, weights), y.value, atol=1e-4)
