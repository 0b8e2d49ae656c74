import numpy as np
import pytest
from support import CURVATURES, GRID, every_solver, noisy_gradient, quadratic
from support import transcriptions as paper

import rayopt

STEPS, SEED, LEVELS, X0 = 45, 11, [1, 2, 4, 8, 16, 32, 64], quadratic().x0


def stream(*key):
    return np.random.default_rng(np.random.SeedSequence(SEED, spawn_key=key))


def blocks(draw, batch, x, eta, count):
    sizes = [len(part) for part in np.array_split(np.arange(batch), count)]
    return [noisy_gradient(x, eta, n, stream(draw, b, 0)) for b, n in enumerate(sizes)], sizes


def mean(draw, batch, x, eta):
    values, sizes = blocks(draw, batch, x, eta, min(batch, 8))
    return np.average(values, axis=0, weights=sizes)


def median(draw, batch, x, eta):
    points = np.array(blocks(draw, batch, x, eta, 11)[0])
    guess = points.mean(axis=0)
    for _ in range(3000):  # Weiszfeld's iteration
        weights = 1 / np.maximum(np.linalg.norm(points - guess, axis=1), 1e-18)
        guess, before = weights @ points / weights.sum(), guess
        if np.abs(guess - before).max() < 1e-15:
            break
    return guess


def h(eta):
    return 1 / eta


def q(eta):
    return 0.05 / eta**2


def alpha(k):
    return 0.4 / (1 + k) ** (1 / 3)


def beta(k):
    return 3 * alpha(k - 1) ** 2


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - 0.05 * step, 0)


def fixed(value):
    return lambda k: value


L1 = {"regularizer": rayopt.L1(0.05)}
ADAPTIVE = {"eta": GRID, "bias": h, "batch_size": 13}
CASES = {
    "B-SGD": (
        rayopt.BSGD(step_size=alpha, batch_size=lambda k: 1 + k, eta=lambda k: 1 + k // 4),
        lambda: paper.bsgd(mean, X0, STEPS, alpha, lambda k: 1 + k, lambda k: 1 + k // 4),
    ),
    "AB-SG": (
        rayopt.ABSG(step_size=alpha, **ADAPTIVE),
        lambda: paper.absg(mean, X0, STEPS, alpha, 13, LEVELS, h, 0),
    ),
    "AB-SG with slack": (
        rayopt.ABSG(step_size=0.2, slack=0.1, **ADAPTIVE),
        lambda: paper.absg(mean, X0, STEPS, fixed(0.2), 13, LEVELS, h, 0.1),
    ),
    "AB-SG with the median": (
        rayopt.ABSG(step_size=0.2, slack=0.1, **ADAPTIVE),
        lambda: paper.absg(median, X0, STEPS, fixed(0.2), 13, LEVELS, h, 0.1),
    ),
    "AB-VSG I": (
        rayopt.ABVSG(step_size=0.2, beta=0.3, first_batch=50, **ADAPTIVE),
        lambda: paper.abvsg(mean, X0, STEPS, fixed(0.2), fixed(0.3), 50, 13, LEVELS, h, 1 / 16),
    ),
    "AB-VSG II, diminishing": (
        rayopt.ABVSG(step_size=alpha, beta=beta, gamma=0.5, q=q, tau=0.002, **ADAPTIVE),
        lambda: paper.abvsg(mean, X0, STEPS, alpha, beta, 13, 13, LEVELS, h, 0.5, q, 0.002),
    ),
    "ProxAB-SG": (
        rayopt.ProxABSG(step_size=alpha, **L1, **ADAPTIVE),
        lambda: paper.prox_absg(mean, X0, STEPS, alpha, 13, LEVELS, h, soft),
    ),
    "ProxAB-SG with L and slack": (
        rayopt.ProxABSG(step_size=alpha, lipschitz=1, slack=0.01, **L1, **ADAPTIVE),
        lambda: paper.prox_absg(mean, X0, STEPS, alpha, 13, LEVELS, h, soft, 1, 0.01),
    ),
    "ProxAB-VSG": (
        rayopt.ProxABVSG(step_size=0.2, beta=0.3, **L1, **ADAPTIVE),
        lambda: paper.abvsg(
            mean, X0, STEPS, fixed(0.2), fixed(0.3), 13, 13, LEVELS, h, 1 / 16, prox=soft
        ),
    ),
    "MProxB-VSG": (
        rayopt.MProxBVSG(
            step_size=0.2,
            batch_size=3,
            eta=[2, 8, 32],
            stage_steps=15,
            beta=0.3,
            first_batch=[9, 20, 30],
            **L1,
        ),
        lambda: paper.mprox_bvsg(mean, X0, 15, 0.2, 0.3, [9, 20, 30], 3, [2, 8, 32], soft),
    ),
    "MLMC": (
        rayopt.MLMC(step_size=0.1, batch_size=1, eta=GRID, **L1),
        lambda: paper.mlmc(
            mean,
            X0,
            STEPS,
            0.1,
            LEVELS,
            lambda k, p: stream(0, 0, 0, 0, 1, k).multinomial(1, p).argmax(),
            soft,
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_iterates_are_the_papers(name):
    (solver, transcription), iterates = CASES[name], []
    result = rayopt.minimize(
        quadratic(),
        solver,
        steps=STEPS,
        seed=SEED,
        shards=0,
        callback=lambda step: iterates.append(step.x),
        aggregate=rayopt.MedianOfMeans() if "median" in name else None,
    )
    expected, etas = zip(*transcription(), strict=True)
    np.testing.assert_allclose(iterates, expected, rtol=0, atol=1e-10)
    assert result.history["eta"].tolist() == list(etas)
    assert len(set(etas)) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("name", every_solver())
@pytest.mark.parametrize("aggregate", [None, rayopt.MedianOfMeans(blocks=5)])
def test_every_solver_reaches_the_optimum(name, aggregate):
    tail = []
    rayopt.minimize(
        quadratic(),
        every_solver()[name],
        steps=160,
        shards=0,
        aggregate=aggregate,
        callback=lambda s: tail.append(s.x),
    )
    floor = 0.2 if name == "BSGD" else 0.1  # B-SGD stays at a level whose bias is 1/8
    assert np.linalg.norm(CURVATURES * np.mean(tail[-40:], axis=0)) < floor


def test_a_momentum_step_is_one_request():
    class Counting(rayopt.FunctionOracle):
        def gather(self, request, rounds):
            requests.append(len(request.points()))
            super().gather(request, rounds)

    requests, solver = [], rayopt.ABVSG(step_size=0.1, batch_size=4, eta=[8], beta=0.5)
    result = rayopt.minimize(Counting(noisy_gradient, X0), solver, steps=4, shards=0)
    assert requests == [1, 2, 2, 2]
    assert (result.cost.eta_batch, result.cost.work) == (4 * 32, 7 * 32)


def test_mlmc_has_the_mean_of_the_top_level_for_a_fraction_of_its_work():
    solver = rayopt.MLMC(step_size=1, batch_size=200_000, eta=rayopt.Grid(1, 100))
    result = rayopt.minimize(quadratic(), solver, steps=1, shards=0)
    np.testing.assert_allclose(
        X0 - result.x, CURVATURES * X0 + np.array([0.6, 0, 0.8]) / 100, atol=0.006
    )
    assert result.cost.work < 0.2 * 100 * 200_000


@pytest.mark.slow
def test_adam_is_torchs():
    import torch

    x = torch.tensor(X0, requires_grad=True)
    optimiser = torch.optim.Adam([x], lr=0.1)
    for k in range(30):
        x.grad = torch.tensor(mean(k, 13, x.detach().numpy(), 5))
        optimiser.step()
    solver = rayopt.BSGD(step_size=0.1, batch_size=13, eta=5, update=rayopt.Adam())
    np.testing.assert_allclose(
        rayopt.minimize(quadratic(), solver, steps=30, seed=SEED, shards=0).x,
        x.detach(),
        atol=1e-12,
    )


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_auto_step_needs_no_scale(scale):
    oracle = rayopt.FunctionOracle(lambda x, *_: scale * CURVATURES * x, X0)
    solver = rayopt.BSGD(step_size=rayopt.AutoStep(), batch_size=1, eta=1)
    assert np.linalg.norm(rayopt.minimize(oracle, solver, steps=400, shards=0).x) < 1e-4


def test_the_batch_grows_only_once_noise_outweighs_the_gradient():
    solver = rayopt.BSGD(step_size=0.3, batch_size=rayopt.GrowingBatch(8, 20_000), eta=10**6)
    result = rayopt.minimize(quadratic(), solver, steps=150, shards=0)
    sizes = result.history["batch_size"]
    assert (sizes[:6] == 8).all()
    assert (np.diff(sizes) >= 0).all()
    assert sizes[-1] == 20_000
    assert np.linalg.norm(result.x) < 0.01


def test_grids():
    assert list(rayopt.Grid(1, 5, growth=1.1)) == [1, 2, 3, 4, 5]
    assert list(rayopt.Grid(10, 13, growth=1.1)) == [10, 11, 13]
    assert list(rayopt.Grid(0.5, 3.0, growth=2)) == [0.5, 1.0, 2.0, 3.0]
    assert list(rayopt.Grid(7, 7)) == [7]


GOOD = {"step_size": 0.1, "batch_size": 4, "eta": [1, 2]}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rayopt.BSGD(**GOOD | {"eta": 1, "step_size": 0}), "step_size"),
        (lambda: rayopt.BSGD(**GOOD), "eta"),
        (lambda: rayopt.ABSG(**GOOD | {"step_size": lambda k: -1}), r"step_size\(0\)"),
        (lambda: rayopt.ABSG(**GOOD | {"step_size": np.nan}), "step_size"),
        (lambda: rayopt.ABSG(**GOOD | {"batch_size": 2.5}), "batch_size"),
        (lambda: rayopt.ABSG(**GOOD | {"eta": []}), "empty grid"),
        (lambda: rayopt.ABSG(**GOOD | {"eta": [2, 1]}), "must rise"),
        (lambda: rayopt.ABSG(**GOOD, bias=lambda eta: eta), "bias must not rise"),
        (lambda: rayopt.ABSG(**GOOD, bias=0.1), "bias must be a function"),
        (lambda: rayopt.ABSG(**GOOD, slack=-1), "slack"),
        (lambda: rayopt.ABSG(**GOOD, update="adam"), "update"),
        (lambda: rayopt.ABVSG(**GOOD, beta=0), "beta"),
        (lambda: rayopt.ABVSG(**GOOD, beta=1.5), "beta"),
        (lambda: rayopt.ABVSG(**GOOD, beta=1, q=q), "tau"),
        (lambda: rayopt.ProxABSG(**GOOD, lipschitz=10), "lipschitz"),
        (lambda: rayopt.ProxABSG(**GOOD, regularizer=abs), "CustomProx"),
        (lambda: rayopt.MProxBVSG(**GOOD, beta=1, stage_steps=0), "stage_steps"),
        (lambda: rayopt.MProxBVSG(**GOOD, beta=1, stage_steps=1, first_batch=[1]), "2 stages"),
        (lambda: rayopt.MLMC(**GOOD | {"eta": [1]}), "two levels"),
        (lambda: rayopt.MLMC(**GOOD, probabilities=[0.5]), "sum to 1"),
        (lambda: rayopt.MLMC(**GOOD, update=rayopt.Adam(), **L1), "no exact step"),
        (lambda: rayopt.Grid(5, 2), "empty"),
        (lambda: rayopt.Grid(1, 2, growth=1), "growth"),
        (lambda: rayopt.ABSG(**GOOD, update=rayopt.NaturalGradient()), "Fisher"),
        (lambda: rayopt.DualSGD(step_size=1, eta=1, dual_step_size=1), "RobustRisk"),
    ],
)
def test_nonsense_is_refused_by_name_before_any_sampling(build, message):
    with pytest.raises(rayopt.SettingsError, match=message):
        rayopt.minimize(quadratic(lambda *_: pytest.fail("sampled")), build(), steps=1)
