"""On a shard: the policy gradient of the steps that it keeps, and their curvature."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Query
from rayopt.rl.collect.messages import BlockSteps, Plan
from rayopt.rl.collect.segments import Segments
from rayopt.rl.learners.actor_critic.critic import Critic
from rayopt.rl.learners.actor_critic.endings import Endings
from rayopt.rl.learners.actor_critic.natural_gradient import Scores, divergences
from rayopt.rl.learners.actor_critic.value_network import ROWS
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.scaling import CLIP
from rayopt.rl.policies.team import ByKind

#: The most numbers in the gradients of the blocks that are summed together, for one query.
_CELLS = 2**18


class Advantages(NamedTuple):
    """How steps are judged: Σ (γλ)ᵏ (δ − mean) / std, up to a cut every η steps."""

    plan: Plan
    critic: Critic
    #: The shift and the scale of the critic's observations.
    scaling: tuple[Array, Array]
    endings: Endings
    #: γλ by query, the mean of δ, and the standard deviation of the advantages.
    decays: Sequence[float]
    mean: float = 0.0
    std: float = 1.0
    #: The median size of the advantages, over that.
    typical: float = 1.0
    #: The pieces that each block's steps are cut into.
    shares: int = 1
    #: The x that played, where it is not the query's.
    played: Array | None = None


@dataclass
class _Worked:
    """What has been worked out for a block."""

    #: By level and step.
    advantages: Array | None = None
    #: Some queries, and their sums, which were taken along with an earlier block's.
    summed_early: tuple[object, Array] | None = None
    #: By a share's first step, the log-probabilities of its actions as they were drawn.
    logs: dict[int, Array] = field(default_factory=dict)
    #: Likewise, the x that a probe has started from last, and its outputs.
    outputs: dict[int, tuple[Array, Array]] = field(default_factory=dict)


class GradientSums:
    """It serves one update."""

    def __init__(
        self, design: Architecture, policy_at: Callable[[Array], Policy], how: Advantages
    ) -> None:
        self._design, self._policy_at, self._how = design, policy_at, how
        self._policies: list[tuple[Array, Policy]] = []
        self._worked: dict[int, _Worked] = {}

    def _of(self, block: BlockSteps) -> _Worked:
        return self._worked.setdefault(id(block), _Worked())

    def gradients(
        self,
        queries: Sequence[Query],
        played: Array | None,
        blocks: Iterator[BlockSteps],
        rows: slice,
    ) -> Array:
        """Σ ∇log π × advantage over these rows of the first of `blocks`, by query.

        NumPy's calls would cost more than a small block's arithmetic. So the blocks that are
        asked for next are summed along with it, each to the bits that it would get alone.
        """
        own, size = next(blocks), len(queries[0].x)
        found, steps, worked = np.zeros((len(queries), size)), own.segments.steps, self._of(own)
        if rows.start == rows.stop or not steps:
            return found
        if worked.summed_early is None or worked.summed_early[0] is not queries:
            alike = takewhile(lambda other: other.segments.steps == steps, blocks)
            most = min(ROWS // steps, _CELLS // size) * self._stacks(steps)
            stack = [own, *islice(alike, max(most - 1, 0))]
            for one, sums in zip(stack, self._summed(queries, played, stack, rows), strict=True):
                self._of(one).summed_early = queries, sums
        assert worked.summed_early
        (_, sums), worked.summed_early = worked.summed_early, None
        found[:, : sums.shape[1]] = sums
        return found

    def _stacks(self, steps: int) -> bool:
        # With steps in fours, a block's arrays are aligned in a stack as they are alone.
        plain = isinstance(self._design.network, MLP | ByKind) and not self._design.sees
        return plain and self._how.shares == 1 and steps % 4 == 0

    @np.errstate(over="ignore", invalid="ignore")
    def _summed(
        self, queries: Sequence[Query], played: Array | None, stack: list[BlockSteps], rows: slice
    ) -> Array:
        """By block, query and parameter."""
        segments, count, worked = stack[0].segments, len(stack), [*map(self._of, stack)]
        if count > 1:
            segments, rows = Segments.join([own.segments for own in stack]), slice(0, None)
        advantages = [own.advantages for own in worked if own.advantages is not None]
        if len(advantages) < count:
            advantages = np.split(self._advantages(queries, segments, count), count, axis=1)
            for own, part in zip(worked, advantages, strict=True):
                own.advantages = part
        weights = np.hstack([part[: len(queries), rows] for part in advantages])
        scores_at = partial(self._scores, segments, stack[0].frames, rows, count)
        scores = scores_at(queries[0].x)
        if played is not None:
            # Importance weights. A step whose action has gained or lost a factor of e drops out,
            # as in PPO (Schulman et al. 2017), so further epochs go to the other states.
            if any(rows.start not in own.logs for own in worked):
                parts = np.split(scores_at(played).log_probabilities(), count)
                for own, part in zip(worked, parts, strict=True):
                    own.logs[rows.start] = part
            logs = scores.log_probabilities() - np.hstack([own.logs[rows.start] for own in worked])
            weights = weights * np.exp(np.minimum(logs, 1)) * (logs * np.sign(weights) < 1)
        return scores.gradients(weights).swapaxes(0, 1)

    @cached_property
    def _scaled(self) -> Callable[[Array], Array]:
        return self._design.rescaled(*self._how.scaling, clip=CLIP).scaled

    def _advantages(self, queries: Sequence[Query], segments: Segments, blocks: int) -> Array:
        """By query and step."""
        how, cuts = self._how, [int(query.eta) for query in queries]
        segments = how.endings.applied(segments, how.plan.time.horizon).scaled(self._scaled)
        errors = how.critic.td_errors(how.critic.with_clock(segments), segments.steps // blocks)[0]
        errors = (errors - how.mean) / how.std
        return segments.sum_ahead(errors, how.decays[: len(cuts)], cuts, blocks)

    def probe(self, queries: Sequence[Query], own: BlockSteps, rows: slice) -> list[Array]:
        """The convolutions' Kronecker factors and the count of steps, for one query.

        For two, it is the KL divergence between them in each state. With no steps it is empty.
        """
        x, count, outputs = queries[0].x, len(own.segments.rewards[rows]), self._of(own).outputs
        if not count:
            return []
        if len(queries) == 1:
            factors = self._scores(own.segments, own.frames, rows, 1, x).patch_factors()
            return [*factors, np.array(count)]
        seen = own.segments.observations[rows], own.frames[rows]
        old, new = (self._policy(query.x) for query in queries)
        if not np.array_equal(outputs.get(rows.start, [()])[0], x):
            outputs[rows.start] = x, old.network(old._seen(*seen)[0])
        return [divergences(old, outputs[rows.start][1], new, new._seen(*seen)[0])]

    def _policy(self, x: Array) -> Policy:
        """A round asks for at most two, again and again."""
        known = self._policies
        if not any(x is own for own, _ in known):
            known[:] = [*known[-1:], (x, self._policy_at(x))]
        return next(policy for own, policy in known if own is x)

    def _scores(
        self, segments: Segments, frames: Array, rows: slice, blocks: int, x: Array
    ) -> Scores:
        policy = self._policy(x)
        scaled, eyes = policy._seen(segments.observations[rows], frames[rows])
        return Scores(policy, scaled, segments.actions[rows], eyes, blocks)
