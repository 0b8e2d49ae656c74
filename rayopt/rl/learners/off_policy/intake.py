"""A round's steps on their way into the buffer, and what is known of all that are there."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.rl.collect.collector import CollectorState
from rayopt.rl.collect.segments import RewardLog, Segments
from rayopt.rl.learners.off_policy.buffer import Rows


class Intake(Record, prefix="intake."):
    """The buffer takes a round in at the start of the next, so one that fails leaves no trace."""

    fresh: Rows
    #: As for `Rows.of`.
    paused: Array
    #: The number of the first fresh row, and of the first that is of the env as it is now.
    start: int = 0
    since: int = 0
    #: Of the steps from that one on: all, those that have not had their updates, and those whose
    #: reward a goal env's `compute_reward` does not give.
    steps: int = 0
    owed: int = 0
    unexplained: int = 0
    #: The length of the shortest episode, and `Sampler.stage`.
    shortest: float = math.inf
    stage: int = 0

    @property
    def stop(self) -> int:
        """The number after the last fresh row."""
        return self.start + self.fresh.size

    def after(self, steps: Segments, log: RewardLog, envs: int) -> "Intake":
        """With these steps of so many envs as the fresh ones."""
        paused = self.paused if len(self.paused) == envs else np.zeros(envs, int)
        fresh, paused = Rows.of(steps, log, paused)
        shortest = min([self.shortest, *steps.ages[steps.over].tolist()])
        counts = {"steps": self.steps + steps.steps, "owed": self.owed + steps.steps}
        return self.replace(
            fresh=fresh, paused=paused, start=self.stop, shortest=shortest, **counts
        )

    def at_stage(self, stage: int, collected: CollectorState, least: int) -> "Intake":
        """Steps under other conditions are another env's.

        Where those change so often that episodes go on, an episode of each env stays, or `least`.
        """
        if stage == self.stage:
            return self
        if not collected.positions.ages.any():
            return Intake(self.fresh, self.paused, self.start, self.stop, stage=stage)
        kept = int(np.nanmax([collected.envs * collected.returns.length, least]))
        return self.replace(since=max(self.since, self.stop - kept), stage=stage)
