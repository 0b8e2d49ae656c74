import cvxpy as cp
import numpy as np
import paper_composition
import portfolio
import pytest
import torch
from support import assert_same

import rayopt
from rayopt.core.oracle import Query

# F(x) = Σ cos(E[x + ξ]) + ‖x − 1‖² / 2 with ξ ~ N(0, 4). A mean of η samples damps the cosine
# by exp(−2/η), so both the bias and the optimum have closed forms.
X0, OPTIMUM = np.array([3.0, -1.0]), 1.9345632107520243


def expected(x, eta):
    return -np.sin(x) * np.exp(-2 / eta) + x - 1


def sample(rng, n):
    return 2 * rng.normal(size=(n, 2))


def with_torch(**options):
    def inner(x, noise):
        return torch.cat([x + noise, x.expand_as(noise)], dim=1)

    def outer(u):
        return u[:2].cos().sum() + ((u[2:] - 1) ** 2).sum() / 2

    return rayopt.Composition(outer, inner, X0, **{"sample_inner": sample} | options)


def with_numpy(**options):
    return rayopt.Composition(
        None,
        lambda x, noise: np.hstack([x + noise, x + 0 * noise]),
        X0,
        sample_inner=sample,
        outer_gradient=lambda u: np.append(-np.sin(u[:2]), u[2:] - 1),
        inner_vjp=lambda x, noise, v: v[:2] + v[2:],
        **options,
    )


def conditional(numpy):
    """The same, but the inner noise is centred on an outer sample, which `outer` takes off."""
    common = {
        "sample_outer": lambda rng, n: rng.normal(size=(n, 2)),
        "sample_inner": lambda rng, centres, k: (
            np.asarray(centres)[:, None] + 2 * rng.normal(size=(len(centres), k, 2))
        ),
    }
    if numpy:
        return rayopt.ConditionalComposition(
            None, lambda x, c, z: np.concatenate([x + z, x + 0 * z], 2), X0, **common,
            outer_gradient=lambda u, c: np.hstack([-np.sin(u[:, :2] - c), u[:, 2:] - 1]),
            inner_vjp=lambda x, c, z, v: (v[:, :2] + v[:, 2:]).mean(axis=0),
        )  # fmt: skip
    return rayopt.ConditionalComposition(
        lambda u, c: (u[:, :2] - c).cos().sum(1) + ((u[:, 2:] - 1) ** 2).sum(1) / 2,
        lambda x, c, z: torch.cat([x + z, x.expand_as(z)], 2), X0, **common,
    )  # fmt: skip


def estimate(oracle, queries, size=3):
    with rayopt.Sampler(oracle, shards=0) as sampler:
        found = sampler.batch(size).estimate(queries)
    return np.array([found.gradient(j) for j in range(len(queries))]), sampler.cost.work


@pytest.mark.parametrize(
    ("make", "work"),
    [
        ((with_torch(), with_numpy()), 3000 + 20 + 9),
        ((conditional(False), conditional(True)), 3 * 3020),
    ],
)
def test_autograd_and_given_derivatives_agree_and_levels_are_prefixes(make, work):
    queries = [Query(X0, 5), Query(X0, 3000), Query(X0 / 2, 20)]
    (by_torch, charged), (by_numpy, _) = (estimate(oracle, queries) for oracle in make)
    np.testing.assert_allclose(by_torch, by_numpy, atol=1e-12)
    np.testing.assert_allclose(
        by_torch, [estimate(make[1], [query])[0][0] for query in queries], atol=1e-12
    )
    assert charged == work


@pytest.mark.parametrize("oracle", [with_numpy(), conditional(True)])
@pytest.mark.filterwarnings("ignore:the top level")
def test_the_measured_bias_is_the_closed_form_and_obeys_the_lemma(oracle):
    x, etas = np.array([1.5, -1.5]), np.array([1, 2, 4, 8, 16, 256])
    found = rayopt.calibrate(oracle, x, etas=etas, batch_size=4096)
    exact = np.array([np.linalg.norm(expected(x, eta) - expected(x, np.inf)) for eta in etas])
    assert found.detected[:3].all()
    assert (np.abs(found.bias - exact) < 4 * found.bias_error + 0.02).all()
    assert (
        found.bias <= rayopt.composition_bias(jacobian=2**0.5, smoothness=1, deviation=8**0.5)(etas)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("oracle", [with_numpy(), conditional(True)], ids=["shared", "conditional"])
@pytest.mark.parametrize("solver", [rayopt.ABSG, rayopt.ProxABSG, rayopt.ABVSG])
def test_adaptive_solvers_reach_the_true_optimum(oracle, solver):
    momentum = {"beta": 0.3} if solver is rayopt.ABVSG else {}
    solver = solver(
        step_size=lambda k: 0.3 / (1 + k / 30),
        batch_size=4,
        eta=rayopt.Grid(1, 512, growth=2),
        **momentum,
    )
    result = rayopt.minimize(oracle, solver, steps=250, shards=0, blocks=2)
    np.testing.assert_allclose(result.x, OPTIMUM, atol=0.02)
    assert result.history["eta"][:3].max() < 100


def test_a_search_only_adds_inner_samples():
    with rayopt.Sampler(with_numpy(), shards=0) as sampler:
        batch = sampler.batch(2)
        found = [
            batch.estimate([Query(X0, eta)], extendable=True).gradient() for eta in (10, 100, 5000)
        ]
    assert sampler.cost.work == 5000 + 3 * 2
    np.testing.assert_allclose(
        found[-1], estimate(with_numpy(), [Query(X0, 5000)], 2)[0][0], atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_a_huge_eta_with_a_batch_of_one_uses_every_shard_and_keeps_its_bits():
    oracle = with_torch(sample_inner=lambda rng, n: 2 * torch.randn(n, 2, dtype=torch.float64))
    solver = rayopt.ABSG(step_size=0.3, batch_size=1, eta=[10, 20_000], bias=lambda eta: 30 / eta)
    state = torch.get_rng_state()
    here, there = (rayopt.minimize(oracle, solver, steps=5, shards=n) for n in (0, 2))
    assert_same(here, there)
    assert min(there.cost.by_shard.values()) > 5000
    assert len(there.cost.by_shard) == 2
    assert torch.equal(state, torch.get_rng_state())


def test_the_papers_example_has_no_bias():
    found = rayopt.calibrate(
        paper_composition.problem(), etas=[1, 4, 16, 100, 300], batch_size=6000
    )
    assert isinstance(found.model, rayopt.NoBias)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_papers_example_diverges_with_the_printed_sign():
    with pytest.raises(rayopt.NonFiniteError, match="diverged") as caught:
        rayopt.minimize(
            paper_composition.problem(sign=-1),
            rayopt.BSGD(step_size=1e-3, batch_size=1000, eta=300),
            steps=1000,
            shards=0,
        )
    assert caught.value.result.status == "diverged"


@pytest.mark.slow
def test_the_portfolio_reaches_the_exact_optimum():
    x = cp.Variable(5, nonneg=True)
    risk = -portfolio.MEANS @ x + portfolio.AVERSION / 2 * cp.quad_form(x, portfolio.COVARIANCE)
    least = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve()
    result = rayopt.minimize(*portfolio.problem(), steps=300, blocks=4, shards=0)
    assert least - 1e-9 <= result.objective <= least + 3e-4


def test_an_inner_function_that_averages_too_early_is_named():
    oracle = rayopt.Composition(
        torch.sum, lambda x, noise: (x + noise).mean(0), X0, sample_inner=sample
    )
    with pytest.raises(rayopt.OracleError, match="a value for each sample"):
        estimate(oracle, [Query(X0, 7)])


@pytest.mark.parametrize("by_hand", [False, True])
def test_an_antithetic_difference_vanishes_where_only_the_inner_mean_matters(by_hand):
    # With a quadratic f and a g that is x plus noise, the gradient is linear in the inner mean.
    derivatives = {"outer_gradient": lambda u, _: u, "inner_vjp": lambda x, _, z, v: v.mean(axis=0)}
    oracle = rayopt.ConditionalComposition(
        lambda u, _: (u**2).sum(axis=1) / 2,
        lambda x, _, noise: x + noise,
        [1.0],
        sample_outer=lambda rng, n: np.zeros(n),
        sample_inner=lambda rng, outer, k: rng.normal(size=(len(outer), k, 1)),
        **derivatives if by_hand else {},
    )
    with rayopt.Sampler(oracle, shards=0) as sampler:
        queries = [Query(oracle.x0, 24), Query(oracle.x0, 48)]
        plain, halved = (sampler.batch(8).estimate(queries, antithetic=a) for a in (False, True))
    assert halved.noise([1, -1]) < 1e-12 < 1e-4 < plain.noise([1, -1])
