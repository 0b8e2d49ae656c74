"""The value of a state at a time, and its errors from one step to the next."""

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Record
from rayopt.rl.collect.segments import Segments
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig
from rayopt.rl.learners.actor_critic.value_network import Adam, ValueNetwork


class Critic(Record, prefix="values."):
    """V = level + mean reward × expected steps left + spread × network(observation, clock).

    So the network meets neither the rewards' units nor their zero. Nothing follows an episode's
    end, be that a termination or a time limit.

    The clock is the expected steps left too, and so stands still where few episodes last to the
    limit. Given the plain time, a critic would put a fall down to that, and not to the state.
    """

    adam: Adam
    inputs: int
    width: int
    level: float = 0.0
    spread: float = 0.0
    mean_reward: float = 0.0
    #: γ, the chance that a step ends its episode early, and the time limit or else 0.
    discount: float = 1.0
    hazard: float = 0.0
    limit: int = 0

    @classmethod
    def start(cls, gains: Array, width: int, rng: Generator) -> "Critic":
        """A critic whose values are 0. `gains` is `Architecture.first_gains`."""
        network = ValueNetwork(len(gains) + 1, width)
        parameters = network.initial(rng)
        network.layers(parameters)[0][: len(gains)] *= gains[:, None]
        return cls(Adam(parameters, *np.zeros((2, len(parameters)), np.float32)), *network)

    @property
    def _network(self) -> ValueNetwork:
        return ValueNetwork(self.inputs, self.width)

    def frozen(self) -> "Critic":
        """Without Adam's means, which the shards do not need."""
        parameters = self.adam.parameters
        return self.replace(adam=Adam(parameters, parameters[:0], parameters[:0]))

    def suited(self, sample: Segments, discount: float, limit: int | None) -> "Critic":
        """With the mean reward and the hazard of these steps, and about the same values."""
        hazard, mean = sample.ended_early(limit).sum() / sample.steps, sample.rewards.mean()
        new = self.replace(discount=discount, limit=limit or 0)
        new = new.replace(hazard=float(hazard), mean_reward=float(mean))
        shift = self._usual(times := sample.times).mean() - new._usual(times).mean()
        return new.replace(level=self.level + float(shift) * bool(self.adam.count))

    def _steps_left(self, times: Array) -> Array:
        rate = max(self.hazard + 1 - self.discount, 1e-12)
        return -np.expm1(-rate * np.maximum(self.limit - times, 0)) / rate

    def _usual(self, times: Array) -> Array:
        return self.mean_reward * self._steps_left(times)

    def with_clock(self, scaled: Segments) -> Segments:
        """The network's inputs, from scaled observations. The methods below take these."""
        most = max(float(self._steps_left(np.zeros(1))[0]), 1)

        def extended(rows: Array, times: Array) -> Array:
            clock = 2 * (self._steps_left(times) / most - bool(self.limit))
            return np.hstack([rows, clock[:, None]], dtype=np.float32)

        rows, last = extended(scaled.observations, scaled.times), extended(scaled.last, scaled.ages)
        return scaled.replace(observations=rows, last=last)

    def td_errors(self, steps: Segments, piece: int | None = None) -> tuple[Array, Array]:
        """δ = r + γV(s′) − V(s) by step, and the network's part of V(s).

        Each `piece` of so many steps gets the bits that it would alone.
        """
        parameters, ends, going = self.adam.parameters, steps.ends, ~steps.over
        own = self._network.predict(parameters, steps.observations, piece) * np.float64(self.spread)
        beyond = self._network.predict(parameters, steps.last[going], piece and 1).astype(float)
        values, ahead = own + self.level + self._usual(steps.times), np.zeros(steps.steps)
        ahead[:-1], ahead[ends] = values[1:], 0
        ahead[ends[going]] = beyond * self.spread + self.level + self._usual(steps.ages[going])
        return steps.rewards + self.discount * ahead - values, own

    def fit(
        self,
        steps: Segments,
        gae_lambda: float,
        step_size: float,
        config: ActorCriticConfig,
        rng: Generator,
    ) -> "Critic":
        """After one pass of Adam over the steps, toward their λ-returns."""
        errors, own = self.td_errors(steps)
        # At a long horizon the level's error is by far the largest, and TD would take many passes
        # to remove it. So solve for it: a unit of level takes this much off each error.
        leaks = np.full(steps.steps, 1 - self.discount)
        leaks[steps.ends[steps.over]] = 1
        rise = errors.mean() / (leaks.mean() + 1 / config.episode) if leaks.any() else 0.0
        errors -= rise * leaks
        targets = own + steps.sum_ahead(errors - errors.mean(), [self.discount * gae_lambda])[0]
        centre, spread = targets.mean(), targets.std()
        spread += config.memory * (self.spread - spread) * (self.spread > 0)
        if not spread > 0:
            return self.replace(level=float(self.level + rise))
        # Wider units leave the values as they are (van Hasselt et al. 2016). Narrower ones do not,
        # since a larger last layer would magnify Adam's noise in the others.
        network, parameters = self._network, self.adam.parameters.copy()
        last = network.layers(parameters)[-1]
        last *= min(self.spread / spread, 1)
        last[-1] -= centre / spread
        order = rng.permutation(steps.steps)
        rows, targets = steps.observations.take(order, axis=0), (targets[order] - centre) / spread
        sizes = np.full_like(parameters, step_size)
        norm = np.abs(rows[: config.minibatch]).sum(axis=1).mean()
        network.layers(sizes)[0][:-1] *= config.critic_norm / max(norm, config.critic_norm)
        adam = self.adam.replace(parameters=parameters)
        decay = step_size * config.crowded_decay * config.crowding
        adam = network.train(adam, rows, targets.astype(np.float32), config.minibatch, sizes, decay)
        level = float(self.level + rise + centre)
        return self.replace(adam=adam, level=level, spread=float(spread))
