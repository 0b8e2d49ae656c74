"""What a learner tells selection about its training, whichever learner it is."""

import math
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.limits import Prices

#: The history's column for the mean length of the training episodes.
LENGTH = "length"
#: Its column for the rewards of an update that lay outside `reward_range`.
CLIPPED = "clipped"


class EpisodeStats(NamedTuple):
    """What a learner's training has seen of the episodes."""

    #: The returns of those that its last update finished.
    returns: Array = np.zeros(0)
    #: The recent means of the return and of the length, or NaN.
    mean: float = math.nan
    length: float = math.nan
    #: From the lowest reward to the highest, and what a failure costs beyond its rewards.
    reward_span: float = 0.0
    failure_fine: float = 0.0
    #: The steps that it would take to rebuild the envs that are in mid-episode.
    rebuild_steps: int = 0
    #: The x of the clone that it started as, and what it has made of any limits.
    clone: Array | None = None
    prices: Prices | None = None
