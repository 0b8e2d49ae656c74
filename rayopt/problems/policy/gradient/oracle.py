"""`PolicyGradient`: the oracle whose η is the number of steps in a rollout."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt import checks
from rayopt.bias.grid import Grid
from rayopt.errors import SettingsError
from rayopt.oracle import Array, Arrays, Block, Cache, Oracle, Piece, Request
from rayopt.problems.policy.compiled.classic import stock_dynamics
from rayopt.problems.policy.compiled.dynamics import Dynamics
from rayopt.problems.policy.envs import spaces
from rayopt.problems.policy.envs.lockstep import EnvPool
from rayopt.problems.policy.envs.source import EnvSource
from rayopt.problems.policy.gradient import evaluation
from rayopt.problems.policy.gradient.engine import Engine, Task
from rayopt.problems.policy.gradient.estimator import Estimator
from rayopt.problems.policy.gradient.evaluation import Evaluation
from rayopt.problems.policy.gradient.gym_engine import GymEngine
from rayopt.problems.policy.models.architecture import Architecture
from rayopt.problems.policy.models.heads import make_head
from rayopt.problems.policy.models.networks import MLP, Network
from rayopt.problems.policy.models.policy import Policy
from rayopt.problems.policy.models.scaling import measure_scaling


class PolicyGradient(Oracle):
    """The truncated policy gradient of −J, where J is the discounted return.

    Args:
        env: An id, `module:Id`, a class, a factory of an env or a `VectorEnv`, or `Dynamics`.
        discount: γ.
        hidden, activation: The built-in network: its widths, and "tanh" or "relu".
        network: A torch module in its place, from flat observations to means or logits.
        engine: "compiled", "gymnasium", or "auto" for the first wherever it is exact.
        dynamics: Compiled dynamics to train on in place of `env`, which still gives the scores.
        env_kwargs, wrappers: Arguments for the env, and functions that wrap it, innermost first.
        baseline: "state" (a quadratic), "network", "time", or None. All are unbiased.
        discount_weight: False drops the paper's γᵗ weight, so that late steps count in full.
        gae: λ of Schulman et al. (2016). Below 1 it trades noise for a bias that η cannot remove.
        deviation: The deviation of Box actions at the start, in half-widths of the Box.
        learn_deviation: Whether the deviation is trained.
        squash: Pass the mean of Box actions through tanh.
        normalize: Scale observations by their mean and deviation under random actions.
        correction: How a second point of a request is evaluated: "resimulate" from the same
            random numbers, or "importance" weights on the first point's rollouts.
        seed: For the built-in network's first weights.

    >>> oracle = PolicyGradient("CartPole-v1", hidden=(8,))
    >>> oracle.engine, oracle.x0.shape, oracle.grid().stop
    ('compiled', (58,), 500)
    """

    work_unit = "environment steps"
    nested = True

    def __init__(
        self,
        env: Any,
        *,
        discount: float = 0.99,
        hidden: Sequence[int] = (32, 32),
        activation: str = "tanh",
        network: Any = None,
        engine: str = "auto",
        dynamics: Dynamics | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        wrappers: Sequence[Callable[[Any], Any]] = (),
        baseline: str | bool | None = "state",
        discount_weight: bool = True,
        gae: float = 1.0,
        deviation: float = 0.5,
        learn_deviation: bool = True,
        squash: bool = False,
        normalize: bool = False,
        correction: str = "resimulate",
        seed: int = 0,
    ) -> None:
        baseline = "state" if baseline is True else baseline or None
        checks.choice("baseline", baseline, ["state", "network", "time", None])
        checks.choice("activation", activation, ["tanh", "relu"])
        checks.choice("engine", engine, ["auto", "compiled", "gymnasium"])
        checks.choice("correction", correction, ["resimulate", "importance"])
        if (gae := checks.fraction("gae", gae)) < 1 and baseline not in ("state", "network"):
            raise SettingsError("gae below 1 needs a value function: baseline 'state' or 'network'")
        self.discount, self.correction = checks.fraction("discount", discount), correction
        self.source = source = EnvSource(env, env_kwargs, wrappers)
        self._pool = EnvPool(source)
        self._estimator = Estimator(
            self.discount, discount_weight, baseline, source.time_limit, gae
        )

        deviation = checks.positive("deviation", deviation)
        options: Any = {
            "deviation": deviation,
            "learn_deviation": learn_deviation,
            "squash": squash,
        }
        head, inputs = (
            make_head(source.action_space, **options),
            spaces.width(source.observation_space),
        )
        body: Network
        if network is None:
            widths = [checks.whole("hidden", w) for w in np.atleast_1d(hidden).tolist()]
            body = MLP((inputs, *widths, head.outputs), activation)
        else:
            from rayopt.problems.policy.models.torch_network import TorchNetwork

            body = TorchNetwork(network, inputs, head.outputs)
        shift, scale = np.zeros(inputs, dtype=np.float32), np.ones(inputs, dtype=np.float32)
        self.normalize = normalize
        if normalize:
            shift, scale, self.setup_work = measure_scaling(self._pool, head)
        self.architecture = Architecture(
            source.observation_space, head, options, body, shift, scale
        )
        self.x0 = np.concatenate([body.initial(checks.whole("seed", seed, least=0)), head.initial])

        if dynamics is None and not wrappers:
            dynamics = source.dynamics or stock_dynamics(source)
        self._engine = self._choose_engine(engine, dynamics)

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

    def grid(self) -> Grid:
        """A grid up to the time limit, or to where γ^η is 0.001 if that comes first."""
        top = self.horizon
        if self.discount < 1 and self._estimator.weighted:
            reach = math.ceil(math.log(1e-3, self.discount))
            top = min(reach, self.source.time_limit or reach)
        return Grid(min(max(top // 25, 4), top), top)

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
        )

    def record(self, x: ArrayLike, path: str | os.PathLike[str], *, seed: int = 0) -> None:
        """Write a GIF of one episode."""
        evaluation.record_gif(
            self.source, self.policy(x), Path(path), seed=seed, horizon=self.horizon
        )

    def play(self, request: Request, part: Block, cache: Cache) -> Piece:
        """On a shard: one group of the episodes of `evaluate`."""
        totals = evaluation.play(
            self._pool, Policy(self.architecture, request.queries[0].x), request, part
        )
        return Piece(totals, int(totals[1].sum()))

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        queries = request.queries
        groups, weighted = [positions for _, positions in request.points()], []
        if self.correction == "importance":
            groups, weighted = groups[:1], [position for group in groups[1:] for position in group]
        others = [(Policy(self.architecture, queries[p].x), queries[p].eta) for p in weighted]
        rows = math.ceil(self._row_count * block.size / request.batch_size)
        paid = int(request.reached) if self._engine.holds(request) else 0
        piece = Piece(np.empty((len(queries), self.x0.size)), 0)
        for group in groups:
            policy, etas = (
                Policy(self.architecture, queries[group[0]].x),
                [queries[p].eta for p in group],
            )
            task = Task(request, block, cache, policy, etas, others, rows)
            outcome = self._engine.run(task)
            piece.value[group + weighted] = outcome.gradients / block.size
            before = np.minimum(outcome.lengths, paid)
            piece.work += int((outcome.lengths - before).sum())
            piece.replayed += int(np.maximum(before - outcome.cached, 0).sum())
            if not piece.sums:
                piece.sums = {
                    "rollouts": np.array([block.size, outcome.lengths.sum(), *outcome.returns])
                }
                horizons = np.full(len(outcome.rows["time"]), self._estimator.horizon(task.top))
                piece.rows = outcome.rows | {"horizon": horizons}
        return piece

    @property
    def _row_count(self) -> int:
        return 1024 if len(self.architecture.shift) <= 6 else 4096

    def block_count(self, batch_size: int) -> int:
        return self._engine.block_count(batch_size)

    def check_eta(self, eta: float) -> None:
        checks.whole("eta, the number of steps in a rollout,", eta)

    def adapt(self, context: Arrays, rows: Arrays) -> Arrays:
        return self._estimator.fit(context, rows)

    def metrics(self, sums: Mapping[str, Any]) -> dict[str, float]:
        means = (sums["rollouts"][1:] / sums["rollouts"][0]).tolist()
        return dict(zip(("length", "return", "discounted_return"), means, strict=True))

    def curvature(self, x: Array, rows: Arrays) -> Callable[[Array], Array]:
        return Policy(self.architecture, x).fisher(
            rows["observations"], self._estimator.weights(rows["time"])
        )

    def prepare(self) -> None:
        self._engine.prepare(Policy(self.architecture, self.x0))

    def release(self) -> None:
        self._engine.release()
        self._pool.close()

    def describe(self) -> dict[str, Any]:
        return {
            **super().describe(),
            **self.source.describe(),
            "engine": self.engine,
            "discount": self.discount,
            "discount_weight": self._estimator.weighted,
            "baseline": self._estimator.baseline,
            "gae": self._estimator.gae,
            "correction": self.correction,
            "normalize": self.normalize,
            "network": self.architecture.network.describe(),
            **self.architecture.head_settings,
        }

    def save(self, folder: Path, x: Array) -> None:
        self.policy(x).save(folder)
