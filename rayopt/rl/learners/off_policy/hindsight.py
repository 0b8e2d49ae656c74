"""Learning from a step as if its goal had been one that the episode went on to reach.

That is hindsight experience replay (Andrychowicz et al. 2017).
"""

import numpy as np
from numpy.random import Generator

from rayopt.rl.collect.segments import FAILED, TERMINATED
from rayopt.rl.envs.goals import Goals
from rayopt.rl.learners.off_policy import kernels
from rayopt.rl.learners.off_policy.buffer import ReplayBuffer, Rows
from rayopt.rl.learners.off_policy.targets import Paths


def unexplained(goals: Goals, rows: Rows, bounds: tuple[float, float]) -> int:
    """How many of a round's rewards `compute_reward` does not give, within these bounds."""
    known = (rows.kinds[:-1] == 0) & ~np.isin(rows.kinds[1:], [FAILED, TERMINATED])
    steps, after = rows.at(known.nonzero()[0]), rows.observations[1:][known]
    found = goals.rewards(
        after[:, goals.achieved], steps.observations[:, goals.desired], steps.infos
    )
    return int(np.sum(~np.isclose(found.clip(*bounds), steps.rewards, rtol=1e-3, atol=1e-6)))


def relabelled(
    paths: Paths,
    buffer: ReplayBuffer,
    goals: Goals,
    bounds: tuple[float, float],
    share: float,
    rng: Generator,
) -> Paths:
    """The paths, of which about this share has another goal. Their arrays are reused."""
    rows, seen = buffer.rows, buffer.rows.observations
    # What a termination has achieved is not seen, so those paths stay as they were.
    usable = rows.kinds[paths.places[-1]] != TERMINATED
    some = (usable & (rng.random(len(usable)) < share)).nonzero()[0]
    later = paths.places[0, some]
    kernels.walk(later, buffer.onward, rows.kinds, TERMINATED, rng.random(len(some)))
    wanted = seen[later, goals.achieved]
    paths.first[some, goals.desired] = paths.last[some, goals.desired] = wanted
    for ahead, rewards in enumerate(paths.rewards):
        going = paths.lengths[some] > ahead
        some, wanted = some[going], wanted[going]
        here, there = paths.places[ahead : ahead + 2, some]
        achieved, infos = seen[there, goals.achieved], rows.infos[here]
        new, old = (
            goals.rewards(achieved, g, infos).clip(*bounds)
            for g in (wanted, seen[here, goals.desired])
        )
        rewards[some] += new - old  # so that a fine which no goal explains stays
        ended = some[goals.terminated(achieved, wanted, infos)]
        paths.lengths[ended], paths.over[ended] = ahead + 1, True
    return paths
