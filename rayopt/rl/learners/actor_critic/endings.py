"""The rewards that the critic and the gradient see at a failure, and at an end with a penalty."""

import math

import numpy as np

from rayopt.core import Record
from rayopt.rl.collect.segments import Segments
from rayopt.rl.learners.actor_critic.config import ActorCriticConfig


class Endings(Record, prefix="endings."):
    """A poor policy does best to take a penalty at once, and so never learns to lower its costs.

    So while the mean reward still rises, such an end also forfeits the costs that it would have
    spared. That fades once the rise stops, since paying to leave may be the right answer.
    """

    #: The reward of a step at which the env failed.
    failure: float = 0.0
    #: An early end has a penalty if its reward is below this, the lowest of the other steps.
    lowest: float = -math.inf
    #: The share of the spared costs that it forfeits, and the mean reward when that was last 1.
    share: float = 1.0
    best: float = -math.inf
    #: So the forfeit of each spared step, with γ and the time limit or else 0.
    forfeit: float = 0.0
    discount: float = 1.0
    limit: int = 0

    def after(self, sample: Segments, new: int, config: ActorCriticConfig) -> "Endings":
        """With a sample that holds so many new steps."""
        usual = ~np.isnan(sample.rewards)
        usual[sample.ends[sample.over]] = False
        if not usual.any():
            return self.replace(forfeit=0.0)
        rewards = sample.rewards[usual]
        mean, error = float(rewards.mean()), float(rewards.std()) / math.sqrt(len(rewards))
        share, best = self.share * config.memory ** (new / config.batch), self.best
        if mean - 2 * error > best:
            share, best = 1.0, mean
        lowest, forfeit = float(rewards.min()), share * min(mean, 0)
        return self.replace(lowest=lowest, share=share, best=best, forfeit=forfeit)

    def applied(self, steps: Segments, horizon: int) -> Segments:
        """The steps with those rewards. With no time limit, an end spares a `horizon`."""
        early = steps.ended_early(self.limit) & (steps.rewards[steps.ends] < self.lowest)
        spared = self.limit - steps.ages[early] if self.limit else horizon
        rate = max(1 - self.discount, 1e-12)
        rewards = np.where(np.isnan(steps.rewards), self.failure, steps.rewards)
        rewards[steps.ends[early]] -= self.forfeit * np.expm1(-rate * spared) / rate
        return steps.replace(rewards=rewards)
