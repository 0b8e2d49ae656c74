"""What the driver and the shards tell each other in an update, and what a shard keeps of it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.live_envs import Timeline
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.actor_critic.tape import Endings
from rayopt.rl.envs import infos
from rayopt.rl.envs.failures import Failure

#: A block's episodes so far: the samples of each copy by time and lane, or None if they are lost.
Backup = list[Array | None]


class Round(NamedTuple):
    """What is played in an update."""

    time: Timeline
    eta: int
    blocks: int
    #: One block in so many sends the driver its steps, up to so many.
    stride: int = 1
    rows: int = 0
    #: The blocks that sit it out, since they kill their shard. Their episodes are lost.
    crashed: frozenset[int] = frozenset()

    def copies(self, block: int) -> range:
        size, larger = divmod(self.time.copies, self.blocks)
        return range(block * size + min(block, larger), (block + 1) * size + min(block + 1, larger))


class Played(NamedTuple):
    """What the driver learns of a block."""

    endings: Endings
    #: By time and lane, and the steps that each copy is into its episode.
    samples: Array
    ages: list[int]
    #: Whether an episode could not be replayed, and started afresh.
    afresh: bool
    segments: Segments | None
    infos: infos.Totals
    #: The episodes in which the env failed, and the first of them.
    failures: int = 0
    failure: Failure | None = None


class Advantages(NamedTuple):
    """How steps are judged: Σ (γλ)ᵏ × mix · (δ − mean), up to a cut every η steps."""

    round: Round
    #: By query: γλ, and the weight of each discount's δ.
    factors: Array
    mixes: Array
    #: By discount.
    discounts: Array
    means: Array
    #: The pieces that each block's steps are cut into.
    shares: int = 1
    #: The x that played, where it is not the query's.
    played: Array | None = None
    critic: Critic | None = None
    #: The shift and the scale of the critic's observations.
    scaling: tuple[Array, Array] | None = None
    #: What rewards are clipped to, and whether those that may be a rare prize are spared.
    bounds: Array | None = None
    only_absurd: bool = False
    #: The reward of a step at which the env failed.
    worst: float = 0.0


class Probe(NamedTuple):
    """Which steps show the curvature: of one piece in so many, one step in so many."""

    how: Advantages
    blocks: int
    stride: int


@dataclass
class Kept:
    """A block's steps, which stay on its shard until the next draw."""

    segments: Segments
    frames: Array
    played: Played
    #: Steps that were played again, and that no piece has reported yet.
    replayed: int = 0
    #: By level and step.
    advantages: Array | None = None
    #: Some queries, and their sums, which were taken along with an earlier block's.
    summed_early: tuple[object, Array] | None = None
    #: By a share's first step, the log-probabilities of its actions as they were drawn.
    logs: dict[int, Array] = field(default_factory=dict)
    #: Likewise, the x that a probe has started from last, and its outputs.
    outputs: dict[int, tuple[Array, Array]] = field(default_factory=dict)


def joined(parts: list[Kept], rows: int) -> Kept:
    """A block from its copies. It shows the driver about so many of its steps."""
    own = parts[0]
    if len(parts) > 1:
        columns = zip(*(part.played for part in parts), strict=True)
        endings, samples, ages, afresh, _, totals, counts, failures = columns
        reports = infos.joined(totals), sum(counts), next(filter(None, failures), None)
        every = Endings.join(endings), np.concatenate(samples, axis=1), [age for (age,) in ages]
        segments = Segments.join([part.segments for part in parts])
        replayed = sum(part.replayed for part in parts)
        frames = np.concatenate([part.frames for part in parts])
        own = Kept(segments, frames, Played(*every, any(afresh), None, *reports), replayed)
    if rows:
        shown = own.segments if own.segments.steps <= rows else own.segments.newest(rows)
        own.played = own.played._replace(segments=shown)
    return own
