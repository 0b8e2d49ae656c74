"""Five badly scaled oracles, written before the default solver was tuned, and set aside."""

import numpy as np
from scipy.special import log_softmax

from oracles.hindsight import Problem, Target
from oracles.layers import Network
from oracles.zoo import softmax


def heaters(*targets):
    """Bilevel: 30 heaters of unequal power set a rod's temperature, found by eta sweeps."""
    rng, cells = np.random.default_rng(3), np.arange(60)
    sweep = 0.45 * (np.eye(60, k=1) + np.eye(60, k=-1))
    power = np.exp(rng.uniform(-3, 3, 30))
    heat = power * np.exp(-(np.subtract.outer(cells, cells[::2]) ** 2) / 2)
    (values, vectors), best = np.linalg.eigh(sweep), (1 + np.sin(cells[::2] / 2.5)) / power
    steady = np.linalg.solve(np.eye(60) - sweep, heat)
    wanted, modes = steady @ best, vectors.T @ heat

    def gradient(x, eta, size, rng):
        """A sample reads three cells, with noise."""
        read, sums = rng.integers(60, size=3 * size), (1 - values**eta) / (1 - values)
        miss = (vectors @ (sums * (modes @ x)) - wanted)[read] + 3 * rng.normal(size=3 * size)
        return np.bincount(read, miss, 60) @ vectors * sums @ modes / (3 * size)

    def excess(x):
        return np.mean((steady @ x - wanted) ** 2) / 2

    return Problem(gradient, excess, np.zeros(30), (2, 256), *targets)


def maml(*targets):
    """Meta-learning: a start for 40 weights, which each task adapts by a step on eta examples."""
    rng, count = np.random.default_rng(4), 40
    units, turn = np.exp(rng.uniform(-2.5, 2.5, count)), np.linalg.qr(rng.normal(size=(40, 40)))[0]
    mixing = np.geomspace(1, 0.2, count)[:, None] * turn * units
    best, rates = rng.normal(size=count) / units, 0.5 / units**2
    left = mixing @ (np.eye(count) - rates[:, None] * (mixing.T @ mixing))

    def gradient(x, eta, size, rng):
        off = x - best - 0.3 * rng.normal(size=(size, count)) / units
        query, noise = rng.normal(size=(size, count)) @ mixing, 0.1 * rng.normal(size=size)
        support = (rng.normal(size=(eta * size, count)) @ mixing).reshape(eta, size, count)

        def curved(v):
            return np.einsum("nb,nbd->bd", np.einsum("nbd,bd->nb", support, v), support) / eta

        pull = query * (np.sum(query * (off - rates * curved(off)), axis=1) + noise)[:, None]
        return (pull - curved(rates * pull)).mean(axis=0)

    def excess(x):
        return np.sum((left @ (x - best)) ** 2) / 2

    return Problem(gradient, excess, np.zeros(count), (1, 256), *targets)


def factor_model(*targets):
    """IWAE: the loadings, means and log noise of 6 readings in raw units, from eta weights."""
    rng, units = np.random.default_rng(5), np.array([0.2, 1, 3, 10, 30, 0.6])
    best = np.vstack([0.8 * rng.normal(size=(2, 6)) * units, 2 * units, np.log(units)])

    def gradient(x, eta, size, rng):
        x = x.reshape(4, 6)
        seen = rng.normal(size=(size, 2)) @ best[:2] + best[2] + units * rng.normal(size=(size, 6))
        z, scale = rng.normal(size=(eta, size, 2)), np.exp(-x[3])
        miss = (z @ x[:2] + x[2] - seen) * scale
        pull = softmax(-(miss * miss).sum(axis=2) / 2)[..., None] * miss / size
        loadings = z.reshape(-1, 2).T @ pull.reshape(-1, 6) * scale
        sums = pull.sum(axis=(0, 1)) * scale, 1 - (pull * miss).sum(axis=(0, 1))
        return np.concatenate([loadings.ravel(), *sums])

    def covariance(x):
        return x[:2].T @ x[:2] + np.diag(np.exp(2 * x[3]))

    def excess(x):
        x = x.reshape(4, 6)
        try:
            ratio = np.linalg.solve(covariance(x), np.c_[covariance(best), x[2] - best[2]])
        except np.linalg.LinAlgError:
            return np.inf
        square, ratio = (x[2] - best[2]) @ ratio[:, 6], ratio[:, :6]
        return (ratio.trace() - 6 - np.linalg.slogdet(ratio)[1] + square) / 2

    start = np.vstack([0.3 * rng.normal(size=(2, 6)) * units, 0 * units, np.log(2 * units)])
    return Problem(gradient, excess, start.ravel(), (2, 1024), *targets)


def relu_classifier(*targets):
    """A 20-64-32-5 network, whose prediction is the mean over eta noisy copies of its input."""
    rng, net, teacher = (
        np.random.default_rng(6),
        Network(20, 64, 32, 5, relu=True),
        Network(20, 6, 5),
    )
    weights, units = teacher.initial(rng, 2.5), np.exp(rng.uniform(-2, 2, 20))
    test, jitter = rng.normal(size=(1000, 20)), 0.3 * rng.normal(size=(4, 1000, 20))

    def truth(z):
        return log_softmax(2 * teacher.forward(weights, z)[-1], axis=1)

    def predicted(x, copies):
        values = net.forward(x, (units * (copies + 0.5)).reshape(-1, 20))
        return values, values[-1].reshape(len(copies), -1, 5).mean(axis=0)

    def gradient(x, eta, size, rng):
        z, luck = rng.normal(size=(size, 20)), rng.gumbel(size=(size, 5))
        values, logits = predicted(x, z + 0.3 * rng.normal(size=(eta, size, 20)))
        miss = softmax(logits.T).T - np.eye(5)[(truth(z) + luck).argmax(axis=1)]
        return net.backward(x, values, np.tile(miss / (eta * size), (eta, 1)))

    def excess(x):
        logs = truth(test)
        model = log_softmax(predicted(x, test + np.vstack([jitter, -jitter]))[1], axis=1)
        return np.sum(np.exp(logs) * (logs - model)) / len(test)

    return Problem(gradient, excess, net.initial(rng), (1, 64), *targets)


def many_classes(*targets):
    """A softmax over 1,000 classes of 100 inputs in unequal units, with eta sampled negatives."""
    rng, classes, width = np.random.default_rng(7), 1000, 100
    units, common = np.exp(rng.uniform(-2, 2, width)), np.arange(1, classes + 1) ** -1.0
    common /= common.sum()
    centres, chances = 0.25 * rng.normal(size=(classes, width - 1)), np.cumsum(common)
    best = np.c_[centres, np.log(common) - (centres**2).sum(axis=1) / 2] / units

    def draw(shape, rng):
        return chances.searchsorted(chances[-1] * rng.random(shape))

    def rows(size, rng):
        label = draw(size, rng)
        seen = centres[label] + rng.normal(size=(size, width - 1))
        return label, units * np.c_[seen, np.ones(size)]

    def gradient(x, eta, size, rng):
        label, seen = rows(size, rng)
        # Half of the negatives are drawn as labels are, and half uniformly.
        luck = rng.random((eta, size, 2))
        others = np.where(
            luck[..., 0] < 0.5,
            chances.searchsorted(chances[-1] * luck[..., 1]),
            classes * luck[..., 1],
        ).astype(int)
        used, where = np.unique(np.vstack([label, others]), return_inverse=True)
        logits = (x.reshape(classes, width)[used] @ seen.T)[where, np.arange(size)]
        expected = eta * (common[others] + 1 / classes) / 2
        logits[1:] -= np.where(others == label, np.inf, np.log(expected))
        pull, found = softmax(logits) / size, np.zeros((classes, width))
        pull[0] -= 1 / size
        table = np.bincount(
            (where * size + np.arange(size)).ravel(), pull.ravel(), len(used) * size
        )
        found[used] = table.reshape(-1, size) @ seen
        return found.ravel()

    test = rows(500, rng)[1]
    logs = log_softmax(test @ best.T, axis=1)

    def excess(x):
        model = log_softmax(test @ x.reshape(classes, width).T, axis=1)
        return np.sum(np.exp(logs) * (logs - model)) / len(test)

    return Problem(gradient, excess, np.zeros(classes * width), (2, 256), *targets)


#: The work of the loose and of the tight target.
BUDGETS = {
    "heaters": (30_000, 400_000),
    "maml": (15_000, 150_000),
    "factor_model": (60_000, 600_000),
    "relu_classifier": (6_000, 50_000),
    "many_classes": (40_000, 200_000),
}
PROBLEMS = {
    "heaters": heaters(
        Target(0.0044, 2**-1, 2, 32, 29_952, "Adam"), Target(0.00106, 2**-2, 8, 64, 399_872, "Adam")
    ),
    "maml": maml(
        Target(0.00661, 2**-4, 4, 1, 15_000, "Adam"),
        Target(0.000734, 2**-5, 32, 1, 148_000, "Adam"),
    ),
    "factor_model": factor_model(
        Target(0.022, 2**-1, 8, 16, 56_832, "Adam"), Target(0.00787, 2**-1, 16, 64, 581_632, "Adam")
    ),
    "relu_classifier": relu_classifier(
        Target(0.214, 2**-8, 1, 1, 5_525, "Adam"), Target(0.101, 2**-6, 64, 1, 46_400, "Adam")
    ),
    "many_classes": many_classes(
        Target(0.511, 2**-10, 2, 2, 28_008, "Adam"), Target(0.407, 2**-11, 8, 2, 133_824, "Adam")
    ),
}
