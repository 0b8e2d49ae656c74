"""Rollouts as arrays, and playing them on Gymnasium envs with one policy call a time step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.policies.policy import Policy

#: Time steps of noise drawn at once. It is fixed, so a short rollout is a prefix of a long one.
_NOISE_STEPS = 64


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

    @classmethod
    def side_by_side(cls, parts: Sequence["Rollouts"]) -> "Rollouts":
        if len(parts) == 1:
            return parts[0]
        steps = max(len(part.rewards) for part in parts)
        padded = [[longer(a, steps - len(a)) for a in part[:3]] for part in parts]
        observations, samples, rewards = (np.concatenate(a, 1) for a in zip(*padded, strict=True))
        return cls(observations, samples, rewards, np.concatenate([p.lengths for p in parts]))

    @property
    def live(self) -> Array:
        return np.asarray(np.arange(len(self.rewards))[:, None] < self.lengths)


def longer(array: Array, more: int) -> Array:
    return np.concatenate([array, np.zeros((more, *array.shape[1:]), dtype=array.dtype)])


class Wave:
    """Rollouts in progress. With `raw`, they hold observations as the env gave them."""

    def __init__(
        self, pool: EnvPool, policy: Policy, count: int, rng: np.random.Generator, raw: bool = False
    ) -> None:
        self.policy, self._pool, self._rng, self._raw = policy, pool, rng, raw
        self.batch = pool.start(count, rng, policy.architecture.masked)
        self._steps = 0
        self._noise = np.zeros(0)
        self.rollouts = Rollouts(
            np.zeros((0, *self.batch.observations.shape), dtype=np.float32),
            np.zeros((0, count, policy.head.width), dtype=np.float32),
            np.zeros((0, count)),
            np.zeros(count, dtype=np.int64),
        )

    def extend(self, horizon: int) -> None:
        with self.batch.global_seed:
            self._extend(horizon)

    def finish(self, horizon: int) -> None:
        """Play up to `horizon`, and give the envs back."""
        try:
            self.extend(horizon)
        finally:
            self._pool.take_back(self.batch)

    def _extend(self, horizon: int) -> None:
        batch, policy, architecture = self.batch, self.policy, self.policy.architecture
        observations, samples, rewards, lengths = self.rollouts
        count = len(lengths)
        network, head = policy.network.tiled(count), policy.head.tiled(count)
        shift, scale = (np.tile(a, (count, 1)) for a in architecture.row_scaling)
        t, clipped = self._steps, architecture.clip is not None
        high = np.full_like(shift, architecture.clip or np.inf)
        low, rows = -high, np.empty_like(shift)
        while t < horizon and (alive := batch.alive):
            if t == len(rewards):
                more = min(max(t, 256), horizon - t)
                observations, samples, rewards = (
                    longer(a, more) for a in (observations, samples, rewards)
                )
            if t % _NOISE_STEPS == 0:
                self._noise = head.noise(self._rng, policy.log_std, (_NOISE_STEPS, count))
            # Lanes that have ended stay in the batch, so that the others' bits do not change.
            np.subtract(batch.observations, shift, rows)
            rows *= scale
            if clipped:
                np.maximum(np.minimum(rows, high, out=rows), low, out=rows)
            observations[t] = batch.observations if self._raw else rows
            samples[t] = sample = head.sample(network(rows), self._noise[t % _NOISE_STEPS])
            batch.step(head.action(sample), rewards[t])
            t += 1
            if len(batch.alive) < len(alive):
                lengths[alive] = t
        lengths[batch.alive] = self._steps = t
        self.rollouts = Rollouts(observations, samples, rewards, lengths)


def success_rate(successes: Array) -> float | None:
    """None if no episode said. Some envs say it only where it is true."""
    return None if np.isnan(successes).all() else float(np.nan_to_num(successes).mean())
