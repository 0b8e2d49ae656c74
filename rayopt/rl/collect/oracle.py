"""The shards' side of the collector: an oracle whose envs live on between rollouts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt.core import Array, Block, Cache, CacheMiss, Json, Piece, Request, SettingsError, checks
from rayopt.rl.collect.live_envs import Actor, LiveEnvs, SharedGenerator
from rayopt.rl.collect.messages import BlockReport, BlockSteps, Plan
from rayopt.rl.collect.segments import RewardLog, Segments, net_rewards
from rayopt.rl.collect.timeline import Timeline
from rayopt.rl.envs.env_check import EnvCheck
from rayopt.rl.envs.source import EnvLike, EnvSource
from rayopt.rl.envs.spaces import Space
from rayopt.rl.episodes import Trajectory
from rayopt.rl.policies.controller import Controller
from rayopt.rl.policies.perception import Perception
from rayopt.rl.policies.policy import POLICY, Policy, load_policy
from rayopt.rl.policies.scaling import CLIP, Moments
from rayopt.rl.problem import PolicyProblem
from rayopt.rl.rollouts import tile_noise

#: Up to so many copies, each is a block. Beyond that, blocks grow to so many copies.
_SINGLE, _COPIES = 64, 4
#: What reads a log, once the env's spaces are known.
Logbook = Callable[[EnvSource], list[Trajectory]]


class CollectingOracle(PolicyProblem):
    """It takes those arguments of `PolicyGradient` that shape the policy and the env.

    x ends with the shift and the scale of the observations, so that it defines a policy by itself
    while those change. A learner's oracle adds what its shards compute from the steps.
    """

    _FUSED = False

    def __init__(
        self,
        env: EnvLike,
        *,
        normalize: bool = True,
        memory: bool | None = None,
        convolution: bool | None = None,
        controller: Controller | None = None,
        logbook: Logbook | None = None,
        **options: Any,
    ) -> None:
        self.controller = controller
        self._asked = memory, convolution
        #: By step and eye, the frames of the env's check, while they are wanted.
        self._glimpses: list[list[Array]] | None = []
        super().__init__(env, **options)
        self._settle_perception()
        design = self.architecture
        # A trained policy that does not clip has a scaling that was not meant to move.
        self.normalize = normalize and not (self.warm and design.clip is None)
        if normalize and not self.warm:
            shift, scale = Moments.start(len(design.shift)).scaling(design)
            design = self.architecture = design.rescaled(shift, scale, clip=CLIP)
        self.x0 = np.concatenate([self.x0, design.shift, design.scale])
        #: Whether the run starts by cloning, and so with a policy that is no longer x0.
        self.imitates = bool(controller or logbook) and not self.warm
        #: Whether the user has chosen the first noise.
        self.given_deviation = options.get("deviation") is not None
        if design.sees and (controller or logbook):
            raise SettingsError(
                f"a start from a controller or a log has no convolutions, and {self.source.name} "
                "shows images; flatten them with --no-convolution"
            )
        self._watch_more()
        #: The episodes of the log, which stay on the driver.
        self.logged: list[Trajectory] = logbook(self.source) if logbook else []
        #: By lane of a copy, a factor on its rewards in learning.
        self.weights = _kind_weights(self.source, self.check)

    def _watch_more(self) -> None:
        """Add to `EnvSource.watched` what the learner needs of the infos."""

    @property
    def informed(self) -> bool:
        return self.warm or self.imitates

    def _perception(self, space: Space, actions: Space, built_in: bool) -> Perception | None:
        (memory, convolution), plain = self._asked, built_in and not self.source.roster
        if convolution and not plain:
            who = "an agent's policy" if built_in else "your own network"
            raise SettingsError(f"{who} gets flat observations; leave convolution out")
        convolution = convolution if plain else False
        return Perception.suiting(space, actions, memory=bool(memory), convolution=convolution)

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
        super().resume_from(folder)
        # An env that does not replay has shown other frames this time.
        if self.architecture.sees and (folder / POLICY).exists():
            perception = load_policy(folder).architecture.perception
            self.architecture = replace(self.architecture, perception=perception)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_live", "logged")
        }

    def policy(self, x: ArrayLike) -> Policy:
        return Policy.with_scaling(self.architecture, checks.vector("x", x, size=self.x0.size))

    @property
    def encoder_size(self) -> int:
        """The parameters of the convolutions, with which x starts."""
        return perception.size if (perception := self.architecture.perception) else 0

    def dense_policy(self, x: Array) -> Policy:
        """From the rest of x, the policy on the rows that `Segments` hold."""
        return Policy.with_scaling(replace(self.architecture, perception=None), x)

    @property
    def lanes(self) -> int:
        """The envs or the agents in one copy."""
        return 1 if self._kernel else self.source.lanes or 1

    def timeline(self, seed: int, copies: int) -> Timeline:
        """That of a run's first rollout."""
        source = self.source
        stagger = source.time_limit or self.check.length or self.horizon
        endless = not (source.time_limit or source.vector)
        return Timeline(seed, copies, self.horizon, endless, stagger)

    def actor(self, policy: Policy, rngs: dict[int, np.random.Generator], eta: int) -> Actor:
        """What chooses the actions of some copies, each with its random stream: the policy."""
        tiles = self._live.tiles
        count, noise = tiles.slots * tiles.lanes, tile_noise(tiles, policy, rngs, eta)
        network, scaled = policy.network.tiled(count), policy.architecture._tiled(count)
        return lambda t, rows: policy.head.sample(network(scaled(rows)), noise[t])

    @cached_property
    def _live(self) -> LiveEnvs:
        live = LiveEnvs(self._tiles(compiled=True), bool(self._kernel))
        self._pool.reclaim = live.drop
        return live

    def collect(
        self, request: Request[Plan], blocks: Sequence[Block], cache: Cache
    ) -> list[Piece[BlockReport]]:
        """On a shard: take η further steps in each env of these blocks, and keep them."""
        plan = request.shared
        if self._live.compiled != bool(self._kernel):
            self._live.drop()
            del self._live
        # The copies of other draws have moved away.
        self._live.drop(lambda draw: draw in (plan.time.draw, request.draw))
        numbers = [block.number for block in blocks]
        self._roll_out(request, plan, request.queries[0].x, numbers, cache)
        return [
            Piece(own.report, self._work(own), own.take_replayed())
            for own in (cache[number] for number in numbers)
        ]

    def steps_of(
        self, request: Request[Any], plan: Plan, x: Array, block: int, cache: Cache
    ) -> BlockSteps:
        """On a shard: what x has played in a block. If that is lost, it is played again."""
        if block not in cache:
            self._roll_out(request, plan, x, [block], cache)
            cache[block].replayed += self._work(cache[block])
        return cache[block]

    def _roll_out(
        self, request: Request[Any], plan: Plan, x: Array, blocks: list[int], cache: Cache
    ) -> None:
        for block in plan.crashed.intersection(blocks):
            cache[block] = self._nothing(plan.eta, len(plan.copies(block)))
        blocks = [block for block in blocks if block not in cache]
        block_of = {copy: block for block in blocks for copy in plan.copies(block)}
        found: dict[int, list[BlockSteps]] = {block: [] for block in blocks}
        try:
            for copy, own in self._copy_by_copy(request, plan, self.policy(x), block_of):
                found[block_of[copy]].append(own)
        except SharedGenerator:
            self._roll_out(request, plan, x, blocks, cache)
            cache[blocks[0]].replayed += plan.eta * len(block_of) * self.lanes
            return
        for block, parts in found.items():
            shown = (block + request.draw) % plan.stride == 0
            cache[block] = BlockSteps.join(parts, plan.rows if shown else 0)

    def _copy_by_copy(
        self, request: Request[Any], plan: Plan, policy: Policy, block_of: dict[int, int]
    ) -> Iterator[tuple[int, BlockSteps]]:
        live, tiles, time, eta = self._live, self._live.tiles, plan.time, plan.eta
        nothing = np.zeros((0, self.lanes, policy.head.width), dtype=np.float32)
        needed = time.clock > time.epoch and self.source.replays
        lacking = any(not live.holds(copy, time) for copy in block_of)
        if needed and lacking and not request.backups:
            raise CacheMiss
        for group in tiles.groups(block_of):
            logs, afresh = dict[int, Array](), False
            for copy in (copy for copy in group if not live.holds(copy, time)):
                block = block_of[copy]
                if needed and block not in request.backups:
                    raise CacheMiss
                log = request.backups[block][plan.copies(block).index(copy)] if needed else nothing
                logs[copy], afresh = nothing if log is None else log, afresh or log is None
            if logs:
                afresh |= not live.rebuild(logs, time, policy)
            actor = self.actor(policy, {copy: request.rng(copy) for copy in group}, eta)
            began = perf_counter()
            buffer = live.play(group, time, policy, actor, eta, request.draw)
            seconds = (perf_counter() - began) / len(group)
            for copy in group:
                rows, failed = tiles.rows(copy), tiles.failures.get(copy, [])
                segments, frames, log = buffer.read(rows, copy * self.lanes)
                if len(plan.prices) or len(self.weights) > 1:
                    own = log.weighted(self.weights, len(plan.prices))
                    segments = segments.replace(
                        rewards=net_rewards(own.rewards, own.infos, plan.prices)
                    )
                report = BlockReport(
                    log,
                    buffer.taken(rows, 0),
                    [live.age(copy, time.clock + eta)],
                    live.logs[copy].totals(),
                    afresh,
                    int(tiles.clipped[rows.start : rows.stop].sum()),
                    len(failed),
                    next(iter(failed), None),
                    seconds,
                )
                replayed = len(logs.get(copy, ())) * self.lanes
                yield copy, BlockSteps(segments, frames, report, replayed)

    def _nothing(self, eta: int, copies: int) -> BlockSteps:
        design = self.architecture
        segments = Segments.none(design.width, design.head.width)
        infos = np.zeros((0, len(self.source.watched)), np.float32)
        log = RewardLog._make([segments.rewards, *[segments.lengths] * 5, segments.rewards, infos])
        actions = np.zeros((eta, copies * self.lanes, design.head.width), dtype=np.float32)
        return BlockSteps(segments, segments.rewards, BlockReport(log, actions, [0] * copies, {}))

    def _seconds_for(self, request: Request[Any]) -> float:
        plan = request.shared
        plays = isinstance(plan, Plan) and not self._kernel
        return plan.eta * plan.time.copies * self.check.step_seconds if plays else 0.0

    def remedy_for_idle(self, batch_size: int, blocks: int, shards: int) -> str:
        copies = shards if shards <= _SINGLE else shards * _COPIES
        envs, most = copies * self.source.per_copy, self.source.max_envs
        return f"set --envs{' and --max-envs' if most and most < envs else ''} to {envs} or more"

    def block_count(self, batch_size: int) -> int:
        return max(min(batch_size, _SINGLE), batch_size // _COPIES)

    def describe(self) -> Json:
        found = super().describe() | {"normalize": self.normalize}
        found |= {"imitates": True} if self.imitates else {}
        return found | ({"controller": self.controller.name} if self.controller else {})

    def _work(self, block: BlockSteps) -> int:
        if roster := self.source.roster:
            return roster.acting(block.segments.observations)
        eta, lanes, _ = block.report.actions.shape
        return eta * lanes if block.segments.steps else 0


def _kind_weights(source: EnvSource, check: EnvCheck) -> Array:
    """Kinds of agents share a critic and a step, so their rewards are brought to one size.

    Each kind has its own policy, whose optimum a factor does not move.
    """
    if not (roster := source.roster) or len(roster.kinds) == 1 or not len(check.step_rewards):
        return np.ones(1)
    rewards = check.step_rewards
    sizes = np.array([rewards[:, roster.kind_of == k].std() for k in range(len(roster.kinds))])
    usual = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    return (usual / np.where(sizes, sizes, usual))[roster.kind_of]
