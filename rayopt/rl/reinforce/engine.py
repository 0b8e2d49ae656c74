"""What the two engines have in common: one block's rollouts under one policy."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from rayopt.core.oracle import Array, Block, Cache, Request
from rayopt.rl.policies.policy import Policy
from rayopt.rl.reinforce.estimator import Visits


@dataclass(frozen=True)
class Task:
    request: Request
    block: Block
    cache: Cache
    policy: Policy
    #: The rollouts are as long as the largest of these. Each gives a gradient.
    etas: list[float]
    #: Gradients to take on the same rollouts by importance weights.
    others: list[tuple[Policy, float]]
    #: How many steps to send back as rows, for the baseline and the Fisher matrix.
    rows: int

    @property
    def top(self) -> float:
        return max(self.etas + [eta for _, eta in self.others])


@dataclass
class Outcome:
    #: Sums over the block's rollouts, for `etas` and then for `others`.
    gradients: Array
    #: The length of each rollout, and how much of that was found in the cache.
    lengths: Array
    cached: Array
    #: Sums of the plain and of the discounted returns.
    returns: Array
    rows: Visits
    #: How many rollouts said whether they succeeded, and how many did.
    successes: Array = field(default_factory=lambda: np.zeros(2))


class Engine(Protocol):
    def block_count(self, batch_size: int) -> int: ...

    def holds(self, request: Request) -> bool:
        """Whether shards keep this batch's rollouts for a search. It must not depend on η."""

    def run(self, task: Task) -> Outcome: ...
