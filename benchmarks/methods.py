"""Questions about the methods that only a measurement answers."""

import common
import numpy as np

import rayopt
from rayopt.oracle import Query


def exponents():
    """Samples against the mean stationarity, under each corollary's settings."""
    curvatures, x0 = np.array([1.0, 0.5]), np.ones(2)

    def gradient(x, eta, size, rng):
        return curvatures * x + (1 / eta + rng.normal(size=2) / size**0.5) / 2**0.5

    plans = {
        "B-SGD": (lambda theory: theory.bsgd(), [0.2, 0.1, 0.05, 0.025]),
        "AB-SG": (lambda theory: theory.absg(), [0.2, 0.1, 0.05, 0.025]),
        "AB-VSG": (
            lambda theory: theory.abvsg(minibatch=False, q=lambda eta: 0),
            [0.1, 0.07, 0.05, 0.035],
        ),
        "ProxAB-SG": (lambda theory: theory.prox_absg(), [0.2, 0.1, 0.05, 0.025]),
        "MProxB-VSG": (lambda theory: theory.mprox_bvsg(), [1 / 12, 1 / 17, 1 / 24, 1 / 30]),
    }
    for name, (make_plan, epsilons) in plans.items():
        points = []
        for epsilon in epsilons:
            plan = make_plan(
                rayopt.Theory(epsilon=epsilon, lipschitz=1, sigma=1, bias=rayopt.PowerLaw(1, 1))
            )
            squares = [np.sum((curvatures * x0) ** 2)] * 3
            for seed in range(3):
                result = rayopt.minimize(
                    rayopt.FunctionOracle(gradient, x0),
                    plan.solver,
                    steps=plan.steps,
                    seed=seed,
                    shards=0,
                    blocks=1,
                    callback=lambda step, s=squares: s.append(np.sum((curvatures * step.x) ** 2)),
                )
            points.append((np.log(np.mean(squares)) / 2, np.log(result.cost.samples)))
        common.record(f"exponent {name}", exponent=-np.polyfit(*zip(*points, strict=True), 1)[0])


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
    common.choose({"exponents": exponents, "correction": correction})
