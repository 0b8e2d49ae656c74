"""Four oracles written before the rules were tuned, and run only once they were frozen."""

import numpy as np

from oracles.hindsight import Problem, Target


def implicit(*targets):
    """A bilevel gradient, whose inner system gets eta iterations. Bias falls exponentially.

    It has 200 parameters, and gradients of about 10⁶.
    """
    a, wanted, scale = np.linspace(0.1, 0.3, 200), np.resize([1.0, -2.0, 0.5], 200), 1e4

    def gradient(x, eta, size, rng):
        inverse = (1 - (1 - a) ** eta) / a
        return scale * inverse * (inverse * x - wanted + rng.normal(size=200) / size**0.5)

    def excess(x):
        return scale * np.sum((x / a - wanted) ** 2) / 2

    return Problem(gradient, excess, np.zeros(200), (1, 200), *targets, step_unit=1e-6)


def differences(*targets):
    """Poisson rates from central differences of width 4 / eta. Bias is 1/eta², and x about 10⁻³."""
    rates, unit = np.geomspace(0.4, 2.5, 20), 1e-3

    def gradient(x, eta, size, rng):
        width, counts = 4 / eta, rng.poisson(size * rates) / size
        return (np.exp(x / unit) * np.sinh(width) / width - counts) / unit

    def excess(x):
        return np.sum(np.exp(x / unit) - rates * (1 + x / unit - np.log(rates)))

    return Problem(gradient, excess, np.zeros(20), (2, 2000), *targets, step_unit=0.5 * unit**2)


def winners_curse(*targets):
    """Tracking the larger of two equal means, each from eta draws. Bias is 1/√eta.

    It has 2,000 parameters, gradients of about 10⁻⁴, and new noise at each level.
    """
    best, scale = np.resize([1.0, -1.0], 2000), 1e-5 * np.linspace(0.5, 1, 2000)

    def gradient(x, eta, size, rng):
        noise = np.random.default_rng([rng.integers(2**62), eta]).normal(size=2000)
        # The mean over the batch of the larger of two normal means, to its first two moments.
        curse, spread = (2 / (np.pi * eta)) ** 0.5, (4 + 1.36 / eta) / size
        return scale * (x - best - curse + spread**0.5 * noise)

    def excess(x):
        return np.sum(scale * (x - best) ** 2) / 2

    return Problem(gradient, excess, np.zeros(2000), (1, 4096), *targets, step_unit=1e5)


def diffusion(*targets):
    """Start values for geometric Brownian motions, by eta Euler steps. Bias is 1/eta.

    The noise is skewed and grows with x, which is about 100.
    """
    drift, wanted = np.linspace(0.6, 1.2, 5), np.array([300.0, 150.0, 400.0, 250.0, 350.0])

    def gradient(x, eta, size, rng):
        shocks = rng.normal(size=(eta, 2, size, 5)) * 0.5 / eta**0.5
        first, second = np.prod(1 + drift / eta + shocks, axis=0)
        return ((x * first - wanted) * second).mean(axis=0)

    def excess(x):
        return np.sum((x * np.exp(drift) - wanted) ** 2) / 2

    return Problem(gradient, excess, np.zeros(5), (1, 1024), *targets, step_unit=0.05)


PROBLEMS = {
    "implicit": implicit(Target(0.01, 2.5e-7, 2, 32, 8256), Target(0.001, 2.5e-7, 32, 32, 111616)),
    "differences": differences(
        Target(0.01, 1.25e-7, 32, 8, 6656), Target(0.001, 1.25e-7, 128, 16, 124928)
    ),
    "winners_curse": winners_curse(
        Target(0.03, 25000, 32, 64, 26624), Target(0.003, 12500, 128, 512, 3276800)
    ),
    "diffusion": diffusion(Target(0.003, 0.025, 2, 4, 408), Target(0.0003, 0.0125, 8, 16, 12672)),
}
