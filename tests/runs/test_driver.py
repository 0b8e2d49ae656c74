import numpy as np
import pytest
from support import GRID, noisy_gradient, quadratic

import rayopt

PLAIN = rayopt.BSGD(step_size=0.1, batch_size=10, eta=4)


def minimize(oracle=None, solver=PLAIN, **options):
    return rayopt.minimize(oracle or quadratic(), solver, shards=0, **options)


@pytest.mark.parametrize(
    ("options", "status", "steps"),
    [
        ({"steps": 7}, "steps", 7),
        ({"steps": 0}, "steps", 0),
        ({"max_work": 100, "steps": 50}, "max_work", 3),
        ({"max_seconds": 1e-9}, "max_seconds", 1),
        ({"callback": lambda step: step.index == 4}, "callback", 5),
        ({"callback": lambda step: step.x[0] < 100}, "callback", 1),
        ({"callback": lambda step: "a value that is not True", "steps": 3}, "steps", 3),
    ],
)
def test_stop_reasons(options, status, steps):
    result = minimize(**options)
    assert (result.status, result.steps, len(result.history["eta"])) == (status, steps, steps)
    assert (result.cost.samples, result.cost.eta, result.cost.eta_batch) == (
        10 * steps,
        4 * steps,
        40 * steps,
    )
    assert result.status.advice


def test_tolerance_waits_until_the_bias_is_small_too():
    # It starts where the gradient of the lowest level vanishes.
    oracle = rayopt.FunctionOracle(lambda x, eta, *_: x + 1 / eta, [-1.0])
    solver = rayopt.ProxABSG(
        step_size=0.5, batch_size=1, eta=[1, 10, 1000], bias=lambda eta: 1 / eta
    )
    result = minimize(oracle, solver, tolerance=0.01)
    assert result.status == "tolerance"
    assert abs(result.x[0]) < 0.02


def test_a_callback_sees_each_step_and_cannot_harm_it():
    seen = []

    def callback(step):
        seen.append((step.index, step.x.copy(), step.cost.work))
        step.x[:] = np.nan
        if step.index == 1:
            step.record(mine=3)

    result = minimize(steps=3, callback=callback)
    assert [(index, work) for index, _, work in seen] == [(0, 40), (1, 80), (2, 120)]
    np.testing.assert_array_equal(seen[-1][1], minimize(steps=3).x)
    np.testing.assert_array_equal(result.history["mine"], [np.nan, 3, np.nan])
    assert result.history.to_frame()["work"].tolist() == [40, 80, 120]
    assert result.history["objective"][-1] == result.objective


def test_work_counts_rejected_levels_and_calibration_and_the_papers_measures_do_not():
    calls = []

    def gradient(x, eta, size, rng):
        calls.append(eta * size)
        return noisy_gradient(x, eta, size, rng)

    for bias in (None, lambda eta: 1 / eta):
        calls.clear()
        result = minimize(
            quadratic(gradient),
            rayopt.ABSG(step_size=0.3, batch_size=16, eta=GRID, bias=bias),
            steps=60,
        )
        assert (
            result.cost.work
            == sum(calls)
            > result.cost.eta_batch
            == 16 * result.history["eta"].sum()
        )
        assert (result.cost.calibration > 0) == (bias is None)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.full(3, np.nan), "NaN or infinity"),
        (np.zeros((2, 3)), r"shape \(2, 3\), but x has shape \(3,\)"),
        (1.0, r"shape \(1,\)"),
        (None, "not real numbers"),
        (np.ones(3) * 1j, "not real numbers"),
    ],
)
def test_a_bad_gradient_is_named_and_the_last_good_iterate_kept(bad, message, tmp_path):
    calls = iter(range(1000))

    def gradient(*arguments):
        return bad if next(calls) == 3 * 8 + 5 else noisy_gradient(*arguments)

    with pytest.raises(rayopt.OracleError, match=f"step 3: block 5, eta=4: .*{message}") as caught:
        minimize(quadratic(gradient), steps=10, out=tmp_path)
    for result in (caught.value.result, rayopt.load_result(tmp_path)):
        assert result.status == "failed"
        assert result.cost == minimize(steps=3).cost
        np.testing.assert_array_equal(result.x, minimize(steps=3).x)


def test_the_users_exception_comes_through():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(quadratic(lambda *_: 1 / 0), steps=10)
    assert "block 0, eta=4" in caught.value.__notes__[0]
    assert caught.value.result.steps == 0


def test_divergence_is_reported_as_such():
    with pytest.raises(
        rayopt.NonFiniteError, match="diverged at step .*lower the step size"
    ) as caught:
        minimize(solver=rayopt.BSGD(step_size=1e30, batch_size=1, eta=1), steps=100)
    assert caught.value.result.status == "diverged"
    assert np.isfinite(caught.value.result.x).all()


@pytest.mark.slow
def test_the_random_iterate_is_drawn_in_proportion_to_the_steps():
    oracle = rayopt.FunctionOracle(lambda *_: [-1.0], [0.0])
    solver = rayopt.BSGD(step_size=lambda k: k + 1, batch_size=1, eta=1)
    picks = [minimize(oracle, solver, steps=3, seed=seed).x_random[0] for seed in range(900)]
    values, counts = np.unique(picks, return_counts=True)
    assert values.tolist() == [0, 1, 3]
    np.testing.assert_allclose(counts / 900, [1 / 6, 2 / 6, 3 / 6], atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "never end"),
        ({"steps": -1}, "steps"),
        ({"steps": 1, "seed": -1}, "seed"),
        ({"steps": 1, "x0": [1.0]}, "x0 has 1 entries"),
        ({"steps": 1, "x0": [1, 2, np.nan]}, "x0 holds NaN"),
        ({"steps": 1, "resume": True}, "needs out"),
        ({"steps": 1, "aggregate": "median"}, "aggregate"),
        ({"steps": 1, "shards": "many"}, "shards"),
        ({"steps": 1, "shards": -1}, "shards"),
        ({"steps": 1, "blocks": 3, "aggregate": rayopt.MedianOfMeans(blocks=4)}, "contradicts"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.minimize(quadratic(), PLAIN, **options)
