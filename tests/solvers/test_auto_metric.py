"""The default solver on unequal units, within bounds, and under heavy tails."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import rayopt

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")
UNITS = np.array([1e-2, 1, 1e2, 30])
MIXING = np.linalg.cholesky(0.5 + 0.5 * np.eye(4)).T * UNITS
BEST = np.array([2, -1, 0.5, 1]) / UNITS


def solve(gradient, x0, solver=None, *, eta=1, **options):
    return rayopt.minimize(
        rayopt.FunctionOracle(gradient, x0, eta=eta), solver, shards=0, **options
    )


def codes(result):
    return [finding.code for finding in result.findings]


def regression(x, eta, size, rng):
    """On correlated inputs in raw units. Its loss is ‖MIXING (x − BEST)‖² / 2."""
    rows = rng.normal(size=(size, 4)) @ MIXING
    return (rows @ (x - BEST) + 0.1 * rng.normal(size=size)) @ rows / size


def test_units_that_differ_by_ten_thousand_need_no_setting():
    result = solve(regression, np.zeros(4), max_work=2e4)
    np.testing.assert_allclose(result.x, BEST, rtol=0.03)
    assert result.findings == []


def test_eta_does_not_follow_the_units():
    """Only the second coordinate has a bias, and only the first has a large gradient."""

    def etas(units):
        def gradient(x, eta, size, rng):
            return units * (units * x - 1 + [0, 3 / eta] + rng.normal(size=2) / size**0.5)

        return solve(gradient, np.zeros(2), eta=rayopt.Grid(1, 4096), steps=150).history["eta"]

    assert 1 / 3 < etas(np.array([100, 0.01]))[-1] / etas(np.ones(2))[-1] < 3


def test_rare_features_are_learnt_as_well_as_common_ones():
    chances = np.geomspace(0.5, 0.001, 40)

    def gradient(x, eta, size, rng):
        rows = rng.random((size, 40)) < chances
        return (rows @ (x - 1) + 0.1 * rng.normal(size=size)) @ rows / size

    np.testing.assert_allclose(solve(gradient, np.zeros(40), max_work=5e4).x, 1, atol=0.12)


def test_rare_classes_do_not_make_a_softmax_run_away():
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, 101)
    centres, chances = 0.5 * rng.normal(size=(100, 10)), chances / chances.sum()

    def draw(x, size, rng):
        labels = rng.choice(100, size, p=chances)
        rows = np.c_[centres[labels] + rng.normal(size=(size, 10)), np.ones(size)]
        logs = torch.log_softmax(torch.tensor(rows @ x.reshape(11, 100)), 1).numpy()
        return rows, logs, np.eye(100)[labels]

    def gradient(x, eta, size, rng):
        rows, logs, wanted = draw(x, size, rng)
        return (rows.T @ (np.exp(logs) - wanted)).ravel() / size

    def loss(x):
        _, logs, wanted = draw(x, 5000, np.random.default_rng(1))
        return -np.sum(logs * wanted) / 5000

    best = np.c_[centres, np.log(chances) - (centres**2).sum(axis=1) / 2].T.ravel()
    result = solve(gradient, 0 * best, max_work=3e4)
    assert loss(result.x) - loss(best) < 0.2 * (loss(0 * best) - loss(best))


@pytest.mark.slow
def test_a_torch_network_on_raw_inputs_learns():
    units = torch.tensor([0.01, 1.0, 5.0])

    def loss(module, eta, size, generator):
        z = torch.randn(size, 3, generator=generator)
        return ((module(z * units)[:, 0] - z[:, 0] - z[:, 1].tanh()) ** 2).mean()

    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)
    oracle = rayopt.TorchOracle(torch.nn.Sequential(*layers), loss, eta=1)
    trained = oracle.module(rayopt.minimize(oracle, steps=400, shards=0).x)
    assert loss(trained, 1, 2000, torch.Generator().manual_seed(1)) < 0.1


def test_noise_is_averaged_away_far_from_the_start():
    def gradient(x, eta, size, rng):
        return x - 1e4 + rng.normal(size=10) / size**0.5

    np.testing.assert_allclose(solve(gradient, np.zeros(10), max_work=1e5).x, 1e4, 0, atol=0.04)


def test_bounds_give_the_bounded_least_squares_and_are_never_crossed():
    low, high = np.array([0, -0.5, -np.inf, 0]), np.array([150, 0, np.inf, 1])

    def gradient(x, *rest):
        assert np.all((low <= x) & (x <= high))
        return regression(x, *rest)

    result = solve(gradient, np.full(4, -3.0), bounds=([0, -0.5, None, 0], high), max_work=4e4)
    exact = lsq_linear(MIXING, MIXING @ BEST, (low, high)).x
    np.testing.assert_allclose(result.x * UNITS, exact * UNITS, atol=0.04)
    assert result.x[:2] == pytest.approx([150, -0.5], rel=1e-3)


@pytest.mark.parametrize(
    ("regularizer", "bounds"),
    [
        (rayopt.L1(0.3), (None, 0.01)),
        (rayopt.GroupLasso(0.3, [[0, 2], [1, 3]]), None),
        (rayopt.L2Ball(0.5), None),
        (rayopt.CustomProx(rayopt.L2Ball(0.5).prox), None),
    ],
)
def test_a_regulariser_on_unequal_units_meets_a_convex_solver(regularizer, bounds):
    import cvxpy as cp

    y = cp.Variable(4)
    loss = cp.sum_squares(MIXING @ (y - BEST)) / 2
    penalty, constraints = {
        rayopt.L1: (0.3 * cp.norm1(y), [y <= 0.01]),
        rayopt.GroupLasso: (0.3 * (cp.norm(y[[0, 2]]) + cp.norm(y[[1, 3]])), []),
    }.get(type(regularizer), (0, [cp.norm(y) <= 0.5]))
    least = cp.Problem(cp.Minimize(loss + penalty), constraints).solve(cp.CLARABEL)
    solver = rayopt.Auto(regularizer=regularizer)
    y.value = solve(regression, np.zeros(4), solver, bounds=bounds, max_work=2e4).x
    # A prox that knows no metric is only approached.
    assert (loss + penalty).value < least + (
        0.05 if type(regularizer) is rayopt.CustomProx else 0.02
    )
    assert all(constraint.value() for constraint in constraints)


@pytest.mark.parametrize(
    ("solver", "bounds", "message"),
    [
        (None, [(0, 1)] * 4, r"must be \(low, high\)"),
        (None, [(0, 1), (0, 1)], "look like pairs"),
        (None, (1, 0), "low <= high"),
        (None, (np.nan, 0), "low <= high"),
        (None, ([0, 0, 0], 1), "3 entries, but x has 4"),
        (rayopt.BSGD(step_size=1, batch_size=1, eta=1), (0, 1), "for the default solver"),
        (rayopt.Auto(bounds=(0, 1)), (0, 1), "leave one out"),
        (rayopt.Auto(regularizer=rayopt.Simplex()), (0, 0.1), "no point meets both"),
        (rayopt.Auto(regularizer=rayopt.Box(2, 3)), (0, 1), "no point meets both"),
        (rayopt.Auto(regularizer=rayopt.CustomProx(max)), (0, 1), "separable"),
    ],
)
def test_bad_bounds_are_refused(solver, bounds, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        solve(regression, np.zeros(4), solver, bounds=bounds, steps=1)


def noisy(draw):
    return lambda x, eta, size, rng: x - 1 + draw(rng, (size, 3)).mean(axis=0)


@pytest.mark.parametrize("aggregate", [None, rayopt.MedianOfMeans()])
def test_noise_of_infinite_variance_converges(aggregate):
    gradient = noisy(lambda rng, shape: rng.standard_t(1.1, shape))
    result = solve(gradient, [9.0] * 3, aggregate=aggregate, max_work=1e5)
    np.testing.assert_allclose(result.x, 1, atol=0.3)
    assert codes(result) == ([] if aggregate else ["heavy_tails"])


@pytest.mark.slow
def test_heavy_tails_are_noticed_in_the_two_blocks_of_a_torch_oracle():
    def loss(module, eta, size, generator):
        inputs = torch.randn(size, 3, generator=generator)
        noise = torch.empty(size).cauchy_(generator=generator)
        return ((module(inputs)[:, 0] - inputs.sum(dim=1) - noise) ** 2).mean()

    oracle = rayopt.TorchOracle(torch.nn.Linear(3, 1, bias=False), loss, eta=1)
    result = rayopt.minimize(oracle, x0=np.zeros(3), max_work=3e4, shards=0)
    np.testing.assert_allclose(result.x, 1, atol=0.5)
    assert codes(result) == ["heavy_tails"]


def test_light_tails_keep_the_plain_mean():
    seen = []

    def gradient(x, eta, size, rng):
        seen.append(x - 1 + rng.exponential(size=(size, 3)).mean(axis=0) - 1)
        return seen[-1]

    def callback(step):
        blocks = min(int(step.row["batch_size"]), 16)
        if step.index:  # the first has the checks of the function too
            np.testing.assert_allclose(step.report.sample.gradient, np.mean(seen[:blocks], axis=0))
        seen.clear()

    assert solve(gradient, [9.0] * 3, steps=200, callback=callback).findings == []


def test_dear_samples_are_cut_for_many_shards():
    def blocks(price):
        sizes = []

        def gradient(x, eta, size, rng):
            sizes.append(size)
            return x + rng.normal(size=2) / size**0.5

        oracle = rayopt.FunctionOracle(gradient, [1.0, 1.0], eta=1, work=lambda eta: price)
        batch = rayopt.minimize(oracle, steps=260, shards=0).history["batch_size"][-1]
        return batch / sizes[-1]

    assert (blocks(1), blocks(10**4) >= 64) == (16, True)
