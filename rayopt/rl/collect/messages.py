"""What the driver and the shards tell each other of a rollout, and what a shard keeps of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.collect.segments import RewardLog, Segments
from rayopt.rl.collect.timeline import Timeline
from rayopt.rl.envs import infos
from rayopt.rl.envs.failures import Failure

#: A block's episodes so far: the actions of each copy by time and lane, or None if they are lost.
Backup = list[Array | None]


class Plan(NamedTuple):
    """What is to be played in a rollout."""

    time: Timeline
    eta: int
    blocks: int
    #: One block in so many sends the driver its transitions, up to so many.
    stride: int = 1
    rows: int = 0
    #: The blocks that sit it out, since they kill their shard. Their episodes are lost.
    crashed: frozenset[int] = frozenset()
    #: Of the costs that have limits. The rewards in segments are net of those, and a log's are not.
    prices: Array = np.zeros(0)

    def copies(self, block: int) -> range:
        """The copies of the env that make up a block."""
        size, larger = divmod(self.time.copies, self.blocks)
        return range(block * size + min(block, larger), (block + 1) * size + min(block + 1, larger))


class BlockReport(NamedTuple):
    """What the driver learns of a block."""

    log: RewardLog
    #: By time and lane, and the steps that each copy is into its episode.
    actions: Array
    ages: list[int]
    infos: infos.Totals
    #: Whether an episode could not be rebuilt, and started afresh.
    afresh: bool = False
    #: The rewards that lay outside `reward_range`.
    clipped: int = 0
    #: The episodes in which the env failed, and the first of them.
    failures: int = 0
    failure: Failure | None = None
    seconds: float = 0.0
    segments: Segments | None = None


@dataclass
class BlockSteps:
    """A block's transitions, which stay on its shard until the next rollout."""

    segments: Segments
    frames: Array
    report: BlockReport
    #: Steps that were played again, and that no piece has reported yet.
    replayed: int = 0

    @classmethod
    def join(cls, parts: list["BlockSteps"], rows: int) -> "BlockSteps":
        """A block from its copies. It shows the driver about so many of its steps."""
        own, reports = parts[0], [part.report for part in parts]
        if len(parts) > 1:
            report = BlockReport(
                RewardLog.join([one.log for one in reports]),
                np.concatenate([one.actions for one in reports], axis=1),
                [age for one in reports for age in one.ages],
                infos.joined(one.infos for one in reports),
                any(one.afresh for one in reports),
                sum(one.clipped for one in reports),
                sum(one.failures for one in reports),
                next((one.failure for one in reports if one.failure), None),
                sum(one.seconds for one in reports),
            )
            segments = Segments.join([part.segments for part in parts])
            frames = np.concatenate([part.frames for part in parts])
            own = cls(segments, frames, report, sum(part.replayed for part in parts))
        if rows:
            shown = own.segments if own.segments.steps <= rows else own.segments.newest(rows)
            own.report = own.report._replace(segments=shown)
        return own

    def take_replayed(self) -> int:
        """`replayed`, for the one piece that reports it."""
        replayed, self.replayed = self.replayed, 0
        return replayed
