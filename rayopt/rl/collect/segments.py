"""Transitions as flat arrays, one stretch of an episode after another."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Record

#: How a segment ends. Its episode goes on, or we cut it short, or the env failed: in those three
#: a value stands in for the rest. Or it is over, by a time limit or a termination.
PAUSED, CUT, FAILED, TRUNCATED, TERMINATED = range(1, 6)


class Segments(Record, prefix="sample."):
    """A segment is what one env played of one episode in one rollout."""

    #: By step. Observations are flat and not scaled, and actions are as the policy drew them. A
    #: step at which the env failed has a reward of NaN, and stays where it was.
    observations: Array
    actions: Array
    rewards: Array
    #: By segment: its length, how it ends, its episode's length by then, and the next observation.
    lengths: Array
    kinds: Array
    ages: Array
    last: Array

    @classmethod
    def none(cls, inputs: int, width: int) -> "Segments":
        """No steps, for observations and actions of these widths."""
        rows, actions = (np.zeros((0, n), dtype=np.float32) for n in (inputs, width))
        whole = np.zeros(0, dtype=int)
        return cls(rows, actions, np.zeros(0), whole, whole, whole, rows)

    @classmethod
    def join(cls, parts: Sequence["Segments"]) -> "Segments":
        """The parts, one after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def steps(self) -> int:
        """How many transitions there are."""
        return len(self.rewards)

    @property
    def ends(self) -> Array:
        """The row of each segment's last step."""
        return self.lengths.cumsum() - 1

    @property
    def over(self) -> Array:
        """By segment, whether no reward follows it."""
        return self.kinds >= TRUNCATED

    @property
    def times(self) -> Array:
        """By step, how many its episode had taken before."""
        return episode_times(self.lengths, self.ages)

    def ended_early(self, limit: int | None) -> Array:
        """By segment, whether its episode was over before this time limit."""
        return self.over & (self.ages < (limit or np.inf))

    def newest(self, steps: int) -> "Segments":
        """The last segments that hold at least so many steps."""
        first = int(np.searchsorted(self.ends, self.steps - steps))
        row = int(self.lengths[:first].sum())
        arrays = list(vars(self).values())
        return Segments(*(a[row:] for a in arrays[:3]), *(a[first:] for a in arrays[3:]))

    def scaled(self, scale: Callable[[Array], Array]) -> "Segments":
        """With this function applied to all observations."""
        return self.replace(observations=scale(self.observations), last=scale(self.last))

    def sum_ahead(
        self, values: Array, factors: Sequence[float], cuts: Sequence[int] = (), pieces: int = 1
    ) -> Array:
        """Σ factorᵏ × values[t + k] up to the segment's end: a row for each factor.

        A row's sums also stop at each multiple of its entry in `cuts`, counted from the start of
        each of so many equal `pieces`. Not even NaN passes from one of those to another.
        """
        left = np.repeat(self.ends + 1, self.lengths) - np.arange(self.steps)
        left = left.reshape(1, pieces, -1)
        if cuts:
            every = np.array(cuts)[:, None, None]
            left = np.minimum(left, every - np.arange(left.shape[2]) % every)
        sums = np.tile(values.reshape(pieces, -1), (len(factors), 1, 1))
        rates, stride, longest = np.array(factors)[:, None, None], 1, left.max()
        # Doubling strides: log T array operations in place of T.
        while stride < longest:
            sums[..., :-stride] += sums[..., stride:] * (rates * (left[..., :-stride] > stride))
            stride, rates = 2 * stride, rates * rates
        return sums.reshape(len(factors), -1)


class RewardLog(NamedTuple):
    """Segments without their observations and actions. The driver gets this of every env."""

    #: By step.
    rewards: Array
    #: By segment, as in `Segments`.
    lengths: Array
    kinds: Array
    ages: Array
    #: Its env, its episode's seed, and its success: 1, 0, or NaN where the env did not say.
    lanes: Array
    seeds: Array
    successes: Array
    #: By step again, the numbers from its info that `EnvSource.watched` names, or NaN.
    infos: Array = np.zeros((0, 0), np.float32)

    @classmethod
    def join(cls, parts: Sequence["RewardLog"]) -> "RewardLog":
        """The parts, one after another."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def weighted(self, weights: Array, costs: int) -> "RewardLog":
        """With the rewards and so many costs times the weight of their lane in its copy."""
        if len(weights) == 1:
            return self
        own, infos = np.repeat(weights[self.lanes % len(weights)], self.lengths), self.infos.copy()
        infos[:, :costs] *= own[:, None]
        return self._replace(rewards=self.rewards * own, infos=infos)

    def episode_sums(self, values: Array, carried: Array) -> Array:
        """By segment, its steps' values added up, plus its lane's `carried` if it goes on one."""
        sums = np.add.reduceat(values, self.lengths.cumsum() - self.lengths)
        going_on = self.ages > self.lengths
        sums[going_on] += carried[self.lanes[going_on]]
        return sums


def episode_times(lengths: Array, ages: Array) -> Array:
    """By step of these segments, how many its episode had taken before."""
    return np.repeat(ages - lengths.cumsum(), lengths) + np.arange(lengths.sum())


def net_rewards(rewards: Array, infos: Array, prices: Array) -> Array:
    """The rewards less the costs, with which the infos start, at these prices."""
    return rewards - (infos[..., : len(prices)] * prices).sum(axis=-1) if prices.any() else rewards
