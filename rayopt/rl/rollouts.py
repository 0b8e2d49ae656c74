"""Rollouts as arrays, and playing them on Gymnasium envs with one policy call a time step."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.tiles import Tiles
from rayopt.rl.policies.policy import Policy

#: Time steps of noise drawn at once. It is fixed, so a short rollout is a prefix of a long one.
NOISE_STEPS = 64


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
    """Rollouts in progress."""

    def __init__(self, pool: EnvPool, policy: Policy, count: int, rng: np.random.Generator) -> None:
        self.policy, self._pool, self._rng = policy, pool, rng
        self.batch = pool.start(count, rng, policy.architecture.masked)
        self._steps = 0
        #: The times of the rewards that lay outside `reward_range`.
        self.clipped: list[int] = []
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
        batch, policy = self.batch, self.policy
        observations, samples, rewards, lengths = self.rollouts
        count, ranged = len(lengths), self._pool.source.reward_range
        network, head = policy.network.tiled(count), policy.head.tiled(count)
        t, scaled = self._steps, policy.architecture._tiled(count)
        while t < horizon and (alive := batch.alive):
            if t == len(rewards):
                more = min(max(t, 256), horizon - t)
                observations, samples, rewards = (
                    longer(a, more) for a in (observations, samples, rewards)
                )
            if t % NOISE_STEPS == 0:
                self._noise = head.noise(self._rng, policy.log_std, (NOISE_STEPS, count))
            # Lanes that have ended stay in the batch, so that the others' bits do not change.
            observations[t] = rows = scaled(batch.observations)
            samples[t] = sample = head.sample(network(rows), self._noise[t % NOISE_STEPS])
            batch.step(head.action(sample), rewards[t])
            finite = [lane for lane in alive if math.isfinite(rewards[t, lane])] if ranged else []
            self.clipped += [t] * len(self._pool.source.clip_rewards(rewards[t], finite))
            t += 1
            if len(batch.alive) < len(alive):
                lengths[alive] = t
        lengths[batch.alive] = self._steps = t
        self.rollouts = Rollouts(observations, samples, rewards, lengths)


def tile_noise(
    tiles: Tiles, policy: Policy, rngs: dict[int, np.random.Generator], steps: int
) -> Array:
    """The action noise of a tile, by time and lane. Each copy draws from its own stream."""
    shape = steps, tiles.lanes
    drawn = {copy: policy.head.noise(rng, policy.log_std, shape) for copy, rng in rngs.items()}
    first = next(iter(drawn.values()))
    noise = np.zeros((steps, tiles.slots, *first.shape[1:]), dtype=first.dtype)
    for copy, own in drawn.items():
        noise[:, copy % tiles.slots] = own
    return noise.reshape(steps, -1, first.shape[2])


def success_rate(successes: Array) -> float | None:
    """None if no episode said. Some envs say it only where it is true."""
    return None if np.isnan(successes).all() else float(np.nan_to_num(successes).mean())
