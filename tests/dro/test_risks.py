import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same
from support.tables import cancer, data, optimum, program

import rayopt
from rayopt import ChiSquare, ChiSquarePenalty, CVaR
from rayopt.core.oracle import Query, Request
from rayopt.dro.rows import CHUNK, Fetcher, draw_rows

SETS = [
    CVaR(0.2),
    CVaR(1),
    CVaR(1e-3),
    ChiSquare(0),
    ChiSquare(0.05),
    ChiSquare(1),
    ChiSquare(500),
    ChiSquarePenalty(0.3),
]


@pytest.mark.parametrize(
    ("losses", "uncertainty", "value"),
    [
        ([0, 1, 2, 3, 4], CVaR(0.25), 3.8),
        (range(1, 51), CVaR(0.01), 50),
        ([1, 2, 3, 10], ChiSquare(1), 8.979112),
        ([-4, -3, -2, -1], ChiSquare(0.1), -2),
        *(([0, 0, 0, 0], uncertainty, 0) for uncertainty in SETS),
    ],
)
def test_known_values(losses, uncertainty, value):
    assert uncertainty.value(list(losses)) == pytest.approx(value, abs=1e-6)
    assert uncertainty.weights(list(losses)).sum() == pytest.approx(1)


@pytest.mark.parametrize("uncertainty", SETS)
@pytest.mark.parametrize("losses", [[1, 2, np.nan, 4], [np.inf], [], [[1, 2]]])
def test_bad_losses_are_an_error(uncertainty, losses):
    with pytest.raises(rayopt.SettingsError, match="losses"):
        uncertainty.weights(losses)


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", SETS, ids=str)
def test_weights_and_projections_match_a_convex_solver(uncertainty):
    for seed, count in enumerate([1, 2, 3, 7, 20, 50, 50, 200]):
        losses = np.random.default_rng(seed).normal(size=count).round(9 if seed % 2 else 0)
        q, penalty, constraints = program(uncertainty, count)
        most = cp.Problem(cp.Maximize(losses @ q - penalty), constraints).solve(cp.CLARABEL)
        assert uncertainty.value(losses) == pytest.approx(most, abs=1e-6)
        if seed % 2:  # with no ties the weights are unique
            np.testing.assert_allclose(uncertainty.weights(losses), q.value, atol=2e-4)
        point = (1 + losses) / count
        cp.Problem(cp.Minimize(cp.sum_squares(q - point) / 2 + 0.01 * penalty), constraints).solve(
            cp.CLARABEL
        )
        np.testing.assert_allclose(uncertainty.project(point, 0.01), q.value, atol=2e-4)


@given(
    uncertainty=st.sampled_from(SETS),
    losses=st.lists(
        st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([0.0, 1.0]),
        min_size=1,
        max_size=30,
    ),
)
def test_any_finite_losses_give_feasible_weights_in_their_order(uncertainty, losses):
    losses = np.sort(losses)
    q = uncertainty.weights(losses)
    assert q.min() >= 0
    assert q.sum() == pytest.approx(1)
    assert (np.diff(q) >= -1e-12).all()
    assert not np.diff(q)[losses[1:] == losses[:-1]].any()
    if isinstance(uncertainty, ChiSquare):
        assert np.mean((len(q) * q - 1) ** 2) / 2 <= uncertainty.rho + 1e-9


@pytest.mark.parametrize("uncertainty", [CVaR(0.3), ChiSquare(1)])
@pytest.mark.parametrize(("scale", "shift"), [(1e300, 0), (1e-300, 0), (1, 1e12)])
def test_weights_ignore_scale_and_shift(uncertainty, scale, shift):
    losses = np.array([1.0, 2, 3, 10, -7, 3])
    np.testing.assert_allclose(
        uncertainty.weights(losses * scale + shift), uncertainty.weights(losses), atol=1e-12
    )


@pytest.mark.parametrize("total", [10, 50_000])
def test_rows_are_distinct_nested_and_uniform(total):
    whole = draw_rows(np.random.default_rng(0), total, total)
    assert sorted(whole) == list(range(total))
    for count in (1, total // 7, total // 2):
        np.testing.assert_array_equal(
            draw_rows(np.random.default_rng(0), total, count), whole[:count]
        )
    tenths = [
        draw_rows(np.random.default_rng(seed), total, min(total, 600))[-1] * 10 // total
        for seed in range(1000)
    ]
    assert np.bincount(tenths).min() > 65


def test_fetched_rows_are_the_tables_whatever_was_kept():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(5 * CHUNK, 2)), np.arange(5 * CHUNK)
    fetch = Fetcher(features, targets, 2 * CHUNK)
    one, other = rng.permutation(5 * CHUNK)[: 2 * CHUNK].reshape(2, -1)
    for start, rows in [(0, one[:9]), (0, one), (0, one), (CHUNK, one), (0, other), (0, range(7))]:
        for found, whole in zip(fetch(start, rows), (features, targets), strict=True):
            np.testing.assert_array_equal(found, whole[rows])


LOSSES = {
    "logistic": lambda out, y: torch.nn.functional.binary_cross_entropy_with_logits(
        out[:, 0], y.double(), reduction="none"
    ),
    "softmax": torch.nn.CrossEntropyLoss(reduction="none"),
    "squared": lambda out, y: (out[:, 0] - y) ** 2 / 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("rows", [300, 20_000])
def test_all_rows_give_the_exact_gradient_and_torch_agrees_with_the_fast_path(loss, rows):
    outputs = 3 if loss == "softmax" else 1
    features, targets = data(rows, max(outputs, 2))
    fast = rayopt.RobustRisk(features, targets, ChiSquare(1), loss=loss)
    slow = rayopt.RobustRisk(
        features,
        targets,
        ChiSquare(1),
        model=torch.nn.Linear(3, outputs).double(),
        loss=LOSSES[loss],
    )
    x = np.random.default_rng(1).normal(size=fast.x0.size)
    order = np.append(
        np.arange(3 * outputs).reshape(3, outputs).T, np.arange(3 * outputs, 4 * outputs)
    )
    found = []
    for oracle, point in [(fast, x), (slow, x[order])]:
        with rayopt.Sampler(oracle, shards=0) as sampler:
            estimate = sampler.batch(2).estimate(
                [Query(point, 50), Query(point, rows), Query(point / 2, 9)]
            )
            assert sampler.cost.work == 2 * (rows + 9)
        found.append(np.array([estimate.gradient(j) for j in range(3)]))
    np.testing.assert_allclose(found[0][:, order], found[1], atol=1e-10)
    differences = [
        (fast.objective(x + h) - fast.objective(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(found[0][1], differences, atol=1e-6)


def test_a_split_sample_is_the_unsplit_one(monkeypatch):
    oracle, found = rayopt.RobustRisk(*data(30_000), CVaR(0.2)), []
    for threshold in (1, 10**9):
        monkeypatch.setattr("rayopt.dro.risks.SPLIT_ROWS", threshold)
        with rayopt.Sampler(oracle, shards=0) as sampler:
            found.append(sampler.gradient(np.ones(4), eta=9000, batch_size=3, seed=0))
    np.testing.assert_allclose(*found, atol=1e-13)


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize(
    "solver",
    [
        rayopt.ProxABVSG(
            step_size=0.1, batch_size=1, eta=[20_000, 40_000], beta=0.5, regularizer=rayopt.L1(0.01)
        ),
        rayopt.PrimalDual(step_size=0.1, dual_step_size=1e-6, eta=20_000),
        rayopt.LBFGS(eta=[2000, 9000, 40_000], regularizer=rayopt.L1(0.01)),
    ],
    ids=["ProxABVSG", "PrimalDual", "LBFGS"],
)
def test_a_large_sample_splits_over_shards_that_share_the_data(solver):
    # Defined here it travels by value, which spares the shards this module's imports.
    class Inspected(rayopt.RobustRisk):
        def chunk_losses(self, *arguments):
            import ray

            if ray.is_initialized() and ray.get_runtime_context().get_actor_id():
                assert not self.features.flags.writeable, "the shard has a copy of the data"
            return super().chunk_losses(*arguments)

    oracle = Inspected(*data(40_000), ChiSquare(1))
    here, there = (rayopt.minimize(oracle, solver, steps=4, shards=n) for n in (0, 2))
    assert_same(here, there)
    assert len(there.cost.by_shard) == 2


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", [ChiSquare(1), CVaR(0.2), ChiSquarePenalty(0.5)], ids=str)
@pytest.mark.parametrize("name", ["ProxABSG", "DualSGD", "PrimalDual"])
def test_methods_and_baselines_reach_the_convex_optimum(uncertainty, name):
    oracle = cancer(uncertainty)
    settings = {
        "ProxABSG": {"step_size": rayopt.AutoStep(), "batch_size": 1, "eta": rayopt.Grid(16, 569)},
        "DualSGD": {"step_size": 0.3, "dual_step_size": 0.01, "eta": 500},
        "PrimalDual": {"step_size": 0.3, "dual_step_size": 2e-4, "eta": 500},
    }
    solver = getattr(rayopt, name)(
        regularizer=rayopt.L1(0.01, free=oracle.intercepts), **settings[name]
    )
    result = rayopt.minimize(oracle, solver, steps=1500, shards=0)
    assert 1 - 1e-6 <= result.objective / optimum(oracle) <= 1.02
    assert result.cost.eta_batch <= result.cost.work


@pytest.mark.parametrize(
    ("features", "targets", "message"),
    [
        ([[1.0], [np.nan]], [0, 1], "features holds NaN or infinity, first in row 1"),
        ([[1.0], [2.0]], [0], "2 rows"),
        ([[1.0], [2.0]], [-1, 1], "targets 0 and 1"),
        ([["a"]], [0], "numbers"),
    ],
)
def test_bad_data_is_named(features, targets, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.RobustRisk(features, targets, CVaR(0.5))


def test_a_level_above_the_row_count_is_refused():
    with pytest.raises(rayopt.SettingsError, match="eta=11 is above the 10 rows"):
        rayopt.minimize(
            rayopt.RobustRisk(*data(10), CVaR(0.5)),
            rayopt.ABSG(step_size=1, batch_size=1, eta=[1, 11]),
            steps=1,
        )


@pytest.mark.parametrize("split", [False, True])
def test_an_antithetic_level_is_the_mean_over_the_halves_of_the_sample(split, monkeypatch):
    monkeypatch.setattr("rayopt.dro.risks.SPLIT_ROWS", 1 if split else 10**6)
    features, targets = data(8)
    oracle, x = rayopt.RobustRisk(features, targets, ChiSquare(1)), np.arange(4.0) / 4
    with rayopt.Sampler(oracle, shards=0) as sampler:
        estimate = sampler.batch(1).estimate([Query(x, 4), Query(x, 8)], antithetic=True)
    rows, halves = draw_rows(Request((), 1, 0, 0).rng(0), 8, 8), []
    for half in (rows[:4], rows[4:]):
        part = rayopt.RobustRisk(features[half], targets[half], ChiSquare(1))
        with rayopt.Sampler(part, shards=0) as sampler:
            halves.append(sampler.gradient(x, eta=4, batch_size=1))
    np.testing.assert_allclose(estimate.gradient(0), np.mean(halves, axis=0))
