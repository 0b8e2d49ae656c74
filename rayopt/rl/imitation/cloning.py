"""Fitting a policy to examples, and how much of them it misses."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rayopt.core import Array
from rayopt.rl.envs import numbers
from rayopt.rl.imitation.config import ImitationConfig
from rayopt.rl.imitation.demonstrations import Examples
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.scaling import Moments

#: The deviation that an action which never moves is taken to have, in half-widths.
_STILL = 0.1


@dataclass(frozen=True)
class Clone:
    """A network in fitting, with the scaling and the spread of the examples so far."""

    design: Architecture
    weights: Array
    #: By entry of a sample: whether it is a discrete choice, and its standard deviation.
    discrete: Array
    spread: Array

    @classmethod
    def start(cls, policy: Policy) -> "Clone":
        """From an untrained policy."""
        discrete = numbers.bounds(policy.head.space)[2]
        weights = policy.x[: len(policy.x) - len(policy.log_std)]
        return cls(policy.architecture, weights, discrete, np.ones(len(discrete)))

    def suited(self, examples: Examples, normalize: bool) -> "Clone":
        """With their spread, and with `normalize` their scaling."""
        design, moments = self.design, Moments.start(len(self.design.shift))
        if normalize:
            moments = moments.including(design.measured(examples.rows, moments.mean))
            design = design.rescaled(*moments.scaling(design))
        used = np.ma.masked_array(examples.samples, ~design.in_effect(examples.rows))
        spread = np.ma.filled(used.std(axis=0, dtype=float), 0)
        return replace(self, design=design, spread=np.where(spread > 1e-6, spread, _STILL))

    def x(self, log_std: Array) -> Array:
        """As a collecting oracle takes it."""
        return np.concatenate([self.weights, log_std, self.design.shift, self.design.scale])

    def fitted(
        self,
        examples: Examples,
        updates: int,
        smoothing: float,
        config: ImitationConfig,
        rng: Generator,
    ) -> "Clone":
        """After so many steps of Adam. A choice counts as random with the chance `smoothing`."""
        design, head, weights = self.design, self.design.head, self.weights.copy()
        rows, (mean, square) = design.scaled(examples.rows), np.zeros((2, len(weights)))
        log_std = np.log(self.spread[~self.discrete], dtype=np.float32)[: len(head.initial)]
        reach = np.where(self.discrete, np.inf, config.huber * self.spread).astype(np.float32)
        for step in range(1, updates + 1):
            some = rng.integers(len(rows), size=config.minibatch)
            linear = Policy(design, np.append(weights, log_std)).network.linearize(rows[some])
            mode = head.mode(linear.out)
            wanted = mode + (examples.samples[some] - mode).clip(-reach, reach)
            slope = head.score(linear.out, log_std, wanted)[0]
            if self.discrete.any():
                slope = slope + smoothing * head.barrier_slope(linear.out)
            gradient = linear.backward(slope)
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / step) * (gradient * gradient - square)
            size = config.step_size * math.sin(math.pi * (step / (updates + 1)) ** 0.5) ** 2
            weights += size * mean / (np.sqrt(square) + 1e-8)
        return replace(self, weights=weights)

    def error(self, examples: Examples) -> float:
        """The share of the actions' variance that it misses. For a choice, that is of the chance
        of being wrong with the commonest.
        """
        design, samples = self.design, examples.samples
        policy = Policy(design, np.append(self.weights, design.head.initial))
        taken = policy.head.action(policy.head.mode(policy.network(design.scaled(examples.rows))))
        gaps = policy.head.samples(numbers.of_batch(policy.head.space, taken)) - samples
        used, shares = design.in_effect(examples.rows), []
        for column in np.flatnonzero(used.any(axis=0)):
            own = gaps[used[:, column], column]
            if self.discrete[column]:
                counts = np.unique(samples[used[:, column], column], return_counts=True)[1]
                shares.append(np.count_nonzero(own) / max(len(own) - counts.max(), 1))
            else:
                shares.append(np.mean(own**2) / self.spread[column] ** 2)
        return float(np.mean(shares))
