"""On a shard: sums over the steps that it keeps, for the gradient and for the curvature."""

from collections.abc import Callable, Sequence

import numpy as np

from rayopt.core import Array, Query
from rayopt.rl.actor_critic.natural_gradient import Scores, divergences
from rayopt.rl.actor_critic.rounds import Advantages, Kept
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.scaling import CLIP

#: The change of an action's log-probability at which a further epoch lets go of it.
_LOG_RATIO_CLIP = 1.0


class StepSums:
    """It serves one update."""

    def __init__(self, design: Architecture, policy_at: Callable[[Array], Policy]) -> None:
        self._design, self._policy_at = design, policy_at
        #: With the critic's scaling.
        self._critics: Architecture | None = None
        self._policies: list[tuple[Array, Policy]] = []

    @np.errstate(over="ignore", invalid="ignore")
    def gradients(self, queries: Sequence[Query], how: Advantages, own: Kept, rows: slice) -> Array:
        """Σ ∇log π × advantage, by query."""
        segments, x = own.segments, queries[0].x
        found = np.zeros((len(queries), len(x)))
        if not segments.steps:
            return found
        if own.advantages is None:
            segments = segments.mended(how.worst)
            if how.bounds is not None:
                segments = segments.clipped(how.bounds, how.only_absurd)
            errors = segments.rewards[None]
            if how.critic is not None and how.scaling:
                self._critics = self._critics or self._design.rescaled(*how.scaling, clip=CLIP)
                errors = how.critic.errors(segments.scaled(self._critics.scaled), how.discounts)[0]
            cuts = [int(query.eta) for query in queries]
            mixed = np.einsum("qd,dt->qt", how.mixes[: len(cuts)], errors - how.means[:, None])
            own.advantages = segments.sum_ahead(mixed, how.factors[: len(cuts)], cuts)
        weights = own.advantages[: len(queries), rows]
        if not weights.size:
            return found
        scores = self._scores(x, own, rows)
        if how.played is not None:
            # Importance weights. A step whose action has gained or lost enough probability drops
            # out, as in PPO (Schulman et al. 2017), so further epochs go to the other states.
            if rows.start not in own.logs:
                own.logs[rows.start] = self._scores(how.played, own, rows).log_probabilities()
            logs = scores.log_probabilities() - own.logs[rows.start]
            within = logs * np.sign(weights) < _LOG_RATIO_CLIP
            weights = weights * np.exp(np.minimum(logs, _LOG_RATIO_CLIP)) * within
        sums = scores.gradients(weights)
        found[:, : sums.shape[1]] = sums
        return found

    def probe(self, queries: Sequence[Query], own: Kept, rows: slice) -> list[Array]:
        """The convolutions' Kronecker factors, or for two queries the KL divergence between them.

        Last comes the number of steps. With no steps, the list is empty.
        """
        x, count = queries[0].x, np.array(len(own.segments.rewards[rows]))
        if not count:
            return []
        if len(queries) == 1:
            return [*self._scores(x, own, rows).patch_factors(), count]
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

    def _scores(self, x: Array, own: Kept, rows: slice) -> Scores:
        policy = self._policy(x)
        scaled, eyes = policy._seen(own.segments.observations[rows], own.frames[rows])
        return Scores(policy, scaled, own.segments.samples[rows], eyes)
