"""Five badly scaled oracles of real kinds, on which the default solver was tuned."""

import numpy as np
from scipy.linalg import expm
from scipy.special import expit, log_softmax

from oracles.hindsight import Problem, Target
from oracles.layers import Network
from oracles.zoo import softmax


def house_prices(*targets):
    """A regression on 8 inputs in raw units, each the mean of eta noisy readings."""
    mean = np.array([140, 3.2, 35, 52_000, 0.12, 8, 600, 0.4])
    spread = np.array([45, 1.1, 20, 15_000, 0.05, 5, 350, 0.5])
    mixing = spread * np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(*[range(8)] * 2))).T
    best = np.append(np.array([70, 10, -25, 40, -15, -20, 12, 8]) / spread, 30)

    def gradient(x, eta, size, rng):
        rows = mean + rng.normal(size=(size, 8)) @ mixing
        price = rows @ best[:8] + best[8] + 30 * rng.normal(size=size)
        seen = rows + 0.5 * spread * rng.normal(size=(eta, size, 8)).mean(axis=0)
        miss = seen @ x[:8] + x[8] - price
        return np.append(miss @ seen, miss.sum()) / size

    def excess(x):
        off = x - best
        return (np.sum((mixing @ off[:8]) ** 2) + (mean @ off[:8] + off[8]) ** 2) / 2

    return Problem(gradient, excess, np.zeros(9), (1, 256), *targets)


def tanh_network(*targets):
    """A 6-24-24-1 network learns a smooth function from noisy sensors of unequal range."""
    net, units, rng = Network(6, 24, 24, 1), np.geomspace(0.1, 5, 6), np.random.default_rng(0)
    test = rng.normal(size=(2000, 6))

    def wanted(z):
        return np.sin(1.5 * z[:, 0]) + 0.6 * z[:, 1] * z[:, 4] + np.tanh(z[:, 2] - z[:, 5])

    def gradient(x, eta, size, rng):
        z, noise = rng.normal(size=(size, 6)), 0.2 * rng.normal(size=size)
        values = net.forward(x, units * (z + 0.3 * rng.normal(size=(eta, size, 6)).mean(axis=0)))
        return net.backward(x, values, (values[-1] - (wanted(z) + noise)[:, None]) / size)

    def excess(x):
        return np.mean((net.forward(x, units * test)[-1][:, 0] - wanted(test)) ** 2) / 2

    return Problem(gradient, excess, net.initial(rng), (1, 128), *targets)


def clicks(*targets):
    """Logistic regression on 10,000 sparse counts with Zipf's law.

    Each row's logit has a known offset, which is the mean of eta simulations.
    """
    rng, count = np.random.default_rng(1), 10_000
    chances = np.cumsum(np.arange(1, count + 1) ** -1.1)
    units = np.exp(rng.normal(size=count))
    best = 0.7 * rng.normal(size=count) / units

    def rows(size, rng):
        columns = chances.searchsorted(chances[-1] * rng.random((size, 12)))
        return columns, units[columns]

    def gradient(x, eta, size, rng):
        columns, values = rows(size, rng)
        clicked = rng.random(size) < expit((best[columns] * values).sum(axis=1))
        offset = 2 * rng.normal(size=(eta, size)).mean(axis=0)
        miss = (expit((x[columns] * values).sum(axis=1) + offset) - clicked) / size
        return np.bincount(columns.ravel(), (miss[:, None] * values).ravel(), count)

    columns, values = rows(5000, rng)
    truth = (best[columns] * values).sum(axis=1)

    def excess(x):
        logits = (x[columns] * values).sum(axis=1)
        return np.mean(
            np.logaddexp(0, logits) - np.logaddexp(0, truth) - expit(truth) * (logits - truth)
        )

    return Problem(gradient, excess, np.zeros(count), (1, 128), *targets)


def drug_model(*targets):
    """Five constants of an ODE from blood levels at random times, by eta implicit Euler steps."""
    best = np.array([1.2, 0.15, 0.4, 0.08, 45.0])  # four rates an hour, and a volume in litres
    times, nudges = np.geomspace(0.25, 48, 24), 1e-20j * np.eye(5)

    def flows(x):
        absorbed, cleared, out, back, _ = x.T
        zero = 0 * out
        rows = [[-absorbed, zero, zero], [absorbed, -cleared - out, back], [zero, out, -back]]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def exact(x):
        return 500 * expm(flows(x) * times[:, None, None])[:, 1, 0] / x[4]

    truth = exact(best)

    def gradient(x, eta, size, rng):
        which, copies = rng.integers(len(times), size=size), x + nudges
        seen = truth[which] + 0.3 * rng.normal(size=size)
        used, where = np.unique(which, return_inverse=True)
        step = np.linalg.inv(np.eye(3) - flows(copies) * times[used, None, None, None] / eta)
        levels = (500 * np.linalg.matrix_power(step, eta)[..., 1, 0] / copies[:, 4])[where]
        return (levels[:, 0].real - seen) @ levels.imag * 1e20 / size

    def excess(x):
        return np.mean((exact(x) - truth) ** 2) / 2 if np.isfinite(x).all() else np.inf

    return Problem(gradient, excess, np.array([0.6, 0.4, 0.2, 0.2, 25.0]), (2, 512), *targets)


def two_towers(*targets):
    """Embeddings of 120 users and 120 items, by a contrastive loss with eta negatives."""
    rng, count, width = np.random.default_rng(2), 120, 8
    users = np.arange(1, count + 1) ** -1.0
    users /= users.sum()
    logs = log_softmax(rng.normal(size=(count, 4)) @ rng.normal(size=(4, count)) * 0.8, axis=1)
    pairs = np.cumsum(users[:, None] * np.exp(logs))

    def gradient(x, eta, size, rng):
        left, right = x.reshape(2, count, width)
        user, item = np.divmod(pairs.searchsorted(pairs[-1] * rng.random(size)), count)
        items = np.vstack([item, rng.integers(count, size=(eta, size))])
        logits = np.einsum("nbw,bw->nb", right[items], left[user])
        # The negatives stand for all items, and the positive is counted once among them.
        logits[1:] += np.where(items[1:] == item, -np.inf, np.log(count / eta))
        pull = softmax(logits)
        pull[0] -= 1
        table = np.bincount((user * count + items).ravel(), pull.ravel() / size, count * count)
        table = table.reshape(count, count)
        return np.concatenate([table @ right, table.T @ left]).ravel()

    def excess(x):
        left, right = x.reshape(2, count, width)
        return users @ np.sum(np.exp(logs) * (logs - log_softmax(left @ right.T, axis=1)), axis=1)

    return Problem(gradient, excess, 0.1 * rng.normal(size=2 * count * width), (2, 256), *targets)


#: The work of the loose and of the tight target.
BUDGETS = {
    "house_prices": (30_000, 600_000),
    "tanh_network": (15_000, 120_000),
    "clicks": (15_000, 120_000),
    "drug_model": (20_000, 200_000),
    "two_towers": (40_000, 250_000),
}
PROBLEMS = {
    "house_prices": house_prices(
        Target(0.00318, 2**-3, 2, 2, 20_220, "Adam"), Target(0.00129, 2**-4, 1, 4, 600_000, "Adam")
    ),
    "tanh_network": tanh_network(
        Target(0.0677, 2**-6, 2, 1, 14_860, "Adam"), Target(0.0116, 2**-7, 8, 2, 115_408, "Adam")
    ),
    "clicks": clicks(
        Target(0.413, 2**-7, 16, 1, 7_552, "Adam"), Target(0.248, 2**-7, 32, 1, 89_312, "Adam")
    ),
    "drug_model": drug_model(
        Target(0.00685, 2**-5, 1, 32, 13_792), Target(0.00107, 2**-7, 1, 64, 114_240)
    ),
    "two_towers": two_towers(
        Target(0.448, 2**-5, 4, 16, 34_176, "Adam"), Target(0.156, 2**-6, 2, 32, 207_232, "Adam")
    ),
}
