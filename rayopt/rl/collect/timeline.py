"""When each env's episodes start and are cut, and with which seeds.

All envs share one clock, which is Ση. An episode's seed, cut and conditions follow from its
copy's number and the time of its start. So that time and the actions since are all of its state.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

from rayopt.core import Conditions
from rayopt.rl.envs.batch import SEEDS

#: With no time limit, an episode is cut after 2ᵏ horizons with a chance of 2⁻ᵏ⁻¹, up to this k.
#: Each scale then gets as many steps: the start that is scored, and whatever comes much later.
_DOUBLINGS = 6


class Timeline(NamedTuple):
    """The plan of all episodes, as of the start of a rollout."""

    seed: int
    copies: int
    horizon: int
    #: Whether episodes may go on past the horizon.
    endless: bool
    #: Each copy is cut once within so many steps, each at another time, to put them out of step.
    stagger: int
    #: The time now, and that at which all copies started together.
    clock: int = 0
    epoch: int = 0
    #: The time from which `stagger` counts, if that is later.
    staggered: int = 0
    #: The draw that played up to now.
    draw: int = -1
    #: The conditions of episodes that start from each time on.
    stages: Sequence[tuple[int, Conditions]] = ((0, {}),)

    def episode(self, copy: int, start: int) -> tuple[int, int, Conditions]:
        """The seed, the time of the cut, and the conditions of an episode."""
        digest = hashlib.blake2b(b"%d %d %d" % (self.seed, copy, start), digest_size=8).digest()
        luck, seed = divmod(int.from_bytes(digest), SEEDS)
        doublings = _DOUBLINGS - (luck % 2**_DOUBLINGS).bit_length()
        stop = start + (self.horizon << doublings if self.endless else self.horizon)
        cut = max(self.epoch, self.staggered) + math.ceil(self.stagger * (copy + 1) / self.copies)
        if cut > max(start, self.clock):
            stop = min(stop, cut)
        return seed, stop, next(c for since, c in self.stages[::-1] if since <= start)
