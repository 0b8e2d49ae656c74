"""The actor-critic's oracle: the collector's, and the policy gradient of its steps."""

from itertools import count, takewhile
from typing import Any, NamedTuple

from rayopt.core import Array, Block, Cache, Piece, Request, SettingsError
from rayopt.rl.collect.messages import BlockSteps
from rayopt.rl.collect.oracle import CollectingOracle
from rayopt.rl.learners.actor_critic.gradient import Advantages, GradientSums


class Probe(NamedTuple):
    """Which steps show the curvature: of one piece in so many, one step in so many."""

    how: Advantages
    blocks: int
    stride: int


class ActorCriticOracle(CollectingOracle):
    """Its pieces are shares of the blocks that the last rollout has left on the shards."""

    nested = True

    def compute(self, request: Request[Advantages | None], block: Block, cache: Cache) -> Piece:
        """On a shard: minus the mean of ∇log π × advantage over a piece's steps, for each η."""
        if (how := request.shared) is None:
            raise SettingsError(
                "this oracle's gradient needs the actor-critic; use rayopt.PolicyGradient"
            )
        own, rows = self._share(request, how, block, cache)
        homes = takewhile(cache.__contains__, count(block.number // how.shares))
        blocks = (cache[home] for home in homes)
        gradients = self._sums(how, cache).gradients(request.queries, how.played, blocks, rows)
        return Piece(gradients / -block.size, 0, own.take_replayed())

    def probe(self, request: Request[Probe], block: Block, cache: Cache) -> Piece[list[Array]]:
        """On a shard: `GradientSums.probe` on some of a piece's steps."""
        how, blocks, stride = request.shared
        if block.number % blocks:
            return Piece([], 0)
        own, rows = self._share(request, how, block, cache)
        some = slice(rows.start, rows.stop, stride)
        found = self._sums(how, cache).probe(request.queries, own, some)
        return Piece(found, 0, own.take_replayed())

    def _share(
        self, request: Request[Any], how: Advantages, block: Block, cache: Cache
    ) -> tuple[BlockSteps, slice]:
        """The block that a piece comes from, and its steps in that."""
        home, share = divmod(block.number, how.shares)
        x = request.queries[0].x if how.played is None else how.played
        steps = (own := self.steps_of(request, how.plan, x, home, cache)).segments.steps
        return own, slice(steps * share // how.shares, steps * (share + 1) // how.shares)

    def _sums(self, how: Advantages, cache: Cache) -> GradientSums:
        if GradientSums not in cache:
            cache[GradientSums] = GradientSums(self.architecture, self.policy, how)
        return cache[GradientSums]
