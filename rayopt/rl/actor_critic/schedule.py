"""How large the actor-critic's batch is, and all that follows from that.

Where noise limits a step, k times the batch with k times the KL divergence does what k steps did.
Curvature ends that for large k, and a step is then made of several epochs. Time is counted in
effective updates, each of which is what a step on the first batch does.
"""

import math
from typing import NamedTuple

#: The first batch in env steps, and the bound on the KL divergence of a step on it.
FIRST, _BOUND = 2000, 0.02
#: The effective updates after which the bound has halved, and the most that it may be.
_HALVED, _WIDEST = 300, 0.5
#: The batch grows as the root of the effective updates over this, up to so many times the first.
_GROWING, _MOST = 25, 4
#: Above that size, a step has so many epochs for each first batch, up to a limit.
_EPOCHS, _MOST_EPOCHS = 0.625, 20
#: The most groups that learn side by side. Each sends the driver a critic and a Fisher matrix.
_GROUPS = 64
#: The steps in one of Adam's batches for the critic, over all its copies, and the fewest of each.
_CRITIC_BATCH, _COPY_BATCH = 512, 64


class BatchSchedule(NamedTuple):
    #: Env steps in the batch, and the effective updates that a step on it stands for.
    steps: int
    batch_scale: float
    bound: float

    @classmethod
    def at(cls, effective_updates: float, steps: int | None) -> "BatchSchedule":
        """A batch that the user gives does not grow."""
        steps = steps or FIRST * min(max(int(math.sqrt(effective_updates / _GROWING)), 1), _MOST)
        scale = max(steps / FIRST, 1.0)
        bound = min(_BOUND * scale, _WIDEST) / (1 + effective_updates / _HALVED)
        return cls(steps, min(scale, 1.5 * math.sqrt(scale)), bound)

    @property
    def n_epochs(self) -> int:
        scale = self.steps / FIRST
        return min(round(_EPOCHS * scale), _MOST_EPOCHS) if scale > _MOST else 1

    @property
    def groups(self) -> int:
        """An even number, so that there are two halves."""
        return min(2 * max(1, self.steps // (2 * FIRST)), _GROUPS)

    @property
    def critic_batch(self) -> int:
        """Copies are averaged, so that more of them can each take noisier steps."""
        return max(_CRITIC_BATCH // self.groups, _COPY_BATCH)
