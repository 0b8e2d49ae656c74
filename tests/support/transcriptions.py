"""The paper's pseudo-code, line by line. It shares no code with rayopt.

`sample(draw, B, x, eta)` is ∇f on batch number `draw`. Each function returns the iterates after
the first, and the η of each step. `alpha` and `beta` are functions of the step, from 0.
"""

import numpy as np

norm = np.linalg.norm


def smallest(levels, passes):
    return next((eta for eta in levels if passes(eta)), levels[-1])


def bsgd(sample, x, K, alpha, B, eta):
    for k in range(K):
        x = x - alpha(k) * sample(k, B(k), x, eta(k))
        yield x, eta(k)


def absg(sample, x, K, alpha, B, levels, h, r):
    for k in range(K):
        for eta in levels:
            g = sample(k, B, x, eta)
            if np.sqrt(2) * h(eta) <= norm(g) - r:
                break
        x = x - alpha(k) * g
        yield x, eta


def abvsg(sample, x, K, alpha, beta, B1, B, levels, h, gamma, q=None, tau=None, prox=None):
    def move(x, g, a):
        return prox(x - a * g, a) if prox else x - a * g

    def passes(eta, size):
        return h(eta) ** 2 <= gamma * size**2 and (q is None or q(eta) <= tau * size**2)

    for eta in levels:
        g = sample(0, B1, x, eta)
        if passes(eta, norm(x - move(x, g, alpha(0))) / alpha(0)):
            break
    for k in range(K):
        new_x = move(x, g, alpha(k))
        yield new_x, eta
        size = norm(new_x - x) / alpha(k)
        new_eta = smallest([e for e in levels if e >= eta], lambda e, s=size: passes(e, s))
        g = sample(k + 1, B, new_x, new_eta) + (1 - beta(k + 1)) * (g - sample(k + 1, B, x, eta))
        x, eta = new_x, new_eta


def prox_absg(sample, x, K, alpha, B, levels, h, prox, L=None, r=0):
    eta, old_x = levels[0], None
    for k in range(K):
        if k >= 1:
            factor = 1 / (2 * alpha(k) * alpha(k - 1)) - (L or 1 / (2 * alpha(k))) / (2 * alpha(k))
            bound = np.sqrt(factor) * (norm(x - old_x) - r)
            eta = smallest(levels, lambda e, b=bound: h(e) <= b)
        old_x, x = x, prox(x - alpha(k) * sample(k, B, x, eta), alpha(k))
        yield x, eta


def mprox_bvsg(sample, x, K, alpha, beta, B0, B, etas, prox):
    for s, eta in enumerate(etas):
        g = sample(s * K, B0[s], x, eta)
        for k in range(K):
            new_x = prox(x - alpha * g, alpha)
            yield new_x, eta
            draw = s * K + k + 1
            g = sample(draw, B, new_x, eta) + (1 - beta) * (g - sample(draw, B, x, eta))
            x = new_x


def mlmc(sample, x, K, alpha, levels, choose, prox):
    """Levy et al., with one sample a step on a doubling grid."""
    chances = [2.0**-j for j in range(1, len(levels) - 1)] + [2.0 ** -(len(levels) - 2)]
    for k in range(K):
        j = 1 + choose(k, chances)
        step = sample(k, 1, x, levels[j]) - sample(k, 1, x, levels[j - 1])
        x = prox(x - alpha * (sample(k, 1, x, levels[0]) + step / chances[j - 1]), alpha)
        yield x, levels[j]
