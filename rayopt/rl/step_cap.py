"""`max_env_steps`: a hard cap on the steps of checking, training and scoring together."""

import math
from dataclasses import dataclass

from rayopt.rl.envs.env_check import BRIEF_STEPS
from rayopt.sampling.ledger import Ledger

#: The shares of the cap that are kept for the closing score, and for the checks on shards.
_CLOSING, _SHARDS = 0.1, 0.01


@dataclass(frozen=True)
class StepCap:
    """With no `total`, everything is allowed."""

    total: int | None = None
    #: The steps that the closing score needs at least.
    closing: int = 0
    #: What the end of the run has to show: a score, and perhaps a gain or a limit too.
    claims: int = 1

    def left(self, ledger: Ledger) -> float:
        """The steps that may still be taken."""
        if self.total is None:
            return math.inf
        shards = BRIEF_STEPS * (len(ledger.by_shard) + len(ledger.faults))
        return (
            self.total - _planned(ledger) - float(ledger.lost) - max(_SHARDS * self.total, shards)
        )

    def for_training(self, ledger: Ledger) -> float:
        """The same, without those of the closing score.

        Lost work comes out of that score's steps at first, so that it leaves the bits alone.
        """
        if self.total is None:
            return math.inf
        closing = min(max(_CLOSING * self.total, self.closing) * self.claims, self.total / 2)
        planned = (1 - _SHARDS) * self.total - _planned(ledger) - closing
        return min(planned, self.left(ledger) - closing / 2)


def _planned(ledger: Ledger) -> float:
    return ledger.work + float(ledger.evaluation + ledger.setup)
