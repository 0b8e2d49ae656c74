"""Questions about the methods that only a measurement answers."""

import common
import numpy as np

import rayopt
from rayopt.core.oracle import Query

CURVATURES = np.array([1.0, 0.5])


def exponent(make_plan, epsilons, seeds=3):
    """Of the samples against the mean stationarity, under a corollary's settings."""

    def gradient(x, eta, size, rng):
        return CURVATURES * x + (1 / eta + rng.normal(size=2) / size**0.5) / 2**0.5

    oracle, points = rayopt.FunctionOracle(gradient, np.ones(2)), []
    for epsilon in epsilons:
        plan = make_plan(
            rayopt.Theory(epsilon=epsilon, lipschitz=1, sigma=1, bias=rayopt.PowerLaw(1, 1))
        )
        squares = [np.sum(CURVATURES**2)] * seeds
        for seed in range(seeds):
            result = rayopt.minimize(
                oracle,
                plan.solver,
                steps=plan.steps,
                seed=seed,
                shards=0,
                blocks=1,
                callback=lambda step, s=squares: s.append(np.sum((CURVATURES * step.x) ** 2)),
            )
        points.append((np.mean(squares), result.cost.samples))
    return slope(points)


def slope(points):
    squares, samples = np.log(points).T
    return -np.polyfit(squares / 2, samples, 1)[0]


def exponents():
    plans = {
        "B-SGD": (lambda theory: theory.bsgd(), [0.2, 0.1, 0.05, 0.025]),
        "AB-SG": (lambda theory: theory.absg(), [0.2, 0.1, 0.05, 0.025]),
        "AB-VSG": (
            lambda theory: theory.abvsg(minibatch=False, q=lambda eta: 0),
            [0.1, 0.07, 0.05, 0.035],
        ),
        "ProxAB-SG": (lambda theory: theory.prox_absg(), [0.2, 0.1, 0.05, 0.025]),
    }
    for name, (make_plan, epsilons) in plans.items():
        common.record(f"exponent {name}", exponent=exponent(make_plan, epsilons))


def stages():
    """MProxB-VSG's exponent at ε = 1/n, beside that of the quadratic's closed form."""

    def expected(n):
        # The estimate's error is an autoregression at the rate β, and x follows it at αλ.
        alpha, beta = 1 / n, 32 / n**2
        error, kept = beta / (2 - beta) / 2, (1 - beta) * (1 - alpha * CURVATURES)
        noise = error * alpha * CURVATURES / (2 - alpha * CURVATURES) * (1 + kept) / (1 - kept)
        start = CURVATURES / (2 * alpha * n**3)
        return np.sum(noise + start) + 1 / n**2, 2 * n**3

    for counts, seeds in [([12, 17, 24, 30], 3), ([40, 56, 80, 112], 1), ([1000, 2800], 0)]:
        figures = {"closed_form": slope([expected(n) for n in counts])}
        if seeds:
            epsilons = [1 / n for n in counts]
            figures["measured"] = exponent(lambda theory: theory.mprox_bvsg(), epsilons, seeds)
        common.record(f"MProxB-VSG from {counts[0]} to {counts[-1]} stages", **figures)


def correction():
    """The noise of g(x) − g(x′) at equal work, after a step of a given KL divergence."""
    for env, eta in [
        ("Pendulum-v1", 100),
        ("CartPole-v1", 200),
        ("LunarLander-v3", 100),
    ]:
        oracles = {
            c: rayopt.PolicyGradient(env, normalize=True, correction=c)
            for c in ("resimulate", "importance")
        }
        oracle, ratios = oracles["resimulate"], {}
        size = 16_384 if oracle.engine == "compiled" else 256

        def step(x0, kl, steps, oracle=oracle, eta=eta):
            solver = rayopt.BSGD(
                step_size=kl, batch_size=64, eta=eta, update=rayopt.NaturalGradient()
            )
            return rayopt.minimize(oracle, solver, x0=x0, steps=steps, shards=0).x

        old = step(None, 0.02, 8)
        for kl in (1e-4, 1e-3, 1e-2, 5e-2):
            new, costs = step(old, kl, 1), {}
            for name, each in oracles.items():
                with rayopt.Sampler(each, shards=0, blocks=32) as sampler:
                    estimate = sampler.batch(size).estimate([Query(new, eta), Query(old, eta)])
                    costs[name] = estimate.noise([1, -1]) * sampler.cost.work
            ratios[kl] = float(f"{costs['importance'] / costs['resimulate']:.2g}")
        common.record(f"correction {env}", importance_over_resimulate=ratios)


if __name__ == "__main__":
    common.choose({"exponents": exponents, "stages": stages, "correction": correction})
