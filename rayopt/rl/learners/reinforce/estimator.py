"""The paper's truncated policy gradient, on recorded rollouts.

    g = − Σ_{t<η} γᵗ (Σ_{t≤h<η} γ^{h−t} r_h − baseline_t) ∇log π(a_t | s_t)

The baseline has two parts, and neither depends on a rollout's own actions, so both leave the mean
of g as it is: a value function fitted on the previous step, and the mean residual of the *other*
rollouts at the same time.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Arrays, Block, Cache, Request
from rayopt.rl.learners.reinforce.values import Network, Quadratic, time_terms, value_of
from rayopt.rl.policies.policy import Policy
from rayopt.rl.rollouts import Rollouts

#: Rows in one backward pass: enough for fast matrix products, few enough to stay in the cache.
_CHUNK = 2048


class Visits(NamedTuple):
    """Some steps of a batch, as `Piece.rows`: for the baseline and the Fisher matrix."""

    observations: Array
    time: Array
    returns: Array
    horizon: Array


@dataclass(frozen=True)
class Estimator:
    discount: float
    #: Whether time t has the weight γᵗ.
    weighted: bool
    #: "state", "network", "time" or None.
    baseline: str | None
    time_limit: int | None
    #: λ of generalised advantage estimation. Below 1, the value function stands in for far rewards.
    gae: float = 1.0

    def horizon(self, eta: float) -> int:
        return int(min(eta, self.time_limit or eta))

    def span(self, remaining: Array) -> Array:
        """The discounted length of so many steps."""
        gap = 1 - self.discount
        return np.asarray((1 - self.discount**remaining) / gap if gap else 1.0 * remaining)

    def weights(self, time: Array) -> Array:
        return np.asarray(self.discount**time if self.weighted else np.ones(len(time)))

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
        horizon = self.horizon(eta)
        rollouts = rollouts.cut(horizon)
        live = rollouts.live
        rows, samples = rollouts.observations[live], rollouts.samples[live]
        ratios, values = live.astype(float), np.zeros(live.shape)
        if behaviour is not None:
            both = policy, behaviour
            logs = [p.head.log_probability(p.network(rows), p.log_std, samples) for p in both]
            ratios[live] = logs[0] - logs[1]
            ratios = np.exp(np.cumsum(ratios, axis=0)) * live
        time, decay = np.arange(len(live)), self.decay(context)
        if context:
            terms = time_terms(time, horizon, self.discount)[np.nonzero(live)[0]]
            values[live] = value_of(context)(rows, terms)
            values *= self.span(horizon - time)[:, None]
        rewards = rollouts.rewards.astype(np.float64)
        rewards[:-1] += self.discount * (1 - decay) * values[1:]
        residuals = self.returns(rewards * ratios, decay) - ratios * values
        others = live.sum(axis=1, keepdims=True) - 1 + self.shrinkage(context)
        residuals -= ratios * (residuals.sum(axis=1, keepdims=True) - residuals) / others
        coefficients = (-self.weights(time)[:, None] * residuals)[live].astype(np.float32)
        total = np.zeros(len(policy.x))
        for start in range(0, len(rows), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            out, backward, *_ = policy.network.linearize(rows[chunk])
            by_out, by_log_std = policy.head.score(out, policy.log_std, samples[chunk])
            total += np.concatenate(
                [backward(by_out * coefficients[chunk, None]), coefficients[chunk] @ by_log_std]
            )
        return total

    def fit(self, context: Arrays, rows: Visits) -> Arrays:
        """The next value function, from the rows that a step's blocks sent."""
        z, time, returns, horizon = rows
        usable = np.isfinite(z).all() and np.isfinite(returns).all()
        if self.baseline not in ("state", "network") or not usable:
            return context
        span, kind = self.span(horizon - time), Network if self.baseline == "network" else Quadratic
        terms, weights = time_terms(time, horizon, self.discount), self.weights(time) * span**2
        return kind.fit(context, z, terms, returns / span, weights)._asdict()


@dataclass(frozen=True)
class Task:
    request: Request
    block: Block
    cache: Cache
    policy: Policy
    #: The rollouts are as long as the largest of these. Each gives a gradient.
    etas: list[float]
    #: Gradients to take on the same rollouts by importance weights.
    others: list[tuple[Policy, float]]
    #: How many steps to send back as rows, for the baseline and the Fisher matrix.
    rows: int

    @property
    def top(self) -> float:
        return max(self.etas + [eta for _, eta in self.others])


@dataclass
class Outcome:
    #: Sums over the block's rollouts, for `etas` and then for `others`.
    gradients: Array
    #: The length of each rollout, and how much of that was found in the cache.
    lengths: Array
    cached: Array
    #: Sums of the plain and of the discounted returns.
    returns: Array
    rows: Visits
    #: How many rollouts said whether they succeeded, and how many did.
    successes: Array = field(default_factory=lambda: np.zeros(2))
    #: The rewards that lay outside `reward_range`.
    clipped: int = 0
