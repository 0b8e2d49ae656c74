import cvxpy as cp
import numpy as np
import pytest
import torch
from support import assert_same, quadratic
from support.tables import cancer, data, optimum

import rayopt
from rayopt import LBFGS, ChiSquare, ChiSquarePenalty, CVaR
from rayopt.dro.solvers.secants import Secants


def minimize(oracle, steps, *, x0=None, **settings):
    solver = LBFGS(**{"eta": [oracle.row_count]} | settings)
    return rayopt.minimize(oracle, solver, x0=x0, steps=steps, shards=0)


@pytest.mark.parametrize("pairs", [0, 3, 9])
def test_the_model_is_that_of_the_dense_bfgs_formula(pairs):
    rng, secants = np.random.default_rng(pairs), Secants.empty(5, 0.5)
    for _ in range(pairs):
        step = rng.normal(size=5)
        secants = secants.extended(step, step * rng.uniform(0.5, 3, size=5), memory=7)
    assert len(secants.steps) == min(pairs, 7)
    matrix = np.eye(5) / secants.scale
    for step, change in zip(secants.steps, secants.changes, strict=True):
        image = matrix @ step
        matrix += np.outer(change, change) / (change @ step) - np.outer(image, image) / (
            image @ step
        )
    x, gradient = rng.normal(size=(2, 5))
    np.testing.assert_allclose(
        secants.minimum(x, gradient, None), x - np.linalg.solve(matrix, gradient)
    )
    y = cp.Variable(5)
    cp.Problem(cp.Minimize(gradient @ y + cp.quad_form(y - x, matrix) / 2 + cp.norm1(y))).solve()
    found = secants.minimum(x, gradient, rayopt.L1(1))
    assert np.linalg.norm(found - y.value) <= 0.03 * np.linalg.norm(x - y.value)


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", [ChiSquare(1), CVaR(0.2), ChiSquarePenalty(0.5)], ids=str)
def test_it_reaches_the_convex_optimum_with_exact_zeros(uncertainty):
    oracle = cancer(uncertainty)
    lasso = rayopt.L1(0.01, free=oracle.intercepts)
    result = minimize(oracle, 100, eta=[40, 150, 569], regularizer=lasso)
    assert result.objective == pytest.approx(optimum(oracle), rel=2e-4)
    assert np.count_nonzero(result.x) <= 20


def test_it_leaves_the_constant_model_where_the_gradient_points_uphill():
    rng = np.random.default_rng(0)
    signal, shared = rng.normal(size=2000), 10 * rng.normal(size=2000)
    oracle = rayopt.RobustRisk(np.column_stack([signal + shared, shared]), signal > 0, CVaR(0.2))
    result = minimize(oracle, 40)
    assert result.history["step_size"][0] == 0
    assert result.objective < 0.1


@pytest.mark.slow
def test_a_growing_sample_takes_less_work_than_all_rows():
    oracle = rayopt.RobustRisk(*data(64_000, classes=3), ChiSquare(0.1), loss="softmax")
    goal, work = 1.001 * minimize(oracle, 30).objective, []
    for eta in (rayopt.Grid(250, 64_000, growth=4), [64_000]):
        result = rayopt.minimize(
            oracle,
            LBFGS(eta=eta),
            steps=50,
            shards=0,
            callback=lambda s: oracle.objective(s.x) < goal,
        )
        assert result.status == "callback"
        assert (np.diff(result.history["eta"]) >= 0).all()
        assert result.cost.eta_batch == result.history["eta"].sum() < result.cost.work
        work.append(result.cost.work)
    assert work[0] < work[1] / 3


def test_the_reported_bias_is_the_size_of_the_samples_error():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(20_000, 100)), 1 + rng.normal(size=20_000)
    oracle = rayopt.RobustRisk(features, targets + 3 * features[:, 0], CVaR(1), loss="squared")
    result = minimize(oracle, 1, eta=[500, 2000, 20_000])
    # A row's gradient at the start has the variance 10 in each of the 100 coordinates.
    assert result.history["bias"][0] == pytest.approx((1000 * (1 / 2000 - 1 / 20_000)) ** 0.5, 0.2)


@pytest.mark.parametrize("step_size", [1e-9, 1e9, 1e200])
@pytest.mark.parametrize("regularizer", [None, rayopt.L1(1e-9)])
def test_the_first_step_size_hardly_matters(step_size, regularizer):
    features, targets = data(200)
    oracle = rayopt.RobustRisk(features, targets, CVaR(1), loss="squared")
    exact = np.linalg.lstsq(np.column_stack([features, np.ones(200)]), targets)[0]
    result = minimize(oracle, 80, step_size=step_size, regularizer=regularizer)
    np.testing.assert_allclose(result.x, exact, atol=1e-5)


def test_a_constraint_holds_from_a_start_outside_it():
    features, targets = data(200)
    oracle = rayopt.RobustRisk(features, targets, CVaR(1), loss="squared")
    y = cp.Variable(4)
    errors = features @ y[:3] + y[3] - targets
    cp.Problem(cp.Minimize(cp.sum_squares(errors)), [cp.abs(y) <= 0.1]).solve()
    result = minimize(oracle, 20, x0=np.ones(4), regularizer=rayopt.Box(-0.1, 0.1))
    np.testing.assert_allclose(result.x, y.value, atol=1e-5)


def test_a_torch_network_learns_what_no_linear_model_can():
    features = np.random.default_rng(0).normal(size=(2000, 2))
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    loss = torch.nn.CrossEntropyLoss(reduction="none")
    oracle = rayopt.RobustRisk(
        features, features.prod(axis=1) > 0, ChiSquare(0.1), model=network, loss=loss
    )
    assert minimize(oracle, 60, eta=[100, 400, 2000]).objective < 0.2


def test_a_resume_at_any_step_gives_the_same_bits(tmp_path):
    oracle = rayopt.RobustRisk(*data(3000), ChiSquare(0.3))
    solver = LBFGS(eta=[50, 200, 800, 3000], regularizer=rayopt.L1(0.01))
    for steps in range(13):
        result = rayopt.minimize(oracle, solver, steps=steps, shards=0, out=tmp_path, resume=True)
    assert len(set(result.history["eta"])) > 1
    assert_same(result, rayopt.minimize(oracle, solver, steps=12, shards=0))


@pytest.mark.slow
def test_it_can_be_compared_and_reported(tmp_path):
    oracle = rayopt.RobustRisk(*data(500), ChiSquare(0.3))
    solvers = {
        "ours": LBFGS(eta=[50, 150, 500]),
        "plain": rayopt.BSGD(step_size=0.01, batch_size=1, eta=500),
    }
    comparison = rayopt.compare(oracle, solvers, max_work=10_000, seeds=2, shards=0, out=tmp_path)
    ours, plain = comparison.table()
    assert ours["objective"] < plain["objective"]
    assert "ours" in rayopt.report(tmp_path).read_text()


def test_bad_settings_are_named():
    oracle = rayopt.RobustRisk(*data(10), CVaR(0.5), loss="squared")
    for settings, message in [
        ({"eta": [5, 11]}, "above the 10 rows"),
        ({"eta": [2.5]}, "eta must be a whole number"),
        ({"memory": 0}, "memory"),
        ({"step_size": rayopt.AutoStep()}, "step_size"),
        ({"batch_size": 4}, "batch_size must be 1"),
        ({"regularizer": 0.1}, "regularizer"),
    ]:
        with pytest.raises(rayopt.SettingsError, match=message):
            minimize(oracle, 1, **settings)
    with pytest.raises(rayopt.SettingsError, match="RobustRisk only"):
        rayopt.minimize(quadratic(), LBFGS(eta=[1]), steps=1)
    with pytest.raises(rayopt.NonFiniteError, match="step 0: eta=10: a row's loss"):
        minimize(oracle, 1, x0=np.full(4, 1e200))
