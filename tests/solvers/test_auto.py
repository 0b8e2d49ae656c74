"""`minimize` with no solver, and what it says about people's own oracles."""

import io
import re
import sys

import numpy as np
import pytest
from support import quadratic

import rayopt

GRID = rayopt.Grid(1, 256)
pytestmark = pytest.mark.filterwarnings("ignore::rayopt.FindingWarning")


def solve(gradient, x0, solver=None, *, eta=GRID, work=None, **options):
    oracle = rayopt.FunctionOracle(gradient, x0, eta=eta, work=work)
    return rayopt.minimize(oracle, solver, shards=0, **options)


def codes(result):
    return [finding.code for finding in result.findings]


def noise(rng, size, count=3):
    return rng.normal(size=count) / size**0.5


def shifted(x, eta, size, rng):
    return x - 1 + 1 / eta + noise(rng, size, x.size)


@pytest.mark.slow
@pytest.mark.parametrize(("gradient", "length"), [(1, 1), (1e12, 1), (1e-12, 1e5), (1, 1e-6)])
def test_any_scale_is_solved(gradient, length):
    result = solve(lambda x, *rest: gradient * shifted(x / length, *rest), [0.0] * 3, max_work=5e5)
    np.testing.assert_allclose(result.x / length, 1, atol=0.12)


@pytest.mark.slow
def test_the_step_is_stable_where_samples_have_their_own_curvature():
    def gradient(x, eta, size, rng):
        rows = rng.normal(size=(size, 200))
        return (rows @ (x - 1) + 0.1 * rng.normal(size=size)) @ rows / size + 0.1 / eta

    np.testing.assert_allclose(solve(gradient, np.zeros(200), max_work=2e5).x, 1, atol=0.05)


def test_a_gradient_of_signs_finds_the_median():
    def gradient(x, eta, size, rng):
        return np.sign(x - 5 + 1 / eta - rng.normal(size=(size, 10))).mean(axis=0)

    np.testing.assert_allclose(solve(gradient, np.zeros(10)).x, 5, atol=0.08)


def test_heavy_tails_under_the_median():
    def gradient(x, eta, size, rng):
        return x - 1 + 1 / eta + rng.standard_t(1.5, size=(size, 3)).mean(axis=0)

    result = solve(gradient, [9.0] * 3, aggregate=rayopt.MedianOfMeans(), max_work=1e6)
    np.testing.assert_allclose(result.x, 1, atol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regularizer", "centre", "best"),
    [(rayopt.L1(1), [3, 0.2, -0.5], [2, 0, 0]), (rayopt.Simplex(), [0.8, 0.6, -1], [0.6, 0.4, 0])],
)
def test_regularisers_give_their_closed_forms_with_exact_zeros(regularizer, centre, best):
    solver = rayopt.Auto(regularizer=regularizer)
    x = solve(lambda x, *rest: shifted(x + 1 - centre, *rest), [1.0] * 3, solver).x
    np.testing.assert_allclose(x, best, atol=0.05)
    assert x[2] == 0


@pytest.mark.slow
def test_noise_is_not_taken_for_bias_where_levels_share_no_samples():
    def gradient(x, eta, size, rng):
        return x + noise(np.random.default_rng([eta, rng.integers(2**62)]), size, 10)

    for solver in (None, rayopt.ABSG(step_size=0.1, batch_size=8, eta=GRID)):
        assert solve(gradient, np.ones(10), solver, steps=300).history["eta"].max() < 100


def test_eta_goes_higher_where_it_costs_nothing():
    free, cost_rate = (
        solve(shifted, [0.0] * 10, work=work, steps=200).history["eta"][-1]
        for work in (lambda eta: 1, lambda eta: eta**2)
    )
    assert free > 1.4 * cost_rate


def test_with_no_budget_it_stops_and_says_what_limits_it(tmp_path):
    noisy = solve(lambda x, eta, size, rng: x + noise(rng, size), [5.0] * 3, out=tmp_path)
    assert (noisy.status, noisy.findings) == ("settled", [])
    assert "noise limits it" in repr(rayopt.load_result(tmp_path))
    np.testing.assert_allclose(noisy.x, 0, atol=0.04)
    capped = solve(shifted, [5.0] * 3, eta=rayopt.Grid(1, 4))
    assert (capped.status, codes(capped)) == ("settled", ["grid_too_low"])
    assert "top of the grid" in capped.limit
    assert repr(capped).count("\n") < 6


def test_a_step_out_of_the_domain_is_taken_back():
    with np.errstate(invalid="ignore"):
        result = solve(lambda x, eta, size, rng: np.log(x) + 3, [5.0])
    assert (result.x[0], codes(result)) == (pytest.approx(np.exp(-3)), ["retreated"])
    with pytest.raises(rayopt.NonFiniteError, match="step 1: block"):
        solve(lambda x, eta, size, rng: x if x[0] == 5 else x * np.nan, [5.0])


def test_the_papers_rule_does_not_stop_on_a_low_level():
    def gradient(x, eta, size, rng):
        return (np.exp(x + 2 * rng.normal(size=(eta, size, 3)).mean(axis=0)) - 1).mean(axis=0)

    solver = rayopt.ABSG(step_size=0.2, batch_size=256, eta=rayopt.Grid(2, 512))
    np.testing.assert_allclose(solve(gradient, [-3.0] * 3, solver, steps=150).x, 0, atol=0.03)


@pytest.mark.parametrize("steps", [4, 60])
def test_a_step_that_is_too_large_is_called_divergence(steps):
    solver = rayopt.ABSG(step_size=10, batch_size=16, eta=GRID)
    with pytest.warns(rayopt.FindingWarning, match="diverged") as warned:
        result = rayopt.minimize(quadratic(), solver, steps=steps, shards=0)
    assert (codes(result), len(warned)) == (["diverged"], 1)


@pytest.mark.parametrize("solver", [None, rayopt.ABSG(step_size=0.3, batch_size=16, eta=GRID)])
def test_eta_climbs_out_of_a_zero_gradient_or_the_run_says_that_it_cannot(solver):
    def gradient(x, eta, size, rng):
        return (x - 2 + 0.1 * noise(rng, size, 1)) * (eta > 100)

    assert solve(gradient, [0.0], solver, steps=60).x == pytest.approx([2], abs=0.1)
    stuck = solve(lambda x, *_: 0 * x, [0.0], solver, steps=5)
    assert (codes(stuck), stuck.history["eta"][-1]) == (["zero_gradient"], 256)


@pytest.mark.parametrize("solver", [None, rayopt.ABSG(step_size=0.5, batch_size=4, eta=GRID)])
def test_a_bias_that_shows_only_near_the_top_is_found_before_the_tolerance_is_met(solver):
    result = solve(lambda x, eta, *_: x - 1 - (eta > 100), [0.0], solver, tolerance=1e-3, steps=500)
    assert (result.status, result.x[0]) == ("tolerance", pytest.approx(2, abs=0.01))


@pytest.mark.parametrize("solver", [None, rayopt.ABSG(step_size=0.5, batch_size=4, eta=GRID)])
@pytest.mark.parametrize(("tolerance", "found"), [(1e-4, ["grid_too_low"]), (0.02, [])])
def test_a_grid_too_low_for_the_tolerance_is_a_finding(solver, tolerance, found):
    assert codes(solve(lambda x, eta, *_: x + 1 / eta, [5.0], solver, tolerance=tolerance)) == found


@pytest.mark.parametrize("solver", [None, rayopt.BSGD(step_size=0.01, batch_size=32, eta=2)])
@pytest.mark.parametrize(
    ("gradient", "found"),
    [
        (lambda x, eta, size, rng: x + np.random.normal(size=size).mean(), ["ignores_rng"]),
        (lambda x, eta, size, rng: x + noise(np.random.default_rng(0), size), ["ignores_rng"]),
        (lambda x, eta, size, rng: (x + rng.normal(size=(size, 3))).sum(axis=0), ["sum_for_mean"]),
        (lambda x, eta, size, rng: size * x, ["sum_for_mean"]),
        (lambda x, eta, size, rng: (x + rng.normal(size=(size, 3))).sum(axis=0) / size, []),
        (lambda x, eta, size, rng: x + 1 / eta, []),
    ],
)
def test_the_functions_own_mistakes_are_named(gradient, found, solver):
    assert codes(solve(gradient, [3.0] * 3, solver, steps=2)) == found


def test_a_solver_must_be_an_instance():
    with pytest.raises(rayopt.SettingsError, match=r"such as rayopt.ABSG\(...\), got <class"):
        rayopt.minimize(quadratic(), rayopt.Auto)


def test_a_missing_grid_and_a_float_end_are_named():
    with pytest.raises(rayopt.SettingsError, match=r"eta=rayopt.Grid\(low, high\)"):
        rayopt.minimize(quadratic())
    with pytest.raises(rayopt.SettingsError, match="float end"):
        solve(lambda x, eta, size, rng: rng.normal(size=(eta, 1))[0], [0], eta=rayopt.Grid(1, 1e3))


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_shows_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("rayopt.runs.progress._DELAY", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream)
    solve(shifted, [0.0], steps=4)
    assert bool(re.search("25%.* step 1 ", stream.getvalue())) == terminal


def test_the_command_needs_no_solver(cli, tmp_path):
    (tmp_path / "bare.py").write_text(
        "import rayopt\n"
        "def problem():\n"
        "    return rayopt.FunctionOracle(lambda x, eta, *_: x - 2, [0.0], eta=[1, 3.5, 9])\n"
    )
    assert "settled" in cli("run", "bare.py:problem", "--shards", 0, "--out", "run")
    cli("resume", "run", "--shards", 0, "--steps", 40)
    result = rayopt.load_result("run")
    assert (result.settings["solver"]["name"], result.x[0]) == ("Auto", pytest.approx(2))


@pytest.mark.slow
@pytest.mark.parametrize("levels", [7, [7], [3, 7], [1, 3, 7]])
def test_a_grid_of_one_or_a_few_levels_will_do(levels):
    def gradient(x, eta, size, rng):
        return x - 7 / eta + rng.normal() / size**0.5

    result = rayopt.minimize(rayopt.FunctionOracle(gradient, [4.0], eta=levels), max_work=50_000)
    assert result.x == pytest.approx([1], abs=0.1)
