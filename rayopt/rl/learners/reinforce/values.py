"""Value functions for the baseline. Each is fitted on one step's rows and used in the next.

They model a *rate*: the return over the discounted length of what is left of the rollout. That
lets one fit serve every η.
"""

from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Arrays
from rayopt.rl.policies.networks import MLP

#: A quadratic is linear in so many leading observation entries, and quadratic in so many.
_LINEAR, _QUADRATIC = 256, 24
TIME_TERMS = 3
#: A network's hidden widths, and its fit: Adam steps, their batch and their size.
_HIDDEN, _STEPS, _BATCH, _STEP_SIZE = (64, 64), 60, 128, 2e-3


def time_terms(time: Array, horizon: Array | int, discount: float) -> Array:
    # Nearness to the cut matters on the discount's scale, or without one on the horizon's.
    end = discount ** (horizon - time) if discount < 1 else time / horizon
    return np.stack([np.ones_like(end), end, 1 / (1 + time / 10)], axis=-1)


class Quadratic(NamedTuple):
    """clip(linear·z + zᵀ quadratic z + time terms), for scaled observations z."""

    linear: Array = np.zeros(0)
    quadratic: Array = np.zeros((0, 0))
    time: Array = np.zeros(TIME_TERMS)
    bounds: Array = np.zeros(2)

    def __call__(self, z: Array, terms: Array) -> Array:
        lead = z[:, : len(self.quadratic)]
        squares = np.einsum("ni,ni->n", lead @ self.quadratic.astype(np.float32), lead)
        rates = z[:, : len(self.linear)] @ self.linear + squares + terms @ self.time
        return np.clip(rates, *self.bounds)

    @classmethod
    def fit(
        cls, context: Arrays, z: Array, terms: Array, rates: Array, weights: Array
    ) -> "Quadratic":
        """By weighted ridge regression."""
        lead, roots = z[:, :_QUADRATIC], np.sqrt(weights)
        left, right = np.triu_indices(lead.shape[1])
        parts = [z[:, :_LINEAR], lead[:, left] * lead[:, right], terms]
        features = np.concatenate(parts, axis=1) * roots[:, None]
        gram = features.T @ features
        np.fill_diagonal(gram, gram.diagonal() * (1 + 0.1 * len(gram) / len(z)) + 1e-12)
        solution = np.linalg.solve(gram, features.T @ (rates * roots))
        linear, products, by_time = np.split(solution, [parts[0].shape[1], -TIME_TERMS])
        quadratic = np.zeros((lead.shape[1], lead.shape[1]))
        quadratic[left, right] = products
        # A quadratic must not run wild on states that it has not seen.
        return cls(linear, quadratic, by_time, np.array([rates.min(), rates.max()]))


class Network(NamedTuple):
    """A small tanh network, whose inputs and output are standardised by running moments."""

    parameters: Array
    #: Means and deviations: of each observation entry, and last of the rate.
    moments: Array

    def _inputs(self, z: Array, terms: Array) -> tuple[MLP, Array]:
        scaled = np.clip((z - self.moments[0, :-1]) / self.moments[1, :-1], -10, 10)
        return MLP((z.shape[1] + 1, *_HIDDEN, 1), "tanh"), np.hstack(
            [scaled, terms[:, 1:2]], dtype=np.float32
        )

    def __call__(self, z: Array, terms: Array) -> Array:
        network, inputs = self._inputs(z, terms)
        return np.asarray(
            network.bind(self.parameters)(inputs)[:, 0] * self.moments[1, -1] + self.moments[0, -1]
        )

    @classmethod
    def fit(
        cls, context: Arrays, z: Array, terms: Array, rates: Array, weights: Array
    ) -> "Network":
        """A few steps of Adam from the last fit."""
        columns = np.column_stack([z, rates])
        moments = np.array([columns.mean(axis=0), columns.std(axis=0) + 1e-3])
        moments = (0.9 * context.get("moments", moments) + 0.1 * moments).astype(np.float32)
        network, inputs = cls(np.zeros(0), moments)._inputs(z, terms)
        targets = ((rates - moments[0, -1]) / moments[1, -1]).astype(np.float32)[:, None]
        parameters = context["parameters"] if context else network.initial(0)
        batches = np.random.default_rng(0).choice(
            len(z), (_STEPS, _BATCH), p=weights / weights.sum()
        )
        mean = square = np.zeros(len(parameters))
        for step, batch in enumerate(batches, start=1):
            out, backward, *_ = network.bind(parameters).linearize(inputs[batch])
            gradient = backward(out - targets[batch])
            mean = 0.9 * mean + 0.1 * gradient
            square = square + (gradient * gradient - square) / step
            parameters = parameters - _STEP_SIZE * mean / (np.sqrt(square) + 1e-6)
        return cls(parameters.astype(np.float32), moments)


def value_of(context: Arrays) -> Quadratic | Network:
    return Network(**context) if "parameters" in context else Quadratic(**context)
