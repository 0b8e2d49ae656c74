"""The five oracles that the rules were tuned on."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are

from oracles.hindsight import Array, Problem, Target


def uncoupled(problem: Problem) -> Problem:
    """The same problem with fresh noise for each eta, however the generator is seeded."""

    def gradient(x, eta, size, rng):
        return problem.gradient(x, eta, size, np.random.default_rng([rng.integers(2**62), eta]))

    return replace(problem, gradient=gradient)


def softmax(logits: Array) -> Array:
    weights = np.exp(logits - logits.max(axis=0))
    return weights / weights.sum(axis=0)


def cso(*targets: Target) -> Problem:
    """Least squares on covariates seen only as the mean of eta noisy copies. Bias is 1/eta."""
    scale, best = np.geomspace(1, 0.5, 10), np.resize([1.0, -1.0, 0.5, 1.5, -0.5], 10)

    def gradient(x, eta, size, rng):
        a = scale * rng.normal(size=(size, 10))
        y = a @ best + 0.5 * rng.normal(size=size)
        seen = a + rng.normal(size=(eta, size, 10)).mean(axis=0)
        return (seen @ x - y) @ seen / size

    def excess(x):
        return np.sum((scale * (x - best)) ** 2) / 2

    return Problem(gradient, excess, np.zeros(10), (1, 256), *targets)


def lqr(*targets: Target) -> Problem:
    """A discounted linear regulator's gain, by backpropagation through eta noisy steps."""
    a = np.array([[0.95, 0.1, 0.0], [0.0, 0.95, 0.1], [0.0, 0.0, 0.9]])
    b = np.array([[0.1, 0.0], [0.0, 0.05], [0.0, 0.1]])
    discount, shake, eye = 0.95, 0.2, np.eye(3)
    weight = (1 - discount) * (1 + shake**2 * discount / (1 - discount))
    root = math.sqrt(discount)
    least = weight * np.trace(solve_discrete_are(root * a, root * b, eye, np.eye(2)))

    def gradient(x, eta, size, rng):
        k = x.reshape(2, 3)
        loop, s = a - b @ k, rng.normal(size=(eta, size, 3))
        s[1:] *= shake
        for t in range(1, eta):
            s[t] += s[t - 1] @ loop.T
        weighted = 2 * discount ** np.arange(eta)[:, None, None] * s
        adjoint = weighted @ (eye + k.T @ k)
        for t in range(eta - 2, 0, -1):
            adjoint[t] += adjoint[t + 1] @ loop
        direct = k @ weighted.reshape(-1, 3).T @ s.reshape(-1, 3)
        later = b.T @ adjoint[1:].reshape(-1, 3).T @ s[:-1].reshape(-1, 3)
        return (1 - discount) * (direct - later).ravel() / size

    def excess(x):
        k = x.reshape(2, 3)
        loop = root * (a - b @ k)
        if not np.isfinite(loop).all() or np.abs(np.linalg.eigvals(loop)).max() >= 1:
            return math.inf
        square = np.einsum("ij,kl->ikjl", loop, loop).reshape(9, 9)
        visits = np.linalg.solve(np.eye(9) - square, eye.ravel())
        return weight * visits @ (eye + k.T @ k).ravel() - least

    return Problem(gradient, excess, np.zeros(6), (2, 128), *targets)


def iwae(
    *targets: Target, mean=(1.5, -1, 1), spread=(1, 0.8, 1.2), mean_variance=1.0, top=512
) -> Problem:
    """A latent Gaussian's mean and log scale, from the log of a mean of eta importance weights.

    The prior is the proposal, so a small eta shrinks the scale, towards a plateau.
    """
    mean, d = np.array(mean, float), len(mean)
    variance = np.square(spread) + mean_variance**2

    def gradient(x, eta, size, rng):
        y = mean + np.sqrt(variance) * rng.normal(size=(size, d))
        shift = np.exp(x[d:]) * rng.normal(size=(eta, size, d))
        miss = (x[:d] - y + shift) / mean_variance
        pull = softmax(-(miss * miss).sum(axis=2) / 2)[..., None] * miss / (mean_variance * size)
        return np.concatenate([pull.sum(axis=(0, 1)), (pull * shift).sum(axis=(0, 1))])

    def excess(x):
        model = np.exp(2 * x[d:]) + mean_variance**2
        return np.sum(np.log(model / variance) + (variance + (x[:d] - mean) ** 2) / model - 1) / 2

    return Problem(gradient, excess, np.zeros(2 * d), (1, top), *targets)


def entropic(*targets: Target) -> Problem:
    """A portfolio's risk, log E exp(-r.x), from eta returns. A small eta has no minimum at all."""
    scale = np.geomspace(1, 0.5, 10)
    mean = scale * np.resize([0.4, -0.3, 0.2, 0.4, -0.3], 10)

    def gradient(x, eta, size, rng):
        returns = mean + scale * rng.normal(size=(eta, size, 10))
        return -softmax(-(returns @ x)).ravel() @ returns.reshape(-1, 10) / size

    def excess(x):
        return np.sum((scale * x - mean / scale) ** 2) / 2

    return Problem(gradient, excess, np.zeros(10), (2, 512), *targets)


PROBLEMS = {
    "cso": cso(Target(0.02, 0.125, 2, 16, 3360), Target(0.002, 0.25, 8, 64, 54272)),
    "lqr": lqr(Target(0.001, 0.125, 2, 32, 3136), Target(0.0001, 0.25, 32, 64, 40960)),
    "iwae": iwae(Target(0.01, 0.25, 8, 16, 4480), Target(0.001, 0.25, 32, 64, 94208)),
    "entropic": entropic(Target(0.01, 0.25, 2, 64, 4224), Target(0.001, 0.25, 8, 128, 60416)),
    "cso_uncoupled": uncoupled(
        cso(Target(0.02, 0.125, 2, 16, 3008), Target(0.002, 0.125, 8, 64, 60416))
    ),
}
