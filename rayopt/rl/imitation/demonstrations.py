"""Trajectories as a policy would have seen them, and as a learner takes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.collect.segments import CUT, TERMINATED, TRUNCATED, RewardLog, Segments
from rayopt.rl.episodes import Trajectory
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.senses import senses_of


class Examples(NamedTuple):
    """A policy's rows, before their scaling, and the sample that is wanted for each."""

    rows: Array
    samples: Array

    @classmethod
    def of(cls, trajectories: Sequence[Trajectory], design: Architecture) -> "Examples":
        """From their labels."""
        rows = np.concatenate([_rows(one, design)[: len(one.labels)] for one in trajectories])
        samples = design.head.samples(np.concatenate([one.labels for one in trajectories]))
        acting = design.in_effect(rows).any(axis=1)
        return cls(rows[acting], samples[acting])

    @classmethod
    def join(cls, parts: Sequence["Examples"]) -> "Examples":
        """The parts, one after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def transitions(
    trajectories: Sequence[Trajectory], design: Architecture
) -> tuple[Segments, RewardLog]:
    """Those of trajectories that have their rewards. A log's last step may lead nowhere."""
    parts, logs = [Segments.none(design.width, design.head.width)], []
    for one in trajectories:
        rows, kind = _rows(one, design), TERMINATED if one.terminated else CUT
        kind = TRUNCATED if one.truncated else kind
        if not (steps := len(one.rewards) if kind != CUT else min(len(one.rewards), len(rows) - 1)):
            continue
        ends = np.array([steps]), np.array([kind]), np.array([steps])
        samples, last = design.head.samples(one.actions[:steps]), rows[-1:] * (kind != TERMINATED)
        parts.append(Segments(rows[:steps], samples, one.rewards[:steps], *ends, last))
        infos, episode = one.infos[:steps].astype(np.float32), np.array([[one.lane], [one.seed]])
        logs.append(
            RewardLog._make([one.rewards[:steps], *ends, *episode, np.array([np.nan]), infos])
        )
    whole = Segments.join(parts)
    empty = RewardLog._make([whole.rewards, *[whole.lengths] * 5, whole.rewards, np.zeros((0, 0))])
    return whole, RewardLog.join(logs or [empty])


def _rows(trajectory: Trajectory, design: Architecture) -> Array:
    if not design.remembers:
        return trajectory.observations
    senses, head, rows = senses_of(design, 1), design.head, []
    samples = head.samples(trajectory.actions)
    for t, seen in enumerate(trajectory.observations[:, None]):
        rows.append(senses.look([], seen, [0]).copy())
        if t < len(samples):
            senses.remember(seen, head.action(samples[t : t + 1]), [0])
    return np.concatenate(rows)
