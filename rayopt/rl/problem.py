"""What every policy oracle has: an env, a policy to train on it, an engine, and scoring."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from rayopt.core import (
    Array,
    Block,
    Cache,
    Claims,
    File,
    FolderError,
    SettingsError,
    checks,
    sizes,
    storage,
)
from rayopt.core.oracle import Conditions, Json, Oracle, Piece, Request, TorchModule
from rayopt.rl import evaluation, filming
from rayopt.rl.envs import spaces
from rayopt.rl.envs.env_check import EnvCheck
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.source import EnvLike, EnvSource, Wrapper
from rayopt.rl.envs.spaces import Space
from rayopt.rl.envs.tiles import Tiles
from rayopt.rl.episodes import Player, Rules, Scored, play
from rayopt.rl.evaluation import Evaluation
from rayopt.rl.first_policy import Blueprint, restarted
from rayopt.rl.kernel.choice import Engine
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.kernel.runner import Kernel
from rayopt.rl.kernel.tiles import CompiledTiles
from rayopt.rl.policies import matching
from rayopt.rl.policies.composite import make_head
from rayopt.rl.policies.controller import Controller
from rayopt.rl.policies.perception import Perception
from rayopt.rl.policies.policy import POLICY, Policy, load_policy
from rayopt.rl.policies.team import Team
from rayopt.rl.step_cap import StepCap
from rayopt.sampling.sampler import Sampler
from rayopt.sampling.shard import Job


class PolicyProblem(Oracle):
    """`PolicyGradient` describes the arguments.

    Without a `deviation`, Box actions get `first_std` of their entries and of the agents that share
    a reward. `_steps` is `max_env_steps`, and what an earlier part of the run has left of it.
    `_before_check` is called once the arguments have proved sound.
    """

    work_unit = "environment steps"
    #: Whether it runs the fused kernel, and not only the compiled dynamics.
    _FUSED = True
    #: What the run has started from, and is to beat.
    controller: Controller | None = None

    def __init__(
        self,
        env: EnvLike,
        *,
        hidden: Sequence[int] | None = None,
        deviation: float | None = None,
        learn_deviation: bool = True,
        engine: str = "auto",
        seed: int = 0,
        activation: str = "tanh",
        squash: bool = False,
        network: TorchModule | None = None,
        dynamics: Dynamics | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        wrappers: Sequence[Wrapper] = (),
        start_from: File | Policy | None = None,
        max_envs: int | None = None,
        horizon: int | None = None,
        masks: bool = True,
        max_failure_rate: float | None = None,
        step_timeout: float | None = None,
        renew_envs: int | None = None,
        reward_range: Sequence[float] | None = None,
        limits: Mapping[str, float] | None = None,
        own_rewards: bool = False,
        first_std: Callable[[int, int], float] = lambda entries, agents: 1.0,
        _steps: tuple[int, float] | None = None,
        _before_check: Callable[[], object] = lambda: None,
    ) -> None:
        checks.choice("activation", activation, ["tanh", "relu"])
        checks.choice("engine", engine, ["auto", "compiled", "gymnasium"])
        self.source = source = EnvSource(
            env,
            env_kwargs,
            wrappers,
            max_envs=max_envs,
            horizon=horizon,
            masks=masks,
            max_failure_rate=max_failure_rate,
            step_timeout=step_timeout,
            renew_envs=renew_envs,
            reward_range=reward_range,
            limits=limits,
            own_rewards=own_rewards,
            max_setup=_steps[1] if _steps else math.inf,
        )
        if source.roster and self._FUSED:
            raise SettingsError(
                f"{source.name} has several agents, which the paper's estimator cannot train; "
                "leave out --learner reinforce and --solver"
            )
        episode, claims = source.horizon * (source.lanes or 1), 1 + bool(limits or self.controller)
        self.cap = StepCap(_steps[0] if _steps else None, episode, claims)
        boxes = [one for one in spaces.leaves(source.action_space) if isinstance(one, Box)]
        if boxes == spaces.leaves(source.action_space) and all(
            (b.low == b.high).all() for b in boxes
        ):
            raise SettingsError(
                f"{source.name} leaves a policy nothing to choose, since its action space has the "
                "same low and high in every entry; give it the actions' real range"
            )
        self.findings, self.box_entries = source.findings, sum(box.low.size for box in boxes)
        self._pool = EnvPool(source)
        if hidden is not None:
            hidden = [checks.whole("hidden", width) for width in np.atleast_1d(hidden).tolist()]
            sizes.within("the number of hidden layers", len(hidden), sizes.LAYERS)
            sizes.within("the width in hidden", max(hidden, default=0), sizes.WIDTH)
        if deviation is not None:
            deviation = checks.positive("deviation", deviation)
        #: Whether x0 is a trained policy.
        self.warm = start_from is not None
        if start_from is not None:
            if not isinstance(start_from, Policy):
                start_from = load_policy(start_from, network=network)
            self._take(restarted(start_from, hidden, deviation, learn_deviation))
        else:
            team = 1 if own_rewards or not source.roster else source.roster.team
            deviation = deviation or (first_std(self.box_entries, team) if boxes else 1.0)
            options = {"deviation": deviation, "learn_deviation": learn_deviation, "squash": squash}
            self._design(hidden or (), activation, network, options)
            weights = self.architecture.initial(checks.whole("seed", seed, least=0))
            self.x0 = np.concatenate([weights, self.architecture.head.initial])
        self._wanted = Engine(engine, dynamics)
        _before_check()
        #: The steps of the env's check, with which `setup_work` starts.
        self.setup_work = self.check_work = self._examine()

    def _design(
        self, hidden: Sequence[int], activation: str, network: TorchModule | None, options: Json
    ) -> None:
        blueprint = Blueprint(hidden, activation, network, options, self._perception)
        self.architecture = blueprint.architecture(self.source)

    def _perception(self, space: Space, actions: Space, built_in: bool) -> Perception | None:
        """For a new policy, whose network is `built_in` or the user's."""
        return None

    def _random_actions(self, rows: Array, rng: np.random.Generator) -> Any:
        return self.architecture.random_actions(rows, rng)

    def _take(self, policy: Policy) -> None:
        source, design = self.source, policy.architecture
        matching.suit(source, design)
        self.architecture = replace(
            design, mask_place=source.mask_place, wrappers=source.wrapped_in
        )
        self.x0 = policy.x

    @property
    def informed(self) -> bool:
        """Whether the first update starts from a policy that is worth keeping."""
        return self.warm

    def _examine(self) -> int:
        """Check the env and choose the engine. Return the env steps that it took."""
        source, design = self.source, self.architecture
        self.check = EnvCheck(source, self._random_actions, design.masked)
        self._compiled, self.engine_reason, steps = self._wanted.choose(
            source, design, controlled=bool(self.controller), fused=self._FUSED
        )
        return self.check.steps + steps

    @property
    def _kernel(self) -> Kernel | None:
        # Compiled dynamics know nothing of what a curriculum sets on the env.
        return None if self._pool.conditions else self._compiled

    @property
    def engine(self) -> str:
        """The engine in use: "compiled" or "gymnasium". `engine_reason` says why."""
        return "compiled" if self._kernel else "gymnasium"

    @property
    def fused(self) -> bool:
        """Whether training steps are the fused kernel's, and so cost far less than scoring's."""
        return self._FUSED and bool(self._compiled)

    @property
    def horizon(self) -> int:
        """Where scored episodes stop."""
        return self.source.horizon

    def policy(self, x: ArrayLike) -> Policy:
        """The policy with parameters x: one observation, or a batch, to the most likely action."""
        return Policy(self.architecture, checks.vector("x", x, size=self.x0.size))

    def evaluate(
        self,
        x: ArrayLike,
        *,
        episodes: int = 100,
        seed: int = 0,
        horizon: int | None = None,
        sampled: bool = False,
        sampler: Sampler | None = None,
    ) -> Evaluation:
        """Score x on fresh episodes of the real env, here or on a `sampler`'s shards.

        Actions are the most likely ones, or with `sampled` drawn as in training.
        """
        run = sampler._evaluate if sampler else None
        return self._score(x, episodes, seed, horizon, Rules(sampled, infos=True), run)

    def _score(
        self,
        x: ArrayLike,
        episodes: int,
        seed: int,
        horizon: int | None,
        rules: Rules,
        run: Callable[[Job], list[Any]] | None,
        more: Callable[[Array], int] | None = None,
        warn: bool = True,
    ) -> Evaluation:
        player, point = self._player(x, rules), np.array(x, float)
        shards = evaluation.Shards(run, PolicyProblem._play, point) if run else None
        return evaluation.evaluate(
            self._pool, player, episodes, seed, horizon, rules, shards, more, warn
        )

    def _player(self, x: ArrayLike, rules: Rules) -> Player:
        controller = self.controller if rules.controlled or rules.labelled else None
        return Player(None if rules.controlled else self.policy(x), controller)

    def _tiles(self, compiled: bool) -> Tiles:
        if compiled and self._kernel:
            return CompiledTiles(self._pool, self._kernel.dynamics)
        return Tiles(self._pool, self.architecture.masked)

    @property
    def _exact(self) -> bool:
        """Whether compiled dynamics are the env. Those given for another may be only its model."""
        return bool(self._kernel) and not self._wanted.dynamics

    def record(self, x: ArrayLike, path: File, *, seed: int = 0) -> None:
        """Write a GIF of one episode."""
        filming.record_gif(self._pool, self.policy(x), Path(path), seed=seed, horizon=self.horizon)

    def _play(
        self, request: Request[Rules], parts: Sequence[Block], cache: Cache
    ) -> list[Piece[Scored]]:
        """On a shard: its episodes of a score."""
        player = self._player(request.queries[0].x, request.shared)
        return play(self._tiles(request.shared.compiled), player, request, parts)

    def prepare(self) -> None:
        if self.source.sent:
            self.check.verify(self._pool)
        elif self.check.outdated and not self._pool.conditions:
            self.release()
            self._examine()
        if self._kernel and self._FUSED:
            self._kernel.prepare(self.policy(self.x0))
        elif self._kernel:
            self._tiles(compiled=True).tile(0)

    def release(self) -> None:
        if self._compiled:
            self._compiled.release()
        self._pool.close()

    def set_conditions(self, conditions: Conditions) -> None:
        self._pool.set_conditions(conditions)

    def _share_indices(self, claims: Claims | None) -> None:
        self.source.share_indices(claims)

    def surroundings(self) -> Mapping[str, Any]:
        return self.source.external_state.picture()

    def describe(self) -> Json:
        design, engine = self.architecture, "compiled" if self._compiled else "gymnasium"
        own = {"engine": engine, "network": design.network.describe(), **design.head_settings}
        own |= {"perception": design.perception.describe()} if design.perception else {}
        own |= (
            {"memory": design.remembers, "agents": design.names} if isinstance(design, Team) else {}
        )
        return super().describe() | self.source.describe() | own

    def resume_from(self, folder: Path) -> None:
        # The stored x means what it did only with the bounds on the actions that it was trained on.
        if (folder / POLICY).exists():
            meta, design = storage.read_arrays(folder / POLICY)[0], self.architecture
            space, seen = (spaces.from_json(meta[f"{n}_space"]) for n in ("action", "observation"))
            now = design.head.space, design.observation_space
            if [*map(spaces.keys, (space, seen))] != [*map(spaces.keys, now)]:
                raise FolderError(
                    f"cannot resume {folder}: the keys of the env's spaces, or their order, have "
                    "changed; --start-from takes its policy into a new run"
                )
            head = make_head(space, **self.architecture.head_settings)
            if isinstance(space, Box) and head.width == self.architecture.head.width:
                self.architecture = replace(self.architecture, head=head)

    def save(self, folder: Path, x: Array) -> None:
        self.policy(x).save(folder)
