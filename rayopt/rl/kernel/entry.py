"""The way into the kernel: its arguments, and compiling or loading it."""

import logging
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rayopt.core.oracle import Array
from rayopt.rl.policies.heads import Gaussian
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.policy import Policy

_log = logging.getLogger(__name__)


class Net(NamedTuple):
    sizes: Array
    weights: Array
    shift: Array
    scale: Array
    clip: float
    #: Whether the tape holds observations as the env gave them, and not scaled.
    raw: bool
    #: For each Box action: deviation, centre, half-width, low, high.
    head: Array
    units: int
    outputs: int
    learned: int
    relu: bool
    discrete: bool
    squash: bool


class Baseline(NamedTuple):
    linear: Array
    quadratic: Array
    low: float
    high: float
    shrinkage: float
    discount: float
    decay: float


class Job(NamedTuple):
    reset: int
    step: int
    size: int
    #: By tile: random keys for the policy and the dynamics, steps simulated, and lane lengths.
    keys: Array
    recorded: Array
    lengths: Array
    #: By tile if rollouts are kept, else one for all: the lanes, and by time the scaled
    #: observation, the sample and the reward.
    lanes: Array
    tape: Array
    #: By level. A table has, by time, the weight of the score, the span and the time terms.
    horizons: Array
    tables: Array
    gradients: Array
    #: Scratch space, and outputs.
    units: Array
    deltas: Array
    returns: Array
    rows: Array


@cache
def load_kernel(gradients: bool) -> Any:
    import numba

    from rayopt.rl.kernel import caching, functions, simulation

    entry = caching.renamed(simulation.run if gradients else simulation.play)
    return caching.cached(numba.njit, entry, nogil=True, **functions.OPTIONS)


def floats(values: Any) -> Array:
    return np.array(values, dtype=np.float32, order="C")


def net_of(policy: Policy, raw: bool) -> Net:
    design, head, learned = policy.architecture, policy.head, len(policy.own)
    network, table = design.network, np.zeros((5, 0))
    assert isinstance(network, MLP)
    if isinstance(head, Gaussian):
        table = np.array([head.deviation(policy.own), head.centre, head.half, head.low, head.high])
    return Net(
        np.array(network.sizes),
        floats(policy.x[: len(policy.x) - learned]),
        floats(design.shift),
        floats(design.scale),
        float(design.clip or np.inf),
        raw,
        floats(table.T),
        sum(network.sizes),
        head.outputs,
        learned,
        network.activation == "relu",
        not isinstance(head, Gaussian),
        isinstance(head, Gaussian) and bool(head.squash),
    )


def without_chance(net: Net) -> Net:
    """The same policy, taking its most likely actions."""
    weights, head = net.weights.copy(), net.head.copy()
    head[:, 0] = 0
    if net.discrete:  # at this temperature a softmax is its largest logit
        weights[-(net.sizes[-2] + 1) * net.outputs :] *= 2.0**40
    return net._replace(weights=weights, head=head)


def announced() -> AbstractContextManager[Any]:
    """While it is open, say so once if Numba has to compile and cannot load from its cache."""
    from numba.core import event

    class Listener(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                _log.info("compiling the kernel for this env; later runs load it from a cache")

        def on_end(self, _: Any) -> None:
            return

    return event.install_listener("numba:run_pass", Listener())
