"""The oracle of the default recipe: B envs that live on, and the policy gradient of their steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Block, Cache, CacheMiss, Json, Piece, Request, checks
from rayopt.rl.actor_critic.critic import Critic
from rayopt.rl.actor_critic.live_envs import LiveEnvs, SharedGenerator, Timeline
from rayopt.rl.actor_critic.natural_gradient import Scores
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.actor_critic.tape import Endings
from rayopt.rl.envs import infos
from rayopt.rl.envs.failures import Failure
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.policies.policy import Policy
from rayopt.rl.policies.scaling import CLIP, Moments
from rayopt.rl.problem import PolicyProblem

#: The change of an action's log-probability at which a further epoch lets go of it.
_LOG_RATIO_CLIP = 1.0
#: Up to so many copies, each is a block. Beyond that, blocks grow to so many copies.
_SINGLE, _COPIES = 64, 4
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


@dataclass
class _Rollouts:
    """A block's steps, which stay on its shard until the next draw."""

    segments: Segments
    played: Played
    #: Steps that were played again, and that no piece has reported yet.
    replayed: int = 0
    #: By level and step, and the log-probabilities of the actions as they were drawn.
    advantages: Array | None = None
    logs: Array | None = None


class ActorCriticOracle(PolicyProblem):
    """It takes those arguments of `PolicyGradient` that shape the policy and the env.

    x ends with the shift and the scale of the observations, so that it defines a policy by itself
    while those change.
    """

    _HIDDEN, _DEVIATION = (64, 64), 0.6
    _FUSED = False
    nested = True

    def __init__(self, env: EnvLike, *, normalize: bool = True, **options: Any) -> None:
        super().__init__(env, **options)
        #: A return that is known to be within reach.
        self.goal = self.source.threshold
        design = self.architecture
        # A trained policy that does not clip has a scaling that was not meant to move.
        self.normalize = normalize and not (self.warm and design.clip is None)
        if normalize and not self.warm:
            shift, scale = Moments.start(len(design.shift)).scaling(design.observation_space)
            design = self.architecture = design.rescaled(shift, scale, clip=CLIP)
        self.x0 = np.concatenate([self.x0, design.shift, design.scale])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_live"}

    def policy(self, x: ArrayLike) -> Policy:
        return Policy.with_scaling(self.architecture, checks.vector("x", x, size=self.x0.size))

    @property
    def lanes(self) -> int:
        """The envs in one copy."""
        return 1 if self._kernel else self.source.lanes or 1

    def timeline(self, seed: int, copies: int) -> Timeline:
        return Timeline(
            seed, copies, self.horizon, not (self.source.time_limit or self.source.lanes)
        )

    @cached_property
    def _live(self) -> LiveEnvs:
        live = LiveEnvs(self._tiles(compiled=True), bool(self._kernel))
        self._pool.reclaim = live.drop
        return live

    def play_on(
        self, request: Request[Round], blocks: Sequence[Block], cache: Cache
    ) -> list[Piece[Played]]:
        """On a shard: η further steps of each env of these blocks."""
        time, eta = request.shared.time, request.shared.eta
        if self._live.compiled != bool(self._kernel):
            self._live.drop()
            del self._live
        self._live.drop(lambda draw: draw in (time.draw, request.draw))  # others have moved away
        numbers = [block.number for block in blocks]
        self._roll_out(request, request.shared, request.queries[0].x, numbers, cache)
        pieces = []
        for own in (cache[number] for number in numbers):
            work = eta * own.played.samples.shape[1] * bool(own.segments.steps)
            pieces.append(Piece(own.played, work, own.replayed))
            own.replayed = 0
        return pieces

    def _roll_out(
        self, request: Request[Any], round: Round, x: Array, blocks: list[int], cache: Cache
    ) -> None:
        """Put the blocks' rollouts into the cache."""
        for block in round.crashed.intersection(blocks):
            cache[block] = self._nothing(round.eta, len(round.copies(block)))
        blocks = [block for block in blocks if block not in cache]
        block_of = {copy: block for block in blocks for copy in round.copies(block)}
        found: dict[int, list[_Rollouts]] = {block: [] for block in blocks}
        try:
            for copy, own in self._copy_by_copy(request, round, self.policy(x), block_of):
                found[block_of[copy]].append(own)
        except SharedGenerator:
            self._roll_out(request, round, x, blocks, cache)
            cache[blocks[0]].replayed += round.eta * len(block_of) * self.lanes
            return
        for block, parts in found.items():
            sampled = (block + request.draw) % round.stride == 0
            cache[block] = _joined(parts, round.rows if sampled else 0)

    def _copy_by_copy(
        self, request: Request[Any], round: Round, policy: Policy, block_of: dict[int, int]
    ) -> Iterator[tuple[int, _Rollouts]]:
        live, (time, eta, *_) = self._live, round
        nothing = np.zeros((0, self.lanes, policy.head.width), dtype=np.float32)
        needed = time.clock > time.epoch and self.source.replays
        lacking = any(not live.holds(copy, time) for copy in block_of)
        if needed and lacking and not request.backups:
            raise CacheMiss
        for group in live.tiles.groups(block_of):
            logs, afresh = dict[int, Array](), False
            for copy in (copy for copy in group if not live.holds(copy, time)):
                block = block_of[copy]
                if needed and block not in request.backups:
                    raise CacheMiss
                log = request.backups[block][round.copies(block).index(copy)] if needed else nothing
                logs[copy], afresh = nothing if log is None else log, afresh or log is None
            if logs:
                afresh |= not live.rebuild(logs, time, policy)
            rngs = {copy: request.rng(copy) for copy in group}
            tape = live.play(rngs, time, policy, eta, request.draw)
            for copy in group:
                segments, endings, samples = tape.read(live.tiles.rows(copy), copy * self.lanes)
                ages, failed = [live.age(copy, time.clock + eta)], live.tiles.failures.get(copy, [])
                reports = live.logs[copy].totals(), len(failed), next(iter(failed), None)
                played = Played(endings, samples, ages, afresh, None, *reports)
                yield copy, _Rollouts(segments, played, len(logs.get(copy, ())) * self.lanes)

    def _nothing(self, eta: int, copies: int) -> _Rollouts:
        design, whole = self.architecture, np.zeros(0, dtype=int)
        segments = Segments.none(design.width, design.head.width)
        endings = Endings(segments.rewards, whole, whole, whole, segments.rewards)
        samples = np.zeros((eta, copies * self.lanes, design.head.width), dtype=np.float32)
        return _Rollouts(segments, Played(endings, samples, [0] * copies, False, None, {}))

    def compute(self, request: Request[Advantages | None], block: Block, cache: Cache) -> Piece:
        """Minus the mean of ∇log π × advantage over a share of one block's steps, for each η.

        Asked by anyone but the recipe, it plays new episodes and has no critic.
        """
        if request.shared is None:
            return self._plain(request, block)
        how, x = request.shared, request.queries[0].x
        home, share = divmod(block.number, how.shares)
        if home not in cache:
            self._roll_out(
                request, how.round, x if how.played is None else how.played, [home], cache
            )
            cache[home].replayed += how.round.eta * cache[home].played.samples.shape[1]
        own, steps = cache[home], cache[home].segments.steps
        rows = slice(steps * share // how.shares, steps * (share + 1) // how.shares)
        replayed, own.replayed = own.replayed, 0
        return Piece(self._gradients(request, how, own, rows, cache) / -block.size, 0, replayed)

    def _plain(self, request: Request[Any], block: Block) -> Piece:
        rng, gradients, work = request.rng(block.number), [], 0
        time = self.timeline(int(rng.integers(2**63)), block.size)._replace(epoch=-1, clock=0)
        time = time._replace(stages=((0, self._pool.conditions),), draw=-2)
        fresh = Request((), block.size, time.seed, 0, backups={0: [None] * block.size})
        for query in request.queries:
            round, ones, cache = Round(time, int(query.eta), 1), np.ones(1), Cache()
            how = Advantages(round, ones, ones[None], ones, 0 * ones)
            self._roll_out(fresh, how.round, query.x, [0], cache)
            one = Request((query,), block.size, time.seed, 0)
            gradients.append(self._gradients(one, how, cache[0], slice(None), cache)[0])
            work += int(query.eta) * block.size * self.lanes
        return Piece(np.array(gradients) / -(block.size * self.lanes), work)

    @np.errstate(over="ignore", invalid="ignore")
    def _gradients(
        self, request: Request[Any], how: Advantages, own: _Rollouts, rows: slice, cache: Cache
    ) -> Array:
        segments, x = own.segments, request.queries[0].x
        found = np.zeros((len(request.queries), len(x)))
        if not segments.steps:
            return found
        if own.advantages is None:
            segments = segments.mended(how.worst)
            if how.bounds is not None:
                segments = segments.clipped(how.bounds, how.only_absurd)
            errors = segments.rewards[None]
            if how.critic is not None and how.scaling:
                if Critic not in cache:
                    cache[Critic] = self.architecture.rescaled(*how.scaling, clip=CLIP).scaled
                errors = how.critic.errors(segments.scaled(cache[Critic]), how.discounts)[0]
            cuts = [int(query.eta) for query in request.queries]
            mixed = np.einsum("qd,dt->qt", how.mixes[: len(cuts)], errors - how.means[:, None])
            own.advantages = segments.sum_ahead(mixed, how.factors[: len(cuts)], cuts)
        weights = own.advantages[: len(request.queries), rows]
        if not weights.size:
            return found
        scores = self._scores(x, segments, rows, cache)
        if how.played is not None:
            # Importance weights. A step whose action has gained or lost enough probability drops
            # out, as in PPO (Schulman et al. 2017), so further epochs go to the other states.
            if own.logs is None:
                own.logs = self._scores(
                    how.played, segments, slice(None), cache
                ).log_probabilities()
            logs = scores.log_probabilities() - own.logs[rows]
            within = logs * np.sign(weights) < _LOG_RATIO_CLIP
            weights = weights * np.exp(np.minimum(logs, _LOG_RATIO_CLIP)) * within
        sums = scores.gradients(weights)
        found[:, : sums.shape[1]] = sums
        return found

    def _scores(self, x: Array, segments: Segments, rows: slice, cache: Cache) -> Scores:
        if Policy not in cache or cache[Policy][0] is not x:
            cache[Policy] = x, self.policy(x)
        policy = cache[Policy][1]
        scaled = policy.architecture.scaled(segments.observations[rows])
        return Scores(policy, scaled, segments.samples[rows])

    def remedy_for_idle(self, batch_size: int, blocks: int, shards: int) -> str:
        copies = shards if shards <= _SINGLE else shards * _COPIES
        capped = self.source.max_envs and self.source.max_envs < copies * self.lanes
        return f"set --envs{' and --max-envs' if capped else ''} to {copies * self.lanes} or more"

    def block_count(self, batch_size: int) -> int:
        return max(min(batch_size, _SINGLE), batch_size // _COPIES)

    def describe(self) -> Json:
        return super().describe() | {"normalize": self.normalize}


def _joined(parts: list[_Rollouts], rows: int) -> _Rollouts:
    """A block from its copies. It shows the driver about so many of its steps."""
    own = parts[0]
    if len(parts) > 1:
        columns = zip(*(part.played for part in parts), strict=True)
        endings, samples, ages, afresh, _, totals, counts, failures = columns
        reports = infos.joined(totals), sum(counts), next(filter(None, failures), None)
        every = Endings.join(endings), np.concatenate(samples, axis=1), [age for (age,) in ages]
        segments = Segments.join([part.segments for part in parts])
        replayed = sum(part.replayed for part in parts)
        own = _Rollouts(segments, Played(*every, any(afresh), None, *reports), replayed)
    if rows:
        shown = own.segments if own.segments.steps <= rows else own.segments.newest(rows)
        own.played = own.played._replace(segments=shown)
    return own
