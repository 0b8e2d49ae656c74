"""The paper's truncated policy gradient, on recorded rollouts.

    g = − Σ_{t<η} γᵗ (Σ_{t≤h<η} γ^{h−t} r_h − baseline_t) ∇log π(a_t | s_t)

The baseline has two parts, and neither depends on a rollout's own actions, so both leave the mean
of g as it is: a value function fitted on the previous step, and the mean residual of the *other*
rollouts at the same time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayopt.oracle import Array, Arrays
from rayopt.problems.policy.policy import Policy

#: The value function is linear in so many leading observation entries, and quadratic in so many.
_LINEAR, _QUADRATIC = 256, 24
_TIME_TERMS = 3
#: Rows in one backward pass: enough for fast matrix products, few enough to stay in the cache.
_CHUNK = 2048


class Rollouts(NamedTuple):
    """Arrays by time and lane. Rewards are 0 from a lane's length on."""

    observations: Array
    samples: Array
    rewards: Array
    lengths: Array

    def cut(self, eta: int) -> "Rollouts":
        lengths = np.minimum(self.lengths, eta)
        steps = lengths.max()
        return Rollouts(
            self.observations[:steps], self.samples[:steps], self.rewards[:steps], lengths
        )

    @property
    def live(self) -> Array:
        return np.asarray(np.arange(len(self.rewards))[:, None] < self.lengths)


class Value(NamedTuple):
    """V(s, t) = span_t × clip(linear·z + zᵀ quadratic z + time terms), for scaled observations z.

    span_t is the discounted length of what is left of the rollout. It lets one fit serve every η.
    """

    linear: Array
    quadratic: Array
    time: Array
    bounds: Array

    @classmethod
    def of(cls, context: Arrays) -> "Value":
        if not context:
            return cls(np.zeros(0), np.zeros((0, 0)), np.zeros(_TIME_TERMS), np.zeros(2))
        return cls(**context)


def _time_terms(time: Array, horizon: Array | int, discount: float) -> Array:
    # Nearness to the cut matters on the discount's scale, or without one on the horizon's.
    end = discount ** (horizon - time) if discount < 1 else time / horizon
    return np.stack([np.ones_like(end), end, 1 / (1 + time / 10)], axis=-1)


@dataclass(frozen=True)
class Estimator:
    discount: float
    #: Whether time t has the weight γᵗ.
    weighted: bool
    #: "state", "time" or None.
    baseline: str | None
    time_limit: int | None
    #: λ of generalised advantage estimation. Below 1, the value function stands in for far rewards.
    gae: float = 1.0

    def horizon(self, eta: float) -> int:
        return int(min(eta, self.time_limit or eta))

    def span(self, remaining: Array) -> Array:
        gap = 1 - self.discount
        return np.asarray((1 - self.discount**remaining) / gap if gap else 1.0 * remaining)

    def tables(self, value: Value, horizon: int, steps: int) -> Array:
        """By time: the weight of the score, span_t, and the time terms of V."""
        time = np.arange(steps)
        weights = self.discount**time if self.weighted else np.ones(steps)
        terms = _time_terms(time, horizon, self.discount) @ value.time
        return np.array([weights, self.span(horizon - time), terms])

    def shrinkage(self, context: Arrays) -> float:
        """Added to the number of other rollouts in their mean. Infinity switches that part off."""
        return np.inf if self.baseline is None else 2.0 if context else 1e-30

    def decay(self, context: Arrays) -> float:
        """λ, once there is a value function."""
        return self.gae if context else 1.0

    def returns(self, rewards: Array, decay: float = 1.0) -> Array:
        """The discounted reward from each time on."""
        returns = rewards.astype(np.float64)
        # Doubling strides: log T array operations in place of T.
        stride, factor = 1, self.discount * decay
        while stride < len(returns):
            returns[:-stride] += factor * returns[stride:]
            stride, factor = 2 * stride, factor * factor
        return returns

    def gradient(
        self,
        policy: Policy,
        rollouts: Rollouts,
        eta: float,
        context: Arrays,
        behaviour: Policy | None = None,
    ) -> Array:
        """The sum of g over the rollouts. If `behaviour` made them, it is importance-weighted."""
        horizon, value = self.horizon(eta), Value.of(context)
        rollouts = rollouts.cut(horizon)
        live = rollouts.live
        rows, samples = rollouts.observations[live], rollouts.samples[live]
        ratios, states = live.astype(float), np.zeros(live.shape)
        if behaviour is not None:
            logs = [
                p.head.log_probability(p.network(rows), p.own, samples) for p in (policy, behaviour)
            ]
            ratios[live] = logs[0] - logs[1]
            ratios = np.exp(np.cumsum(ratios, axis=0)) * live
        lead = rows[:, : len(value.quadratic)]
        states[live] = rows[:, : len(value.linear)] @ value.linear + np.einsum(
            "ni,ni->n", lead @ value.quadratic.astype(np.float32), lead
        )
        weights, span, terms = self.tables(value, horizon, len(live))[:, :, None]
        values, decay = live * span * np.clip(states + terms, *value.bounds), self.decay(context)
        rewards = rollouts.rewards.astype(np.float64)
        rewards[:-1] += self.discount * (1 - decay) * values[1:]
        residuals = self.returns(rewards * ratios, decay) - ratios * values
        others = live.sum(axis=1, keepdims=True) - 1 + self.shrinkage(context)
        residuals -= ratios * (residuals.sum(axis=1, keepdims=True) - residuals) / others
        coefficients = (-weights * residuals)[live].astype(np.float32)
        total = np.zeros(len(policy.x))
        for start in range(0, len(rows), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            out, backward, _ = policy.network.linearize(rows[chunk])
            by_out, by_own = policy.head.score(out, policy.own, samples[chunk])
            total += np.concatenate(
                [backward(by_out * coefficients[chunk, None]), coefficients[chunk] @ by_own]
            )
        return total

    def fit(self, rows: Arrays) -> Arrays:
        """The value function by weighted ridge regression, on rows that a step's blocks sent."""
        z, time, horizon = rows["observations"], rows["time"], rows["horizon"]
        span, lead = self.span(horizon - time), z[:, :_QUADRATIC]
        left, right = np.triu_indices(lead.shape[1])
        parts = [
            z[:, :_LINEAR],
            lead[:, left] * lead[:, right],
            _time_terms(time, horizon, self.discount),
        ]
        weights = np.sqrt(self.row_weights(rows))
        features = np.concatenate(parts, axis=1) * (span * weights)[:, None]
        gram = features.T @ features
        gram[np.diag_indices(len(gram))] *= 1 + 0.1 * len(gram) / len(z)
        gram[np.diag_indices(len(gram))] += 1e-12
        if not (np.isfinite(gram).all() and np.isfinite(rows["returns"]).all()):
            return {}
        solution = np.linalg.solve(gram, features.T @ (rows["returns"] * weights))
        linear, products, terms = np.split(solution, [parts[0].shape[1], -_TIME_TERMS])
        quadratic = np.zeros((lead.shape[1], lead.shape[1]))
        quadratic[left, right] = products
        # A quadratic must not run wild on states that it has not seen.
        rates = rows["returns"] / span
        return Value(linear, quadratic, terms, np.array([rates.min(), rates.max()]))._asdict()

    def row_weights(self, rows: Arrays) -> Array:
        return np.asarray(
            self.discount ** rows["time"] if self.weighted else np.ones(len(rows["time"]))
        )
