"""Stretches of episodes as flat arrays, and sums that run along them."""

from collections.abc import Callable, Sequence

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl import outliers


class Segments(Record, prefix="episodes.", stored_as={"truncated": "cut"}):
    """A segment is what one env played of one episode in one update."""

    #: By step, one segment after another. Observations are flat and not scaled.
    observations: Array
    samples: Array
    rewards: Array
    #: By segment: its length, whether it stopped without terminating, and if so where.
    lengths: Array
    truncated: Array
    last: Array

    @classmethod
    def none(cls, inputs: int, width: int) -> "Segments":
        rows, samples = (np.zeros((0, n), dtype=np.float32) for n in (inputs, width))
        numbers = np.zeros(0)
        return cls(rows, samples, numbers, numbers.astype(int), numbers > 0, rows)

    @classmethod
    def join(cls, parts: Sequence["Segments"]) -> "Segments":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def steps(self) -> int:
        return len(self.rewards)

    @property
    def ends(self) -> Array:
        """The row after each segment's last."""
        return self.lengths.cumsum()

    @property
    def final(self) -> Array:
        return terminal_steps(self.lengths, self.truncated)

    def newest(self, steps: int) -> "Segments":
        """The last segments that hold at least so many steps."""
        first = int(np.searchsorted(self.ends, self.steps - steps, side="right"))
        row = int(self.lengths[:first].sum())
        arrays = list(vars(self).values())
        return Segments(*(a[row:] for a in arrays[:3]), *(a[first:] for a in arrays[3:]))

    def scaled(self, scale: Callable[[Array], Array]) -> "Segments":
        return self.replace(observations=scale(self.observations), last=scale(self.last))

    def clipped(self, bounds: Array, only_absurd: bool = False) -> "Segments":
        clip = outliers.without_absurd if only_absurd else outliers.clipped
        return self.replace(rewards=clip(self.rewards, self.final, bounds))

    def mended(self, worst: float) -> "Segments":
        """With this reward for the steps at which the env failed."""
        return self.replace(rewards=np.where(np.isnan(self.rewards), worst, self.rewards))

    def sum_ahead(
        self, values: Array, factors: Array, cuts: Sequence[int] = (), pieces: int = 1
    ) -> Array:
        """Σ factorᵏ × value[t + k] up to the segment's end. Each row of values has a factor.

        A row's sums also stop at each multiple of its entry in `cuts`, counted from the start of
        each of so many equal `pieces`. Not even NaN passes from one of those to another.
        """
        left = (np.repeat(self.ends, self.lengths) - np.arange(self.steps)).reshape(1, pieces, -1)
        if cuts:
            every = np.array(cuts)[:, None, None]
            left = np.minimum(left, every - np.arange(left.shape[2]) % every)
        sums, rates = values.reshape(len(values), pieces, -1).copy(), factors[:, None, None]
        stride, longest = 1, left.max()
        # Doubling strides: log T array operations in place of T.
        while stride < longest:
            sums[..., :-stride] += sums[..., stride:] * (rates * (left[..., :-stride] > stride))
            stride, rates = 2 * stride, rates * rates
        return sums.reshape(values.shape)


def terminal_steps(lengths: Array, truncated: Array) -> Array:
    """By step, whether the episode terminated there."""
    final = np.zeros(lengths.sum(), dtype=bool)
    final[lengths.cumsum() - 1] = ~truncated
    return final
