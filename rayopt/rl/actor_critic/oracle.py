"""The oracle of the default recipe: B envs that live on, and the policy gradient of their steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Block, Cache, CacheMiss, Json, Piece, Request, SettingsError, checks
from rayopt.rl.actor_critic.live_envs import LiveEnvs, SharedGenerator, Timeline
from rayopt.rl.actor_critic.rounds import Advantages, Kept, Played, Probe, Round, joined
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.actor_critic.step_sums import StepSums
from rayopt.rl.actor_critic.tape import Endings
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.policies.perception import Perception
from rayopt.rl.policies.policy import POLICY, Policy, load_policy
from rayopt.rl.policies.scaling import CLIP, Moments
from rayopt.rl.problem import PolicyProblem

#: Up to so many copies, each is a block. Beyond that, blocks grow to so many copies.
_SINGLE, _COPIES = 64, 4


class ActorCriticOracle(PolicyProblem):
    """It takes those arguments of `PolicyGradient` that shape the policy and the env.

    x ends with the shift and the scale of the observations, so that it defines a policy by itself
    while those change.
    """

    _HIDDEN, _DEVIATION = (64, 64), 0.6
    _FUSED = False
    nested = True

    def __init__(
        self,
        env: EnvLike,
        *,
        normalize: bool = True,
        memory: bool | None = None,
        convolution: bool | None = None,
        **options: Any,
    ) -> None:
        self._asked = memory, convolution
        #: By step and eye, the frames of the env's check, while they are wanted.
        self._glimpses: list[list[Array]] | None = []
        super().__init__(env, **options)
        self._settle_perception()
        #: A return that is known to be within reach.
        self.goal = self.source.threshold
        design = self.architecture
        # A trained policy that does not clip has a scaling that was not meant to move.
        self.normalize = normalize and not (self.warm and design.clip is None)
        if normalize and not self.warm:
            shift, scale = Moments.start(len(design.shift)).scaling(design)
            design = self.architecture = design.rescaled(shift, scale, clip=CLIP)
        self.x0 = np.concatenate([self.x0, design.shift, design.scale])

    def _perception(self, built_in: bool) -> Perception | None:
        (memory, convolution), source = self._asked, self.source
        convolution = built_in if convolution is None else convolution
        if convolution and not built_in:
            raise SettingsError("your own network gets flat observations; leave convolution out")
        spaces = source.observation_space, source.action_space
        return Perception.suiting(*spaces, memory=bool(memory), convolution=convolution)

    def _random_actions(self, rows: Array, rng: np.random.Generator) -> Any:
        if (perception := self.architecture.perception) and self._glimpses is not None:
            self._glimpses.append([eye.image.shrunk(rows[:1].copy()) for eye in perception.eyes])
        return super()._random_actions(rows, rng)

    def _settle_perception(self) -> None:
        design, glimpses, self._glimpses = self.architecture, self._glimpses, None
        if self.warm:
            had = {"memory": design.remembers, "convolution": design.sees}
            for (name, has), asked in zip(had.items(), self._asked, strict=True):
                if asked is not None and asked != has:
                    raise SettingsError(
                        f"start_from has {name}={has}, which cannot change; leave {name} out"
                    )
        elif design.perception and glimpses:
            self.architecture = replace(design, perception=design.perception.adjusted(glimpses))

    def resume_from(self, folder: Path) -> None:
        # An env that does not replay has shown other frames this time.
        if self.architecture.sees and (folder / POLICY).exists():
            perception = load_policy(folder).architecture.perception
            self.architecture = replace(self.architecture, perception=perception)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_live"}

    def policy(self, x: ArrayLike) -> Policy:
        return Policy.with_scaling(self.architecture, checks.vector("x", x, size=self.x0.size))

    @property
    def eye_size(self) -> int:
        """The parameters of the convolutions, with which x starts."""
        return perception.size if (perception := self.architecture.perception) else 0

    def dense_policy(self, x: Array) -> Policy:
        """From the rest of x, the policy on rows."""
        return Policy.with_scaling(replace(self.architecture, perception=None), x)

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
        found: dict[int, list[Kept]] = {block: [] for block in blocks}
        try:
            for copy, own in self._copy_by_copy(request, round, self.policy(x), block_of):
                found[block_of[copy]].append(own)
        except SharedGenerator:
            self._roll_out(request, round, x, blocks, cache)
            cache[blocks[0]].replayed += round.eta * len(block_of) * self.lanes
            return
        for block, parts in found.items():
            sampled = (block + request.draw) % round.stride == 0
            cache[block] = joined(parts, round.rows if sampled else 0)

    def _copy_by_copy(
        self, request: Request[Any], round: Round, policy: Policy, block_of: dict[int, int]
    ) -> Iterator[tuple[int, Kept]]:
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
                rows = live.tiles.rows(copy)
                segments, frames, endings, samples = tape.read(rows, copy * self.lanes)
                ages, failed = [live.age(copy, time.clock + eta)], live.tiles.failures.get(copy, [])
                reports = live.logs[copy].totals(), len(failed), next(iter(failed), None)
                played = Played(endings, samples, ages, afresh, None, *reports)
                yield copy, Kept(segments, frames, played, len(logs.get(copy, ())) * self.lanes)

    def _nothing(self, eta: int, copies: int) -> Kept:
        design, whole = self.architecture, np.zeros(0, dtype=int)
        segments = Segments.none(design.width, design.head.width)
        endings = Endings(segments.rewards, whole, whole, whole, segments.rewards)
        samples = np.zeros((eta, copies * self.lanes, design.head.width), dtype=np.float32)
        played = Played(endings, samples, [0] * copies, False, None, {})
        return Kept(segments, segments.rewards, played)

    def compute(self, request: Request[Advantages | None], block: Block, cache: Cache) -> Piece:
        """Minus the mean of ∇log π × advantage over a share of one block's steps, for each η.

        Asked by anyone but the recipe, it plays new episodes and has no critic.
        """
        if request.shared is None:
            return self._plain(request, block)
        own, rows = self._share(request, request.shared, block, cache)
        replayed, own.replayed = own.replayed, 0
        homes = takewhile(cache.__contains__, count(block.number // request.shared.shares))
        blocks = (cache[home] for home in homes)
        gradients = self._sums(cache).gradients(request.queries, request.shared, blocks, rows)
        return Piece(gradients / -block.size, 0, replayed)

    def _share(
        self, request: Request[Any], how: Advantages, block: Block, cache: Cache
    ) -> tuple[Kept, slice]:
        """The rollouts that a piece comes from, and its steps in them."""
        (home, share), x = divmod(block.number, how.shares), request.queries[0].x
        if home not in cache:
            self._roll_out(
                request, how.round, x if how.played is None else how.played, [home], cache
            )
            cache[home].replayed += how.round.eta * cache[home].played.samples.shape[1]
        own, steps = cache[home], cache[home].segments.steps
        return own, slice(steps * share // how.shares, steps * (share + 1) // how.shares)

    def _probe(self, request: Request[Probe], block: Block, cache: Cache) -> Piece[list[Array]]:
        """On a shard: `StepSums.probe` on some of a piece's steps."""
        how, blocks, stride = request.shared
        if block.number % blocks:
            return Piece([], 0)
        own, rows = self._share(request, how, block, cache)
        replayed, own.replayed = own.replayed, 0
        some = slice(rows.start, rows.stop, stride)
        return Piece(self._sums(cache).probe(request.queries, own, some), 0, replayed)

    def _sums(self, cache: Cache) -> StepSums:
        if StepSums not in cache:
            cache[StepSums] = StepSums(self.architecture, self.policy)
        return cache[StepSums]

    def _plain(self, request: Request[Any], block: Block) -> Piece:
        rng, gradients, work = request.rng(block.number), [], 0
        time = self.timeline(int(rng.integers(2**63)), block.size)._replace(epoch=-1, clock=0)
        time = time._replace(stages=((0, self._pool.conditions),), draw=-2)
        fresh = Request((), block.size, time.seed, 0, backups={0: [None] * block.size})
        for query in request.queries:
            round, ones, cache = Round(time, int(query.eta), 1), np.ones(1), Cache()
            how = Advantages(round, ones, ones[None], ones, 0 * ones)
            self._roll_out(fresh, how.round, query.x, [0], cache)
            sums = self._sums(cache).gradients([query], how, iter([cache[0]]), slice(0, None))
            gradients.append(sums[0])
            work += int(query.eta) * block.size * self.lanes
        return Piece(np.array(gradients) / -(block.size * self.lanes), work)

    def remedy_for_idle(self, batch_size: int, blocks: int, shards: int) -> str:
        copies = shards if shards <= _SINGLE else shards * _COPIES
        capped = self.source.max_envs and self.source.max_envs < copies * self.lanes
        return f"set --envs{' and --max-envs' if capped else ''} to {copies * self.lanes} or more"

    def block_count(self, batch_size: int) -> int:
        return max(min(batch_size, _SINGLE), batch_size // _COPIES)

    def describe(self) -> Json:
        return super().describe() | {"normalize": self.normalize}
