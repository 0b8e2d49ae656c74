"""On a shard: sums over the steps that it keeps, for the gradient and for the curvature."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, takewhile

import numpy as np

from rayopt.core import Array, Query
from rayopt.rl.actor_critic import regression
from rayopt.rl.actor_critic.natural_gradient import Scores, divergences
from rayopt.rl.actor_critic.rounds import Advantages, Kept
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.scaling import CLIP

#: The change of an action's log-probability at which a further epoch lets go of it.
_LOG_RATIO_CLIP = 1.0
#: The most numbers in the gradients of the blocks that are summed together, for one query.
_CELLS = 2**18


class StepSums:
    """It serves one update."""

    def __init__(self, design: Architecture, policy_at: Callable[[Array], Policy]) -> None:
        self._design, self._policy_at = design, policy_at
        #: With the critic's scaling.
        self._critics: Architecture | None = None
        self._policies: list[tuple[Array, Policy]] = []

    def gradients(
        self, queries: Sequence[Query], how: Advantages, blocks: Iterator[Kept], rows: slice
    ) -> Array:
        """Σ ∇log π × advantage over these rows of the first of `blocks`, by query.

        NumPy's calls would cost more than a small block's arithmetic. So the blocks that are
        asked for next are summed along with it, each to the bits that it would get alone.
        """
        own, size = next(blocks), len(queries[0].x)
        found, steps = np.zeros((len(queries), size)), own.segments.steps
        if rows.start == rows.stop or not steps:
            return found
        if own.summed_early is None or own.summed_early[0] is not queries:
            alike = takewhile(lambda other: other.segments.steps == steps, blocks)
            most = min(regression.ROWS // steps, _CELLS // size) * self._stacks(how, steps)
            stack = [own, *islice(alike, max(most - 1, 0))]
            for one, sums in zip(stack, self._summed(queries, how, stack, rows), strict=True):
                one.summed_early = queries, sums
        assert own.summed_early
        (_, sums), own.summed_early = own.summed_early, None
        found[:, : sums.shape[1]] = sums
        return found

    def _stacks(self, how: Advantages, steps: int) -> bool:
        # With steps in fours, a block's arrays are aligned in a stack as they are alone.
        plain = isinstance(self._design.network, MLP) and not self._design.sees
        return plain and how.shares == 1 and steps % 4 == 0

    @np.errstate(over="ignore", invalid="ignore")
    def _summed(
        self, queries: Sequence[Query], how: Advantages, stack: list[Kept], rows: slice
    ) -> Array:
        """By block, query and parameter."""
        segments, count = stack[0].segments, len(stack)
        if count > 1:
            segments, rows = Segments.join([own.segments for own in stack]), slice(0, None)
        advantages = [own.advantages for own in stack if own.advantages is not None]
        if len(advantages) < count:
            advantages = np.split(self._advantages(queries, how, segments, count), count, axis=1)
            for own, part in zip(stack, advantages, strict=True):
                own.advantages = part
        weights = np.hstack([part[: len(queries), rows] for part in advantages])
        scores_at = partial(self._scores, segments, stack[0].frames, rows, count)
        scores = scores_at(queries[0].x)
        if how.played is not None:
            # Importance weights. A step whose action has gained or lost enough probability drops
            # out, as in PPO (Schulman et al. 2017), so further epochs go to the other states.
            if any(rows.start not in own.logs for own in stack):
                played = np.split(scores_at(how.played).log_probabilities(), count)
                for own, part in zip(stack, played, strict=True):
                    own.logs[rows.start] = part
            logs = scores.log_probabilities() - np.hstack([own.logs[rows.start] for own in stack])
            within = logs * np.sign(weights) < _LOG_RATIO_CLIP
            weights = weights * np.exp(np.minimum(logs, _LOG_RATIO_CLIP)) * within
        return scores.gradients(weights).swapaxes(0, 1)

    def _advantages(
        self, queries: Sequence[Query], how: Advantages, segments: Segments, blocks: int
    ) -> Array:
        """By query and step."""
        segments = segments.mended(how.worst)
        if how.bounds is not None:
            segments = segments.clipped(how.bounds, how.only_absurd)
        errors = segments.rewards[None]
        if how.critic is not None and how.scaling:
            self._critics = self._critics or self._design.rescaled(*how.scaling, clip=CLIP)
            scaled, each = segments.scaled(self._critics.scaled), segments.steps // blocks
            errors = how.critic.errors(scaled, how.discounts, each)[0]
        cuts = [int(query.eta) for query in queries]
        mixed = (how.mixes[: len(cuts), :, None] * (errors - how.means[:, None])).sum(axis=1)
        return segments.sum_ahead(mixed, how.factors[: len(cuts)], cuts, blocks)

    def probe(self, queries: Sequence[Query], own: Kept, rows: slice) -> list[Array]:
        """The convolutions' Kronecker factors, or for two queries the KL divergence between them.

        Last comes the number of steps. With no steps, the list is empty.
        """
        x, count = queries[0].x, np.array(len(own.segments.rewards[rows]))
        if not count:
            return []
        if len(queries) == 1:
            return [*self._scores(own.segments, own.frames, rows, 1, x).patch_factors(), count]
        seen = own.segments.observations[rows], own.frames[rows]
        old, new = (self._policy(query.x) for query in queries)
        if not np.array_equal(own.outputs.get(rows.start, [()])[0], x):
            own.outputs[rows.start] = x, old.network(old._seen(*seen)[0])
        out = own.outputs[rows.start][1]
        return [divergences(old, out, new, new._seen(*seen)[0]).sum(), count]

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
        return Scores(policy, scaled, segments.samples[rows], eyes, blocks)
