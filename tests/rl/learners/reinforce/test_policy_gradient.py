"""The estimator and both engines, against autograd and an MDP that can be solved exactly."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from support import assert_same, envs
from support.envs import TABULAR_X, Toy, exact_gradient, tabular_oracle
from support.policies import SETUPS, distribution, flat_gradient, noisy_module, random_x, toy

import rayopt
from rayopt.core.oracle import Block, Query, Request
from rayopt.rl.rollouts import Wave

engines = pytest.mark.parametrize("engine", ["compiled", "gymnasium"])


def recorded(oracle, x, eta, size, context=None):
    """The gradient of one block, and the very rollouts behind it."""
    request, policy = Request((Query(x, eta),), size, 3, 0, context or {}), oracle.policy(x)
    gradient = oracle.compute(request, Block(0, size), {}).value[0]
    if oracle.engine == "gymnasium":
        wave = Wave(oracle._pool, policy, size, request.rng(0))
        wave.extend(eta)
        return gradient, [wave.rollouts.cut(eta)]
    tiles = oracle._kernel.tiles(request.rng(0), size, eta, record=True)
    oracle._kernel.run(policy, tiles, [eta])
    return gradient, oracle._kernel.rollouts(tiles)


def by_autograd(oracle, x, groups, weighted):
    (at, parameters), total, count = distribution(oracle, x), 0, 0
    for rollouts in groups:
        for lane, length in enumerate(rollouts.lengths):
            samples, rewards = (
                torch.tensor(rollouts.samples[:length, lane]).double(),
                rollouts.rewards[:length, lane],
            )
            logs = sum(
                d.log_prob(s)
                for d, s in zip(at(rollouts.observations[:length, lane]), samples.T, strict=True)
            )
            powers = oracle.discount ** np.arange(length)
            tails = np.array([powers[: length - t] @ rewards[t:] for t in range(length)])
            total, count = (
                total - logs @ torch.tensor(tails * (powers if weighted else 1)),
                count + 1,
            )
    return flat_gradient(total / count, parameters).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", SETUPS)
def test_the_gradient_is_autograds_on_the_same_rollouts(name):
    env, options = SETUPS[name]
    oracle = rayopt.PolicyGradient(env, baseline=None, **options)
    assert (oracle.engine == "compiled") == name.startswith("kernel")
    x = random_x(oracle)
    gradient, rollouts = recorded(oracle, x, 70, 41)
    expected = by_autograd(oracle, x, rollouts, options.get("discount_weight", True))
    assert np.linalg.norm(gradient - expected) < 3e-5 * np.linalg.norm(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Pendulum",
        "CartPole",
        "clipped Box",
        "MultiDiscrete",
        "MultiBinary",
        "dropout and batch norm",
    ],
)
def test_the_fisher_product_is_the_hessian_of_the_kl_divergence(name):
    oracle, rng = (
        rayopt.PolicyGradient(SETUPS[name][0], **SETUPS[name][1]),
        np.random.default_rng(1),
    )
    x, direction = random_x(oracle), rng.normal(size=oracle.x0.size)
    rows = rng.normal(size=(30, len(oracle.architecture.shift))).astype(np.float32)
    (at, parameters), (fixed, _) = distribution(oracle, x), distribution(oracle, x)
    divergence = sum(
        torch.distributions.kl_divergence(p, q).mean()
        for p, q in zip(fixed(rows), at(rows), strict=True)
    )
    expected = flat_gradient(
        flat_gradient(divergence, parameters, create_graph=True) @ torch.tensor(direction),
        parameters,
    )
    found = oracle.curvature(x, {"observations": rows, "time": np.zeros(30)})(direction)
    assert np.linalg.norm(found - expected.numpy()) < 1e-4 * np.linalg.norm(found)


def fitted_context(oracle, x, eta):
    with rayopt.Sampler(oracle, shards=0, seed=99) as sampler:
        return oracle.adapt({}, sampler.batch(512).estimate([Query(x, eta)]).rows)


@pytest.mark.slow
@pytest.mark.parametrize("env", ["Pendulum-v1", "CartPole-v1"])
@pytest.mark.parametrize("options", [{}, {"gae": 0.9}, {"baseline": "time"}])
def test_the_kernels_baseline_is_the_estimators(env, options):
    oracle = rayopt.PolicyGradient(env, **options)
    x = random_x(oracle)
    context = fitted_context(oracle, x, 60)
    gradient, groups = recorded(oracle, x, 50, 70, context)
    expected = (
        sum(oracle._estimator.gradient(oracle.policy(x), r, 50, context) for r in groups) / 70
    )
    assert np.linalg.norm(gradient - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_kernels_random_numbers_are_standard_normal_and_independent():
    from scipy.stats import kstest

    oracle = rayopt.PolicyGradient("Pendulum-v1", deviation=1)
    samples = np.hstack([r.samples[..., 0] for r in recorded(oracle, 0 * oracle.x0, 200, 2048)[1]])
    assert kstest(samples.ravel(), "norm").pvalue > 0.01
    for one, other in [(samples[1:], samples[:-1]), (samples[:, 1:], samples[:, :-1])]:
        assert abs(np.mean(one * other)) < 4 / np.sqrt(one.size)


def tabular_estimate(oracle, queries, context=None):
    with rayopt.Sampler(oracle, shards=0, blocks=64) as sampler:
        sampler.context = context or {}
        return sampler.batch(400_000 if oracle.engine == "compiled" else 6_000).estimate(queries)


def assert_unbiased(estimate, weights, expected):
    error = estimate.noise(weights) ** 0.5
    assert (
        np.linalg.norm(estimate.gradient(weights) - expected)
        < 3 * error
        < 0.25 * np.linalg.norm(expected)
    )


@pytest.mark.slow
@engines
@pytest.mark.parametrize("baseline", [None, "time", "state", "network"])
def test_the_mean_is_the_exact_truncated_gradient(engine, baseline):
    oracle = tabular_oracle(engine=engine, baseline=baseline)
    estimate = tabular_estimate(
        oracle, [Query(TABULAR_X, eta) for eta in (1, 3, 12)], fitted_context(oracle, TABULAR_X, 5)
    )
    for position, eta in enumerate((1, 3, 12)):
        assert_unbiased(estimate, position, exact_gradient(TABULAR_X, eta))


@pytest.mark.slow
def test_the_bias_obeys_the_papers_bound():
    # ‖∇log π‖ = ‖(one-hot − π) ⊗ (state, 1)‖ ≤ √2 × √2.
    bound = rayopt.horizon_bias(reward=np.abs(envs.REWARDS).max(), score=2, discount=envs.DISCOUNT)
    etas, truth = [1, 2, 4, 8, 16], exact_gradient(TABULAR_X, 200)
    estimate = tabular_estimate(tabular_oracle(), [Query(TABULAR_X, eta) for eta in etas])
    biases = [np.linalg.norm(estimate.gradient(j) - truth) for j in range(5)]
    assert (biases <= bound(np.array(etas))).all()
    assert biases[0] > 10 * biases[-1]


@pytest.mark.slow
@engines
@pytest.mark.parametrize("correction", ["resimulate", "importance"])
def test_momentum_is_unbiased_after_a_large_step(engine, correction):
    oracle, moved = (
        tabular_oracle(engine=engine, correction=correction),
        TABULAR_X + np.array([-1, 1, -1, 0, 0, 1, 0, 0]),
    )
    estimate = tabular_estimate(
        oracle, [Query(moved, 4), Query(TABULAR_X, 2)], fitted_context(oracle, moved, 4)
    )
    # With g exact at the old point, the estimator's mean must be the exact gradient at the new.
    assert_unbiased(
        estimate, [1, -0.7], exact_gradient(moved, 4) - 0.7 * exact_gradient(TABULAR_X, 2)
    )
    assert_unbiased(estimate, 1, exact_gradient(TABULAR_X, 2))


@pytest.mark.slow
def test_each_part_of_the_baseline_removes_noise():
    noises = []
    for baseline in (None, "time", "state"):
        oracle = rayopt.PolicyGradient("Pendulum-v1", discount=0.97, baseline=baseline)
        with rayopt.Sampler(oracle, shards=0, blocks=128) as sampler:
            sampler.context = fitted_context(oracle, oracle.x0, 60)
            noises.append(sampler.batch(4096).estimate([Query(oracle.x0, 60)]).noise())
    assert noises[0] > 2 * noises[1] > 4 * noises[2]


@pytest.mark.slow
@engines
@pytest.mark.parametrize("env", ["Pendulum-v1", "CartPole-v1"])
def test_a_higher_level_extends_the_rollouts(engine, env):
    oracle = rayopt.PolicyGradient(env, engine=engine)
    with rayopt.Sampler(oracle, shards=0) as direct:
        expected = direct.batch(40).estimate([Query(oracle.x0, 90)]).gradient()
    for forget in (False, True):
        with rayopt.Sampler(oracle, shards=0) as sampler:
            batch = sampler.batch(40)
            for eta in (5, 17, 90):
                if forget:
                    sampler.pool._shard._cache.clear()
                found = batch.estimate([Query(oracle.x0, eta)], extendable=True).gradient()
        assert found.tobytes() == expected.tobytes()
        assert sampler.cost.work == direct.cost.work
        assert (sampler.cost.lost > 0) == forget


@pytest.mark.slow
@pytest.mark.parametrize("batch", [50, 1100])
def test_work_is_the_steps_that_the_env_took(batch):
    oracle, Toy.steps = rayopt.PolicyGradient(toy(spaces.Discrete(2))), 0
    solver = rayopt.ABSG(
        step_size=0.01, batch_size=batch, eta=[1, 3, 6], bias=lambda eta: 100 / eta
    )
    cost = rayopt.minimize(oracle, solver, steps=2, shards=0).cost
    assert (cost.work, cost.lost) == (Toy.steps, 0)


@pytest.mark.slow
def test_a_large_batch_reuses_a_bounded_pool_of_envs():
    made = []
    oracle = rayopt.PolicyGradient(lambda: made.append(1) or gym.make("InvertedPendulum-v5"))
    made.clear()
    with rayopt.Sampler(oracle, shards=0, aggregate=rayopt.MedianOfMeans()) as sampler:
        sampler.batch(10_000).estimate([Query(oracle.x0, 1)], extendable=True)
    assert len(made) <= 64
    assert sampler.cost.work == 10_000


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize(
    ("engine", "aggregate"), [("compiled", rayopt.MedianOfMeans(blocks=5)), ("gymnasium", None)]
)
def test_any_number_of_shards_gives_the_same_bits(engine, aggregate):
    oracle = rayopt.PolicyGradient("CartPole-v1", engine=engine, normalize=True)
    # A large slack makes every step extend its rollouts.
    solver = rayopt.ABSG(
        step_size=0.02,
        batch_size=90,
        eta=[5, 15, 40],
        bias=lambda eta: 1 / eta,
        slack=9,
        update=rayopt.NaturalGradient(),
    )
    counts = 0, 2 if aggregate else 3
    assert_same(
        *(rayopt.minimize(oracle, solver, steps=4, shards=n, aggregate=aggregate) for n in counts)
    )


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
@pytest.mark.parametrize(
    ("env", "options"),
    [("BipedalWalker-v3", {}), ("Hopper-v5", {}), ("CartPole-v1", {"network": noisy_module(4, 2)})],
)
def test_reused_simulators_and_torch_modules_give_the_same_bits(env, options):
    oracle = rayopt.PolicyGradient(env, **options)
    solver = rayopt.ABVSG(
        step_size=0.01, batch_size=16, eta=[20, 90], beta=0.5, update=rayopt.Adam()
    )
    assert_same(
        *(rayopt.minimize(oracle, solver, steps=3, shards=n) for n in (0, 1 if options else 2))
    )
