import warnings

import numpy as np
import pytest
from support import GRID, quadratic

import rayopt

ETAS = [1, 2, 4, 8, 16, 32, 64]


def biased(h, x0=(20.0, 0.0, 0.0)):
    """The bias is h(η), and the noise a mean of η samples, so that levels differ by noise too."""

    def gradient(x, eta, size, rng):
        return (
            x
            + h(eta) * np.array([0.0, 0.6, 0.8])
            + rng.normal(size=(eta, 3)).mean(axis=0) / size**0.5
        )

    return rayopt.FunctionOracle(gradient, x0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "family", "rate"),
    [
        (lambda eta: 2 / eta, rayopt.PowerLaw, 1),
        (lambda eta: 2 / eta**0.5, rayopt.PowerLaw, 0.5),
        (lambda eta: 2 * 0.8**eta, rayopt.Exponential, -np.log(0.8)),
    ],
)
@pytest.mark.parametrize("seed", range(5))
def test_calibrate_recovers_the_family_and_the_rate(h, family, rate, seed):
    found = rayopt.calibrate(biased(h), etas=ETAS, batch_size=4096, seed=seed)
    assert type(found.model) is family
    assert found.model.rate == pytest.approx(rate, rel=0.15)
    assert (np.abs(found.bias - h(found.etas)) <= 4 * found.bias_error + 0.01).all()
    assert found.model(256) == pytest.approx(h(256), rel=0.4, abs=1e-6)
    assert (np.abs(found.variance - 3 / found.etas) <= 5 * found.variance_error).all()
    coupling = 3 / (2 * found.etas) / found.etas**2
    assert (np.abs(found.coupling - coupling) <= 5 * found.coupling_error)[:-1].all()


def test_noise_is_not_mistaken_for_bias():
    for seed in range(30):
        found = rayopt.calibrate(biased(lambda eta: 0), etas=ETAS, batch_size=32, seed=seed)
        assert str(found.model) == "no bias detectable"
        assert not found.bias.any()
        assert found.bias_error[0] > 0.05


def test_a_top_level_that_is_too_small_gets_a_warning_and_a_better_grid():
    with pytest.warns(UserWarning, match="top level is too small"):
        found = rayopt.calibrate(
            biased(lambda eta: 40 / eta, (1.0, 0, 0)), etas=ETAS, batch_size=4096
        )
    assert 500 < found.grid.stop < 1000


def test_calibration_feeds_option_two():
    with warnings.catch_warnings(action="ignore"):
        found = rayopt.calibrate(quadratic(), etas=GRID, batch_size=4096)
    solver = rayopt.ABVSG(
        step_size=0.2, batch_size=64, eta=GRID, beta=0.3, bias=found.model, q=found.q, tau=1e-3
    )
    result = rayopt.minimize(quadratic(), solver, steps=150, shards=0)
    assert result.cost.calibration == 0
    assert np.linalg.norm(result.x) < 0.1


def adaptive_solvers(**settings):
    settings = {
        "step_size": 0.1,
        "batch_size": 16,
        "eta": rayopt.Grid(1, 1024, growth=2),
    } | settings
    momentum = {"beta": 0.3, **settings}
    return [
        rayopt.ABSG(**settings),
        rayopt.ProxABSG(**settings),
        rayopt.ABVSG(**momentum),
        rayopt.ProxABVSG(**momentum),
    ]


def mean_of_tail(oracle, solver, steps, **options):
    seen = []
    result = rayopt.minimize(
        oracle, solver, steps=steps, shards=0, callback=lambda s: seen.append(s.x), **options
    )
    return np.mean(seen[-steps // 4 :], axis=0), result


each_adaptive_solver = pytest.mark.parametrize(
    "solver", adaptive_solvers(), ids=lambda s: type(s).__name__
)


@pytest.mark.slow
@each_adaptive_solver
@pytest.mark.parametrize(
    "x0", [(50.0, 0, 0), (0.0, -6, -8)], ids=["from afar", "from the biased optimum"]
)
def test_defaults_reach_the_true_optimum_when_the_biased_one_is_far(solver, x0):
    x, result = mean_of_tail(biased(lambda eta: 10 / eta, x0), solver, 200)
    assert np.linalg.norm(x) < 0.03
    assert result.history["eta"][0] < 64


@pytest.mark.slow
@each_adaptive_solver
def test_a_bias_that_appears_later_is_found(solver):
    def gradient(x, eta, size, rng):
        return x + 5 / eta * (x < 10) + 0.1 * rng.normal(size=1) / size**0.5

    x, result = mean_of_tail(rayopt.FunctionOracle(gradient, [100.0]), solver, 500)
    assert result.history["eta"][0] == 1
    assert abs(x[0]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    adaptive_solvers(step_size=lambda k: 1 / (k + 2), batch_size=8),
    ids=lambda s: type(s).__name__,
)
def test_a_bias_hidden_in_noise_does_not_stall_the_run(solver):
    # The levels are not coupled at all, and one batch's noise is twice the largest bias.
    def gradient(x, eta, size, rng):
        return (
            x
            + 1 / eta
            + 6 * np.random.default_rng([eta, rng.integers(2**62)]).normal(size=1) / size**0.5
        )

    x, _ = mean_of_tail(rayopt.FunctionOracle(gradient, [0.0]), solver, 800, blocks=4)
    assert abs(x[0]) < 0.25


def test_probes_keep_to_their_share_and_steps_to_one_round_trip():
    class Counting(rayopt.FunctionOracle):
        def gather(self, request, rounds):
            requests.append(len(request.queries))
            super().gather(request, rounds)

    requests, oracle = [], biased(lambda eta: 10 / eta)
    solver = adaptive_solvers(step_size=0.02)[0]
    pilot = rayopt.minimize(oracle, solver, steps=1, shards=0).cost.calibration
    cost = rayopt.minimize(Counting(oracle.gradient, oracle.x0), solver, steps=400, shards=0).cost
    assert 0.005 * cost.work < cost.calibration - pilot <= 0.05 * cost.work
    assert requests.count(1) < 1.1 * 400
    once = adaptive_solvers(bias=rayopt.MeasuredBias(share=0))[0]
    assert rayopt.minimize(oracle, once, steps=100, shards=0).cost.calibration == pilot


def test_the_level_falls_again_when_the_bias_does():
    def gradient(x, eta, size, rng):
        return 1 + 8 / eta * (x > 0)

    result = rayopt.minimize(
        rayopt.FunctionOracle(gradient, [1.0]), adaptive_solvers()[0], steps=300, shards=0
    )
    assert result.history["eta"][0] >= 4
    assert result.history["eta"][-1] == 1


@each_adaptive_solver
def test_a_level_whose_gradient_points_uphill_is_not_taken(solver):
    oracle = rayopt.FunctionOracle(lambda x, eta, *_: np.array([1 - 8 / eta]), [0.0])
    result = rayopt.minimize(oracle, solver, steps=30, shards=0)
    assert result.history["eta"].min() > 8
