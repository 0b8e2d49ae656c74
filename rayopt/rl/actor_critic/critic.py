"""A value network, and its errors from one step to the next."""

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.rl.actor_critic import regression
from rayopt.rl.actor_critic.segments import Segments


class Critic(Record, prefix="value."):
    """value = level + spread × network(observation), so the network never meets a reward's units.

    It has an output for each discount. Its methods take segments whose observations are scaled.
    """

    parameters: Array
    #: Adam's running means of the gradient and of its square. They stay on the driver.
    mean: Array
    square: Array
    level: Array
    spread: Array
    #: Adam's steps so far.
    count: int = 0
    #: A running mean of the parameters, which judges the steps. None stands for the parameters.
    average: Array | None = None

    @classmethod
    def start(cls, inputs: int, outputs: int, rng: Generator, gains: Array | float = 1) -> "Critic":
        """`gains` is `Architecture.first_gains`."""
        parameters = regression.initial(inputs, outputs, rng)
        regression.layers_of(parameters, inputs, outputs)[0][:-1].T[:] *= gains
        return cls(parameters, *np.zeros((2, len(parameters)), np.float32), *np.zeros((2, outputs)))

    def averaged(self, weight: float) -> "Critic":
        """With this weight for the present parameters."""
        old = self.parameters if self.average is None else self.average
        return self.replace(average=old + np.float32(weight) * (self.parameters - old))

    def frozen(self) -> "Critic":
        """The average alone."""
        parameters = self.parameters if self.average is None else self.average
        return Critic(parameters, self.mean[:0], self.square[:0], self.level, self.spread)

    def errors(
        self, segments: Segments, discounts: Array, piece: int | None = None
    ) -> tuple[Array, Array]:
        """δ = r + γV(s′) − V(s), and V(s), by discount and step. V stands in after a cut.

        Each `piece` of so many steps gets the bits that it would alone.
        """
        values, ends = self._values(segments.observations, piece), segments.ends - 1
        ahead, cut = np.empty_like(values), segments.truncated
        ahead[:, :-1], ahead[:, ends] = values[:, 1:], 0
        ahead[:, ends[cut]] = self._values(segments.last[cut], piece and 1)
        return segments.rewards + discounts[:, None] * ahead - values, values

    def _values(self, rows: Array, piece: int | None) -> Array:
        outputs = regression.predict(self.parameters, rows, len(self.level), piece)
        return outputs.T.copy() * self.spread[:, None] + self.level[:, None]

    def fit(
        self,
        segments: Segments,
        discounts: Array,
        decay: float,
        size: int,
        rng: Generator,
        rate: float = 1.0,
    ) -> "Critic":
        """One pass of Adam over all the steps, `size` at a time, toward their λ-returns."""
        (errors, values), factors = self.errors(segments, discounts), discounts * decay
        # Past a cut, errors are taken to go on at their mean. If they stopped there, a value that
        # is off by a constant would make late steps look better or worse than early ones.
        onward = factors / (1 - factors) * errors.mean(axis=1)
        errors[:, segments.ends[segments.truncated] - 1] += onward[:, None]
        targets = values + segments.sum_ahead(errors, factors)
        level, spread = targets.mean(axis=1), targets.std(axis=1)
        spread = np.where(self.spread > 0, 0.8 * self.spread + 0.2 * spread, spread)
        divisor = np.where(spread > 0, spread, np.inf)
        parameters = self.parameters.copy()
        layers = regression.layers_of(parameters, segments.observations.shape[1], len(discounts))
        # The new level and spread leave the values as they are (van Hasselt et al. 2016), but for
        # their mean error, which is put right at once. At a long horizon that error is the largest
        # by far, and Adam would bend the whole network to remove it.
        layers[-1] *= self.spread / divisor
        layers[-1][-1] += (self.level - values.mean(axis=1)) / divisor
        order = rng.permutation(segments.steps)
        rows = segments.observations.take(order, axis=0)
        wanted = ((targets.T - level) / divisor).astype(np.float32)[order]
        mean, square = self.mean.copy(), self.square.copy()
        count = regression.train(parameters, mean, square, self.count, rows, wanted, size, rate)
        return Critic(parameters, mean, square, level, spread, count, self.average)
