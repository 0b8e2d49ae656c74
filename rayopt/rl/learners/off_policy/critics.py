"""Q functions that give a distribution of the return (Bellemare et al. 2017)."""

from collections.abc import Callable

import numpy as np

from rayopt.core import Array
from rayopt.rl.learners.off_policy import kernels
from rayopt.rl.learners.off_policy.config import OffPolicyConfig
from rayopt.rl.learners.off_policy.dense import Trainee


class Critics:
    """One, or two that keep each other from promising too much. Rows end with an action's code."""

    def __init__(self, networks: list[Trainee], bins: Array) -> None:
        self.networks, self._bins = networks, bins

    def _chances(self, network: Callable[[Array], Array], rows: Array) -> Array:
        out = network(rows)
        out -= out.max(axis=1, keepdims=True)
        np.exp(np.maximum(out, -30, out=out), out)
        out /= out.dot(np.ones_like(self._bins))[:, None]
        return out

    def values(self, rows: Array) -> Array:
        """Q."""
        return np.asarray(self._chances(self.networks[0].own, rows).dot(self._bins))

    def slopes(self, rows: Array, inputs: slice, turn: int) -> Array:
        """The gradient of Q by these inputs, from the critic whose turn it is."""
        network = self.networks[turn % len(self.networks)].own
        chances = self._chances(network, rows)
        chances *= self._bins - chances.dot(self._bins)[:, None]
        return network.back(chances, inputs)

    def fit(
        self,
        rows: Array,
        sums: Array,
        kept: Array,
        later: Array,
        size: float,
        config: OffPolicyConfig,
    ) -> None:
        """A step of this size toward `sums` + `kept` × the return from the `later` rows."""
        chances, *others = (self._chances(network.average, later) for network in self.networks)
        for other in others:
            chances = np.where(((other - chances).dot(self._bins) < 0)[:, None], other, chances)
        wanted = np.zeros_like(chances)
        kernels.subtract_shifted(wanted, chances, self._bins, sums, kept)
        for network in self.networks:
            network.descend(self._chances(network.own, rows) + wanted, size, config)
