"""The default solver finds the zero of the mean gradient, and says "settled" only there."""

import numpy as np
import pytest
from support.closed_forms import Means

import rayopt

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")


def solve(gradient, x0, *, eta=1, objective=None, **options):
    oracle = rayopt.FunctionOracle(gradient, x0, eta=eta, objective=objective)
    return rayopt.minimize(oracle, shards=0, **options)


def codes(result):
    return {finding.code for finding in result.findings}


def rare(value, chance, noise):
    """Of E (x − draw)² / 2, whose minimum is value × chance."""

    def gradient(x, eta, size, rng):
        return x - np.mean(noise * rng.normal(size=size) + value * (rng.random(size) < chance))

    return gradient


def noisy(slope):
    return lambda x, eta, size, rng: slope(x) + 0.1 * rng.normal(size=1) / size**0.5


@pytest.mark.parametrize(
    ("value", "chance", "noise", "start", "options", "status"),
    [
        (5000, 0.001, 1, 0, {"max_work": 1e5}, "max_work"),
        (5000, 0.001, 1, 0, {}, "settled"),
        (500, 0.01, 0, 1, {}, "settled"),
        (500, 0.01, 0, 1, {"tolerance": 0.3}, "tolerance"),
        (200, 0.005, 0.3, 3, {"max_work": 2e5}, "max_work"),
    ],
)
def test_rare_samples_count_in_full(value, chance, noise, start, options, status):
    result = solve(rare(value, chance, noise), [start], **options)
    error = value * (chance / result.cost.samples) ** 0.5
    assert abs(result.x[0] - value * chance) < 5 * error < 0.8 * value * chance
    assert result.status == status
    assert "rare_samples" in codes(result)


@pytest.mark.parametrize("seed", range(200, 208))
def test_random_problems_are_solved_to_a_few_standard_errors(seed):
    problem = Means.random(seed)
    assert problem.error(problem.solve(max_work=2e5, seed=seed).x, 2e5) < 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slope", "start", "bounds", "best"),
    [
        (lambda x: 1 - 1 / x**2, 1500, (1e-12, 1e308), 1),
        (lambda x: np.exp(x) - 1, 50, None, 0),
        (lambda x: np.tanh(x - 3), 5000, None, 3),
        (lambda x: np.sign(x - 3), 50, None, 3),
    ],
    ids=["pole", "steep", "flat", "kink"],
)
def test_it_settles_at_the_minimum_from_afar(slope, start, bounds, best):
    result = solve(noisy(slope), [start], bounds=bounds)
    assert (result.status, result.x[0]) == ("settled", pytest.approx(best, abs=0.08))
    assert len(result.history["step"]) < 10_000


def test_it_never_ends_on_a_point_that_is_plainly_worse_than_the_start():
    result = solve(noisy(lambda x: x - 3), [0.0], objective=lambda x: (x[0] + 1) ** 2)
    assert (result.status, result.x[0], codes(result)) == ("stuck", 0, {"stuck"})


def test_a_run_with_rare_samples_resumes_to_the_same_bits(tmp_path):
    gradient = rare(500, 0.01, 0)
    whole = solve(gradient, [1.0], max_work=2e4)
    solve(gradient, [1.0], max_work=2e3, out=tmp_path / "run")
    resumed = solve(gradient, [1.0], max_work=2e4, out=tmp_path / "run", resume=True)
    assert resumed.x.tobytes() == whole.x.tobytes()


def test_eta_stays_below_the_levels_whose_noise_explodes():
    """Bias is 8/η. Noise doubles with every 6 of η, so that 12 to 40 give the least error."""

    def gradient(x, eta, size, rng):
        return x - 1 + 8 / eta + 0.1 * 2 ** (eta / 6) * rng.normal(size=5) / size**0.5

    result = solve(gradient, np.full(5, 9.0), eta=rayopt.Grid(8, 200), max_work=3e5)
    assert 12 <= np.median(result.history["eta"][-50:]) <= 62
    np.testing.assert_allclose(result.x, 1, atol=0.8)


def test_noise_that_grows_only_as_the_gradient_does_is_averaged_away():
    """As in a stable simulator, both grow with η while that is short beside its memory."""

    def gradient(x, eta, size, rng):
        seen = (1 - np.exp(-eta / 12)) ** 2
        return x - seen * (1 + 3 * rng.normal(size=5) / size**0.5)

    result = solve(gradient, np.full(5, 3.0), eta=rayopt.Grid(2, 128), max_work=1e6)
    np.testing.assert_allclose(result.x, 1, atol=0.2)
