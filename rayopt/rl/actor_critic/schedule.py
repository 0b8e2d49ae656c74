"""How large the recipe's batch is, and all that follows from that.

Where noise limits a step, k times the batch with k times the KL divergence does what k steps did.
Curvature ends that for large k, and a step is then made of several strides. Time is counted in
ticks: what a step on the first batch does.
"""

import math
from typing import NamedTuple

#: The first batch in env steps, and the bound on the KL divergence of a step on it.
FIRST, _BOUND = 2000, 0.02
#: The ticks after which the bound has halved, and the most that it may be.
_HALVED, _WIDEST = 300, 0.5
#: The batch grows as the root of the ticks over this, up to so many times the first.
_GROWING, _MOST = 25, 4
#: Above that size, a step has so many strides for each first batch, up to a limit.
_STRIDES, _MOST_STRIDES = 0.625, 20
#: The most groups that learn side by side. Each sends the driver a critic and a Fisher matrix.
_GROUPS = 64
#: The steps in one of Adam's batches for the critic, over all its copies, and the fewest of each.
_CRITIC_BATCH, _COPY_BATCH = 512, 64


class Pace(NamedTuple):
    #: Env steps in the batch, and the ticks that a step on it stands for.
    steps: int
    tempo: float
    bound: float

    @classmethod
    def at(cls, clock: float, steps: int | None) -> "Pace":
        """A batch that the user gives does not grow."""
        steps = steps or FIRST * min(max(int(math.sqrt(clock / _GROWING)), 1), _MOST)
        scale = max(steps / FIRST, 1.0)
        bound = min(_BOUND * scale, _WIDEST) / (1 + clock / _HALVED)
        return cls(steps, min(scale, 1.5 * math.sqrt(scale)), bound)

    @property
    def strides(self) -> int:
        scale = self.steps / FIRST
        return min(round(_STRIDES * scale), _MOST_STRIDES) if scale > _MOST else 1

    @property
    def groups(self) -> int:
        """An even number, so that there are two halves."""
        return min(2 * max(1, self.steps // (2 * FIRST)), _GROUPS)

    @property
    def critic_batch(self) -> int:
        """Copies are averaged, so that more of them can each take noisier steps."""
        return max(_CRITIC_BATCH // self.groups, _COPY_BATCH)
