import numpy as np
import pytest

import rayopt

L, SIGMA = 2.0, 1.0
CURVATURES, X0 = np.array([L, 0.5]), np.array([1.0, -1.5])
BIAS, DIRECTION = rayopt.PowerLaw(2, 1), np.array([0.6, 0.8])


def expected(x, eta):
    return CURVATURES * x + BIAS(eta) * DIRECTION


def gradient(x, eta, size, rng):
    """Each sample lies exactly σ from its mean, and all levels share the noise, so q = 0."""
    return expected(x, eta) + SIGMA / 2**0.5 * (2 * rng.binomial(size, 0.5, 2) / size - 1)


def theory(epsilon, **changes):
    constants = {"lipschitz": L, "sigma": SIGMA, "bias": BIAS, "gap": CURVATURES @ X0**2 / 2}
    return rayopt.Theory(epsilon=epsilon, **constants | changes)


def iterates(plan, seed, x0=X0):
    seen = [x0]
    result = rayopt.minimize(
        rayopt.FunctionOracle(gradient, x0),
        plan.solver,
        steps=plan.steps,
        aggregate=plan.aggregate,
        seed=seed,
        shards=0,
        blocks=None if plan.aggregate else 1,
        callback=lambda step: seen.append(step.x),
    )
    return np.array(seen[:-1]), result


def no_coupling(eta):
    return 0.0


PENALTY = rayopt.L1(0.05)
PLANS = {
    "B-SGD, single samples": theory(0.2).bsgd(minibatch=False),
    "B-SGD, mini-batch": theory(0.1).bsgd(),
    "AB-SG": theory(0.1).absg(),
    "AB-SG, bounded deviation": theory(0.1).absg(delta=0.1, deviation=SIGMA),
    "AB-SG, median-of-means": theory(0.25).absg(delta=0.1),
    "AB-VSG, single samples": theory(0.1).abvsg(minibatch=False, q=no_coupling),
    "AB-VSG, mini-batch": theory(0.05).abvsg(q=no_coupling),
    "AB-VSG, measured q": theory(0.1).abvsg(),
    "AB-VSG, diminishing": theory(0.1).abvsg_diminishing(q=no_coupling),
    "ProxAB-SG": theory(0.1).prox_absg(regularizer=PENALTY),
    "ProxAB-SG, bounded deviation": theory(0.1).prox_absg(
        regularizer=PENALTY, delta=0.1, deviation=SIGMA
    ),
    "ProxAB-SG, median-of-means": theory(0.25).prox_absg(regularizer=PENALTY, delta=0.1),
    "MProxB-VSG": theory(0.1).mprox_bvsg(regularizer=PENALTY),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANS)
def test_stationarity_lies_under_the_bound_and_cost_is_as_predicted(name):
    plan, squares = PLANS[name], []
    for seed in range(3):
        xs, result = iterates(plan, seed)
        alphas, mappings = result.history["step_size"], CURVATURES * xs
        if "Prox" in name:  # the theorems' x̂ takes half a step
            mappings = np.array(
                [
                    (x - PENALTY.prox(x - a / 2 * g, a / 2)) / a
                    for x, g, a in zip(xs, mappings, alphas, strict=True)
                ]
            )
        squares.append(np.average((mappings**2).sum(axis=1), weights=alphas))
        assert result.cost.samples == plan.samples
        assert result.cost.eta <= plan.eta
        assert result.cost.eta_batch <= plan.eta_batch
    assert plan.bound / 100 < np.mean(squares) <= plan.bound


def test_settings_are_the_corollaries():
    plan = theory(0.1).absg(delta=0.1, deviation=SIGMA)
    assert (plan.solver.step_size, plan.solver.slack, plan.steps) == (1 / (2 * L), 0.1, 100)
    assert list(plan.solver.eta) == [1, 2, 4, 8, 16, 20]
    assert plan.solver.batch_size == np.ceil(2 / 0.01 * np.log(2 * 6 * 100 / 0.1))
    plan = theory(0.1).absg(delta=0.1)
    assert (
        0
        <= plan.solver.batch_size - 121 / 0.01 * np.log(1.4 * 6 * 100 / 0.1)
        < plan.aggregate.block_count()
    )
    solver = theory(0.1).abvsg(minibatch=False).solver
    assert (solver.step_size, solver.beta, solver.first_batch) == pytest.approx(
        (0.1 / (8 * L), 0.01, 10)
    )


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [SIGMA, None])
def test_the_search_stops_by_the_reference_level_as_often_as_promised(deviation):
    plan, late, informative = theory(0.3).absg(delta=0.2, deviation=deviation), 0, 0
    levels = list(plan.solver.eta)
    for seed in range(20):
        xs, result = iterates(plan, seed, 4 * X0)
        references = [
            next(
                (e for e in levels if 2**0.5 * BIAS(e) <= np.linalg.norm(expected(x, e)) - 0.6),
                np.inf,
            )
            for x in xs
        ]
        late += (result.history["eta"] > references).any()
        informative += (np.array(references) < levels[-1]).sum()
    assert late <= 0.2 * 20
    assert informative >= 60


def test_the_printed_mini_batch_bound_of_b_sgd_lacks_factors_of_l():
    big = 100.0
    oracle = rayopt.FunctionOracle(lambda x, *_: big * x, [1.0])
    plan = rayopt.Theory(
        epsilon=0.1, lipschitz=big, sigma=0, bias=rayopt.NoBias(), gap=big / 2
    ).bsgd()
    measured = np.mean(
        rayopt.minimize(oracle, plan.solver, steps=100, shards=0).history["stationarity"] ** 2
    )
    assert 2 * (big / 2) / (big * 100) < measured <= plan.bound * (1 + 1e-12)


@pytest.mark.slow
def test_a_first_batch_of_one_breaks_the_printed_mini_batch_bound_of_ab_vsg():
    small, steps, size = 0.05, 400, 20
    constants = rayopt.Theory(epsilon=0.05, lipschitz=small, sigma=1, bias=rayopt.NoBias(), gap=0)
    oracle = rayopt.FunctionOracle(
        lambda x, eta, n, rng: small * x + 2 * rng.binomial(n, 0.5) / n - 1, [0.0]
    )

    def measured(plan):
        seen = []
        for seed in range(4):
            rayopt.minimize(
                oracle,
                plan.solver,
                steps=steps,
                seed=seed,
                shards=0,
                blocks=1,
                callback=lambda s: seen.append(s.x),
            )
        return np.mean(np.square(seen)) * small**2

    plan = constants.abvsg(q=no_coupling)
    assert 128 * small**2 / steps + 4 / size**2 < measured(plan) <= plan.bound
    assert measured(constants.abvsg(q=no_coupling, first_batch=size)) < measured(plan) / 3


@pytest.mark.parametrize("model", [rayopt.PowerLaw(3, 0.7), rayopt.Exponential(5, 0.2)])
def test_bias_models_invert(model):
    assert model.inverse(model(17)) == pytest.approx(17)
