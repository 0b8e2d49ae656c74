"""What every policy oracle has: an env, a policy to train on it, an engine, and scoring."""

import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt import checks
from rayopt.errors import SettingsError
from rayopt.oracle import Array, Block, Cache, Oracle, Piece, Request
from rayopt.problems.policy.compiled.classic import stock_dynamics
from rayopt.problems.policy.compiled.dynamics import Dynamics
from rayopt.problems.policy.envs import spaces
from rayopt.problems.policy.envs.lockstep import EnvPool
from rayopt.problems.policy.envs.source import EnvSource
from rayopt.problems.policy.gradient import evaluation
from rayopt.problems.policy.gradient.engine import Engine
from rayopt.problems.policy.gradient.estimator import Estimator
from rayopt.problems.policy.gradient.evaluation import Evaluation
from rayopt.problems.policy.gradient.gym_engine import GymEngine
from rayopt.problems.policy.models.architecture import Architecture
from rayopt.problems.policy.models.heads import make_head
from rayopt.problems.policy.models.networks import MLP, Network
from rayopt.problems.policy.models.policy import Policy


class PolicyProblem(Oracle):
    """`PolicyGradient` describes the arguments."""

    work_unit = "environment steps"

    def __init__(
        self,
        env: Any,
        *,
        hidden: Sequence[int],
        deviation: float,
        learn_deviation: bool,
        engine: str,
        seed: int,
        activation: str = "tanh",
        squash: bool = False,
        network: Any = None,
        dynamics: Dynamics | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        wrappers: Sequence[Callable[[Any], Any]] = (),
    ) -> None:
        checks.choice("activation", activation, ["tanh", "relu"])
        checks.choice("engine", engine, ["auto", "compiled", "gymnasium"])
        self.source = source = EnvSource(env, env_kwargs, wrappers)
        self._pool, self._estimator = EnvPool(source), self._make_estimator()
        options: Any = {
            "deviation": checks.positive("deviation", deviation),
            "learn_deviation": learn_deviation,
            "squash": squash,
        }
        head = make_head(source.action_space, **options)
        inputs = spaces.width(source.observation_space)
        body: Network
        if network is None:
            widths = [checks.whole("hidden", w) for w in np.atleast_1d(hidden).tolist()]
            body = MLP((inputs, *widths, head.outputs), activation)
        else:
            from rayopt.problems.policy.models.torch_network import TorchNetwork

            body = TorchNetwork(network, inputs, head.outputs)
        shift, scale = np.zeros(inputs, dtype=np.float32), np.ones(inputs, dtype=np.float32)
        self.architecture = Architecture(
            source.observation_space, head, options, body, shift, scale
        )
        self.x0 = np.concatenate([body.initial(checks.whole("seed", seed, least=0)), head.initial])

        if dynamics is None and not wrappers:
            dynamics = source.dynamics or stock_dynamics(source)
        self._engine = self._choose_engine(engine, dynamics)

    @abstractmethod
    def _make_estimator(self) -> Estimator:
        """The estimator that the engine works with. The env is known by then."""

    def _choose_engine(self, wanted: str, dynamics: Dynamics | None) -> Engine:
        if dynamics is None:
            self.engine_reason = "this is not a stock env with compiled dynamics"
        elif not isinstance(self.architecture.network, MLP):
            self.engine_reason = "the kernel runs only the built-in network"
        elif wanted == "gymnasium":
            self.engine_reason = "it was asked for"
        else:
            from rayopt.problems.policy.gradient.compiled_engine import CompiledEngine

            dynamics.require_spaces(self.source.observation_space, self.source.action_space)
            self.engine_reason = f"{self.source.name} has compiled dynamics"
            return CompiledEngine(dynamics, self._estimator)
        if wanted == "compiled":
            raise SettingsError(f"engine='compiled' cannot be used: {self.engine_reason}")
        return GymEngine(self._pool, self._estimator)

    @property
    def engine(self) -> str:
        """The engine in use: "compiled" or "gymnasium". `engine_reason` says why."""
        return self._engine.name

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
        sampler: Any = None,
    ) -> Evaluation:
        """Score x on fresh episodes of the real env, here or on a `sampler`'s shards."""
        return evaluation.evaluate(
            self._pool,
            self.policy(x),
            episodes=episodes,
            seed=seed,
            horizon=horizon,
            sampler=sampler,
            x=np.array(x, dtype=np.float64),
        )

    def record(self, x: ArrayLike, path: str | os.PathLike[str], *, seed: int = 0) -> None:
        """Write a GIF of one episode."""
        evaluation.record_gif(
            self.source, self.policy(x), Path(path), seed=seed, horizon=self.horizon
        )

    def play(self, request: Request, part: Block, cache: Cache) -> Piece:
        """On a shard: one group of the episodes of `evaluate`."""
        totals = evaluation.play(self._pool, self.policy(request.queries[0].x), request, part)
        return Piece(totals, int(totals[1].sum()))

    def prepare(self) -> None:
        self._engine.prepare(self.policy(self.x0))

    def release(self) -> None:
        self._engine.release()
        self._pool.close()

    def describe(self) -> dict[str, Any]:
        return {
            **super().describe(),
            **self.source.describe(),
            "engine": self.engine,
            "network": self.architecture.network.describe(),
            **self.architecture.head_settings,
        }

    def save(self, folder: Path, x: Array) -> None:
        self.policy(x).save(folder)
