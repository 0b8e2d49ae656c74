import cvxpy as cp
import numpy as np
import pytest

import rayopt
from rayopt.solvers.parts.bregman import ProximalStep
from rayopt.solvers.parts.metric_prox import MetricProx

# Coordinates 2 and 6 are free, so each term sees the other five.
FREE, COVERED = [2, -1], [0, 1, 3, 4, 5]
TERMS = {
    "l1": (rayopt.L1(0.7, free=FREE), lambda y: (0.7 * cp.norm1(y), [])),
    "l2": (rayopt.SquaredL2(0.7, free=FREE), lambda y: (0.35 * cp.sum_squares(y), [])),
    "net": (
        rayopt.ElasticNet(0.7, 2, free=FREE),
        lambda y: (0.7 * cp.norm1(y) + cp.sum_squares(y), []),
    ),
    "groups": (
        rayopt.GroupLasso(1.5, [[0, 1, 2], [3], [5, 4]], free=FREE),
        lambda y: (1.5 * (cp.norm(y[:2]) + cp.abs(y[2]) + cp.norm(y[3:])), []),
    ),
    "box": (
        rayopt.Box(-0.2, [1, 0, 1, 0, 1], free=FREE),
        lambda y: (0, [y >= -0.2, y <= [1, 0, 1, 0, 1]]),
    ),
    "ball": (rayopt.L2Ball(1.2, free=FREE), lambda y: (0, [cp.norm(y) <= 1.2])),
    "simplex": (rayopt.Simplex(2, free=FREE), lambda y: (0, [y >= 0, cp.sum(y) == 2])),
    "own": (
        rayopt.CustomProx(
            lambda v, step: np.maximum(v - step, 0), value=np.sum, separable=True, free=FREE
        ),
        lambda y: (cp.sum(y), [y >= 0]),
    ),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("diagonal", [False, True])
def test_each_step_matches_a_convex_solver(name, diagonal):
    regularizer, term = TERMS[name]
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, g, weights = (
            rng.normal(size=7),
            rng.normal(size=7),
            rng.uniform(1, 5, 7) if diagonal else np.ones(7),
        )
        geometry = rayopt.Diagonal(weights) if diagonal else None
        if diagonal and name in ("groups", "ball"):
            with pytest.raises(rayopt.SettingsError, match="no exact step"):
                ProximalStep(regularizer, geometry)
            return
        y = cp.Variable(7)
        value, constraints = term(y[COVERED])
        least = cp.Problem(
            cp.Minimize(g @ y + value + weights @ (y - x) ** 2 / 1.2), constraints
        ).solve(cp.CLARABEL)
        found = ProximalStep(regularizer, geometry).move(x, g, 0.6)
        np.testing.assert_allclose(found, y.value, atol=5e-4)
        assert g @ found + regularizer(found) + weights @ (found - x) ** 2 / 1.2 == pytest.approx(
            least, abs=1e-6
        )


def test_the_entropy_step_matches_a_convex_solver():
    x, g, y = np.array([0.2, 0.5, 0.3, -4.0]), np.array([1.0, -2.0, 0.5, 1.0]), cp.Variable(4)
    distance = cp.sum(cp.kl_div(y[:3], x[:3])) + cp.square(y[3] - x[3]) / 2
    cp.Problem(cp.Minimize(g @ y + distance / 0.7), [cp.sum(y[:3]) == 1]).solve()
    step = ProximalStep(rayopt.Simplex(free=[3]), rayopt.Entropy())
    np.testing.assert_allclose(step.move(x, g, 0.7), y.value, atol=1e-4)
    assert step.move(x, 1e6 * g, 1.0)[:3].min() > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"regularizer": rayopt.L1(1), "geometry": rayopt.Entropy()}, "only with Simplex"),
        ({"regularizer": rayopt.Simplex(), "geometry": rayopt.Entropy()}, "above 0"),
        (
            {"regularizer": rayopt.CustomProx(lambda v, t: v), "geometry": rayopt.Diagonal([1, 2])},
            "no exact step",
        ),
        ({"geometry": rayopt.Diagonal([1, 2, 3])}, "3 entries"),
        ({"regularizer": rayopt.L1(1, free=[5])}, "free"),
        ({"regularizer": rayopt.GroupLasso(1, [[0, 7]])}, "position 7"),
        ({"regularizer": rayopt.Box([0, 0, 0], 1)}, "bounds"),
        ({"regularizer": rayopt.CustomProx(lambda v, t: 0)}, "shape"),
    ],
)
def test_bad_pairings_are_refused_before_sampling(settings, message):
    oracle = rayopt.FunctionOracle(lambda *_: pytest.fail("sampled"), [0.0, 1.0])
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.minimize(
            oracle, rayopt.ProxABSG(step_size=1, batch_size=1, eta=[1], **settings), steps=1
        )


def test_overlapping_groups_are_refused():
    with pytest.raises(rayopt.SettingsError, match="overlap"):
        rayopt.GroupLasso(1, [[0, 1], [1, 2]])


def test_prox_absg_reaches_the_lasso_optimum_with_exact_zeros():
    from sklearn.linear_model import Lasso

    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 10))
    targets = rows[:, :3] @ [2, -1, 0.5] + 4 + 0.1 * rng.normal(size=200)
    known = Lasso(alpha=0.1, tol=1e-12).fit(rows, targets)
    design = np.column_stack([rows, np.ones(200)])

    def gradient(x, eta, size, rng):
        return (
            design.T @ (design @ x - targets) / 200
            + 1 / eta
            + 0.01 * rng.normal(size=11) / size**0.5
        )

    solver = rayopt.ProxABSG(
        step_size=0.3,
        batch_size=400,
        eta=rayopt.Grid(1, 10**4, growth=4),
        regularizer=rayopt.L1(0.1, free=[-1]),
    )
    x = rayopt.minimize(
        rayopt.FunctionOracle(gradient, np.zeros(11)), solver, steps=200, shards=0
    ).x
    np.testing.assert_allclose(x, [*known.coef_, known.intercept_], atol=2e-3)
    assert (x[3:10] == 0).all()


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("bounded", [False, True])
def test_the_default_solvers_step_is_exact_in_a_very_unequal_metric(name, bounded):
    regularizer, term = TERMS[name]
    low, high = np.array([0.1, -1, -1, -0.3, -np.inf, 0, -1]), np.array([1, 0.5, 0, 1, 0.9, 1, 1])
    prox = MetricProx(regularizer, rayopt.Box(low, high) if bounded else None)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x, g, steps = rng.normal(size=7), rng.normal(size=7), 10 ** rng.uniform(-2, 2, 7)
        y = cp.Variable(7)
        value, constraints = term(y[COVERED])
        constraints += [y >= np.maximum(low, -1e3), y <= high] * bounded
        cost = g @ y + value + (1 / steps) @ (y - x) ** 2 / 2
        least = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        found = prox(x, g, steps)
        reached = g @ found + prox.penalty(found) + (1 / steps) @ (found - x) ** 2 / 2
        assert reached == pytest.approx(least, rel=1e-6, abs=1e-6)
        np.testing.assert_allclose(found, y.value, atol=5e-3, rtol=1e-4)


def test_a_prox_that_takes_one_step_size_is_iterated_to_the_same_step():
    ball, rng = rayopt.L2Ball(1.2, free=FREE), np.random.default_rng(0)
    own = rayopt.CustomProx(rayopt.L2Ball(1.2).prox, free=FREE)
    arguments = rng.normal(size=7), rng.normal(size=7), rng.uniform(1, 10, 7)
    found, exact = (MetricProx(term, None)(*arguments) for term in (own, ball))
    np.testing.assert_allclose(found, exact, atol=1e-3)
