"""The way into the kernel: a policy as its arguments, and compiling or loading it."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array
from rayopt.rl.kernel.arguments import Baseline, KernelJob, Net
from rayopt.rl.policies.heads import Gaussian
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.policy import Policy

_log = logging.getLogger(__name__)


@cache
def load_kernel() -> Callable[[Net, Baseline, KernelJob], int]:
    import numba

    from rayopt.rl.kernel import caching, functions, simulation

    entry = caching.renamed(simulation.run)
    return caching.cached(numba.njit, entry, nogil=True, **functions.OPTIONS)


def floats(values: ArrayLike) -> Array:
    return np.array(values, dtype=np.float32, order="C")


def net_of(policy: Policy) -> Net:
    design, head, learned = policy.architecture, policy.head, len(policy.log_std)
    network, table = design.network, np.zeros((5, 0))
    assert isinstance(network, MLP)
    if isinstance(head, Gaussian):
        table = np.array(
            [head.deviation(policy.log_std), head.centre, head.half, head.low, head.high]
        )
    weights = floats(policy.x[: len(policy.x) - learned])
    scaling = floats(design.shift), floats(design.scale), float(design.clip or np.inf)
    counts = sum(network.sizes), head.outputs, learned
    squash = isinstance(head, Gaussian) and bool(head.squash)
    kinds = network.activation == "relu", not isinstance(head, Gaussian), squash
    return Net(np.array(network.sizes), weights, *scaling, floats(table.T), *counts, *kinds)


def announced() -> AbstractContextManager[None]:
    """While it is open, say so once if Numba has to compile and cannot load from its cache."""
    from numba.core import event

    class Listener(event.Listener):
        said = False

        def on_start(self, _: event.Event) -> None:
            if not self.said:
                self.said = True
                _log.info("compiling the kernel for this env; later runs load it from a cache")

        def on_end(self, _: event.Event) -> None:
            return

    return event.install_listener("numba:run_pass", Listener())
