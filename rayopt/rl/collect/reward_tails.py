"""On the driver: whether a few rewards make up most of the variance, and which they are."""

import numpy as np

from rayopt.core import Array, Finding, Record
from rayopt.rl.collect.segments import TRUNCATED, RewardLog, episode_times

#: The most rewards that a finding names.
_NAMED = 3


class RewardTails(Record, prefix="tails."):
    """A spike lies further from its rollout's median than all the usual rewards together.

    An episode's last reward is none, since that is often a prize or a fine, and large on purpose.
    """

    #: The largest spikes, each with its squared distance, its episode's seed and its step.
    largest: Array
    #: How many there were, and the sum of their squared distances.
    spikes: int = 0
    spike_squares: float = 0.0
    #: The same of all rewards, and their range.
    count: int = 0
    squares: float = 0.0
    lowest: float = np.inf
    highest: float = -np.inf

    @classmethod
    def start(cls) -> "RewardTails":
        """Before any reward."""
        return cls(np.zeros((0, 4)))

    def after(self, log: RewardLog, share: float) -> "RewardTails":
        """With a further rollout, all but this `share` of whose rewards are usual."""
        rewards, stops = log.rewards, log.lengths.cumsum()
        if not (known := rewards[~np.isnan(rewards)]).size:
            return self
        squares = np.nan_to_num(rewards - np.median(known)) ** 2
        usual = np.sort(squares)[: -1 - int(share * len(squares))]
        spikes = squares > max(usual.sum(), 0 if len(usual) else np.inf)
        spikes[stops[log.kinds >= TRUNCATED] - 1] = False
        seeds, steps = np.repeat(log.seeds, log.lengths), episode_times(log.lengths, log.ages) + 1
        named = np.vstack([self.largest, np.c_[rewards, squares, seeds, steps][spikes]])
        return RewardTails(
            named[np.argsort(-named[:, 1], kind="stable")[:_NAMED]],
            self.spikes + int(spikes.sum()),
            self.spike_squares + float(squares[spikes].sum()),
            self.count + len(known),
            self.squares + float(squares.sum()),
            min(self.lowest, float(known.min())),
            max(self.highest, float(known.max())),
        )

    @property
    def span(self) -> float:
        """From the lowest reward to the highest."""
        return max(self.highest - self.lowest, 0.0)

    def finding(self) -> Finding | None:
        """`heavy_tails`, if the spikes make up most of the variance."""
        if self.spike_squares <= self.squares / 2:
            return None
        named = ", ".join(
            f"{reward:.4g} at step {step:,.0f} after reset(seed={seed:.0f})"
            for reward, _, seed, step in self.largest
        )
        return Finding(
            "heavy_tails",
            f"rewards have heavy tails: {self.spikes:,} of {self.count:,} make up "
            f"{self.spike_squares / self.squares:.0%} of their variance, such as {named}. "
            "Training and scores count them in full",
            "if they are glitches, give the range of the real ones: --reward-range LOW HIGH "
            "(reward_range=)",
        )
