"""The paper's Pendulum study: 20 runs of 50 steps for each method.

The policy and the estimator are the authors': 3-10-10-1 with ReLU, a mean of 2 tanh, a deviation
of 1, no baseline, and every rollout from the state of `reset(seed=0)`.
"""

import warnings

import gymnasium as gym
import numpy as np
import study

import rayopt
from rayopt.rl.kernel.classic import pendulum_observe, pendulum_step

ENV = gym.make("Pendulum-v1")
ENV.reset(seed=0)
ANGLE, SPEED = ENV.unwrapped.state.tolist()


def problem():
    dynamics = rayopt.Dynamics(
        lambda u: (ANGLE, SPEED),
        pendulum_step,
        pendulum_observe,
        action_space=ENV.action_space,
        max_steps=300,
    )
    return rayopt.PolicyGradient(
        dynamics, discount=0.97, hidden=(10, 10), activation="relu", squash=True, deviation=0.5,
        learn_deviation=False, baseline=None,
    )  # fmt: skip


def start(seed=9):
    """Uniform within 1/√inputs, as in torch. Seed 9 is the first with the authors' first return."""
    rng, layers = np.random.default_rng(seed), [(3, 10), (10, 10), (10, 1)]
    return np.concatenate([rng.uniform(-1, 1, (n + 1) * m) / np.sqrt(n) for n, m in layers])


def monitor_of(oracle):
    def monitor(x):
        solver = rayopt.BSGD(step_size=1e-9, batch_size=512, eta=300)
        row = rayopt.minimize(oracle, solver, x0=x, steps=1, shards=0, seed=10**6).history.last()
        return {
            "objective": -row["discounted_return"],
            "return over 300 steps": row["discounted_return"],
        }

    return monitor


def solvers(bias):
    # The authors test h_b² ≤ 0.008 ‖g‖², in steps of 10. Scaling h_b turns the paper's ½ into that.
    levels = range(50, 201, 10)
    plain = {"eta": levels, "bias": lambda eta: bias(eta) * np.sqrt(0.5 / 0.008)}
    momentum = {"eta": levels, "bias": bias, "gamma": 0.008, "batch_size": 50}

    def shrink(k):
        return (1 / (1 + k)) ** (1 / 3)

    return {
        "B-SGD": rayopt.BSGD(step_size=1e-3, batch_size=100, eta=200),
        "AB-SG": rayopt.ABSG(step_size=1e-3, batch_size=100, **plain),
        "AB-VSG": rayopt.ABVSG(step_size=1e-5, beta=0.5, **momentum),
        "AB-VSG, diminishing": rayopt.ABVSG(
            step_size=lambda k: 1e-5 * shrink(k),
            beta=lambda k: 0.5 * shrink(k - 1) ** 2,
            **momentum,
        ),
        "AB-VSG, step 1e-3": rayopt.ABVSG(step_size=1e-3, beta=0.5, **momentum),
    }


if __name__ == "__main__":
    flags, oracle = study.options("pendulum", __doc__), problem()
    with warnings.catch_warnings(action="ignore"):
        fitted = rayopt.calibrate(
            oracle, start(), etas=range(20, 301, 20), batch_size=2**13 if flags.quick else 2**17
        ).model
    print(f"h_b: {fitted}; first return {-monitor_of(oracle)(start())['objective']:.1f}")
    comparison = study.run(
        oracle, solvers(fitted), flags, seeds=20, steps=10 if flags.quick else 50, x0=start(),
        monitor=monitor_of(oracle),
    )  # fmt: skip
    study.present(comparison, ["return over 300 steps"])
    ends = []
    for seed in range(2 if flags.quick else 20):
        x = rayopt.minimize(oracle, solvers(fitted)["B-SGD"], x0=start(seed), steps=50, shards=0).x
        ends.append(-monitor_of(oracle)(x)["objective"])
    print(f"B-SGD from other first weights: {np.sort(ends).round()}")
