"""`PolicyGradient`: the oracle whose η is the number of steps in a rollout."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.bias.grid import Grid
from rayopt.core import Array, Arrays, File, Oracle, OutOfWork, SettingsError, checks, storage
from rayopt.core.oracle import Block, Cache, Conditions, Json, Piece, Request, Sums, TorchModule
from rayopt.rl.envs.source import EnvLike, Wrapper
from rayopt.rl.episode_stats import CLIPPED, LENGTH
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.learners.reinforce.compiled_engine import CompiledEngine
from rayopt.rl.learners.reinforce.estimator import Estimator, Task, Visits
from rayopt.rl.learners.reinforce.gym_engine import GymEngine
from rayopt.rl.policies.networks import MLP
from rayopt.rl.policies.policy import POLICY, Policy
from rayopt.rl.policies.scaling import measure_scaling
from rayopt.rl.problem import PolicyProblem
from rayopt.sampling.ledger import Ledger

#: The arguments that every policy oracle takes.
_COMMON = inspect.signature(PolicyProblem.__init__).parameters.keys() - {
    "self",
    "first_std",
    "limits",
    "own_rewards",
}


class PolicyGradient(PolicyProblem):
    """The truncated policy gradient of −J, where J is the discounted return.

    Args:
        env: An id, `module:Id`, a class, a factory of an env or a `VectorEnv`, or `Dynamics`.
        discount: γ.
        hidden, activation: The built-in network: its widths, (32, 32), and "tanh" or "relu".
        network: A torch module in its place, from flat observations to means or logits.
        engine: "compiled", "gymnasium", or "auto" for the first wherever it is exact.
        dynamics: Compiled dynamics to train on in place of `env`, which still gives the scores.
        env_kwargs, wrappers: Arguments for the env, and functions that wrap it, innermost first.
        baseline: "state" (a quadratic), "network", "time", or None. All are unbiased.
        discount_weight: False drops the paper's γᵗ weight, so that late steps count in full.
        gae: λ of Schulman et al. (2016). Below 1 it trades noise for a bias that η cannot remove.
        deviation: The deviation of Box actions at the start, 0.5 half-widths of the Box.
        learn_deviation: Whether the deviation is trained.
        squash: Pass the mean of Box actions through tanh.
        normalize: Scale observations by their mean and deviation under random actions.
        correction: How a second point of a request is evaluated: "resimulate" from the same
            random numbers, or "importance" weights on the first point's rollouts.
        seed: For the built-in network's first weights.
        start_from: A run folder or a policy, whose network, parameters and scaling are taken.
        max_envs: The most copies of the env that a process may hold open.
        horizon: Stop episodes here, if the env has no earlier time limit. Else it is 1,000.
        masks: Whether to keep to the legal actions, where the env names them.
        reward_range: The lowest and the highest reward. Any other is clipped to them.
        max_failure_rate, step_timeout, renew_envs: As for `train`. The rate concerns only scoring,
            since the paper's estimator has nothing to put in the place of a lost rollout.

    >>> oracle = PolicyGradient("CartPole-v1", hidden=(8,))
    >>> oracle.engine, oracle.x0.shape, oracle.grid().stop
    ('compiled', (58,), 500)
    """

    nested = True
    _HIDDEN, _DEVIATION = (32, 32), 0.5

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float = 0.99,
        hidden: Sequence[int] | None = None,
        activation: str = "tanh",
        network: TorchModule | None = None,
        engine: str = "auto",
        dynamics: Dynamics | None = None,
        env_kwargs: Mapping[str, Any] | None = None,
        wrappers: Sequence[Wrapper] = (),
        baseline: str | bool | None = "state",
        discount_weight: bool = True,
        gae: float = 1.0,
        deviation: float | None = None,
        learn_deviation: bool = True,
        squash: bool = False,
        normalize: bool = False,
        correction: str = "resimulate",
        seed: int = 0,
        start_from: File | Policy | None = None,
        max_envs: int | None = None,
        horizon: int | None = None,
        masks: bool = True,
        max_failure_rate: float | None = None,
        step_timeout: float | None = None,
        renew_envs: int | None = None,
        reward_range: Sequence[float] | None = None,
        _steps: tuple[int, float] | None = None,
        _before_check: Callable[[], object] = lambda: None,
    ) -> None:
        hidden = hidden if hidden is not None or start_from is not None else self._HIDDEN
        deviation = (
            deviation if deviation is not None or start_from is not None else self._DEVIATION
        )
        given = dict(locals())
        baseline = "state" if baseline is True else baseline or None
        checks.choice("baseline", baseline, ["state", "network", "time", None])
        checks.choice("correction", correction, ["resimulate", "importance"])
        if (gae := checks.fraction("gae", gae)) < 1 and baseline not in ("state", "network"):
            raise SettingsError("gae below 1 needs a value function: baseline 'state' or 'network'")
        self.discount, self.correction = checks.fraction("discount", discount), correction
        super().__init__(**{name: given[name] for name in _COMMON})
        limit = self.source.time_limit
        self._estimator = Estimator(self.discount, discount_weight, baseline, limit, gae)
        self._gym_engine, self.normalize = GymEngine(self._pool, self._estimator), normalize
        if normalize and not self.warm:
            self.architecture, steps = measure_scaling(self._pool, self.architecture)
            self.setup_work += steps

    @property
    def _engine(self) -> CompiledEngine | GymEngine:
        return CompiledEngine(self._kernel, self._estimator) if self._kernel else self._gym_engine

    def release(self) -> None:
        self._gym_engine.release()
        super().release()

    def set_conditions(self, conditions: Conditions) -> None:
        if conditions != self._pool.conditions:
            self._gym_engine.release()
        super().set_conditions(conditions)

    def _take(self, policy: Policy) -> None:
        if policy.architecture.perception:
            raise SettingsError(
                "this policy has memory or convolutions, which only --learner actor-critic can "
                "train; the paper's methods take flat observations, one at a time"
            )
        super()._take(policy)

    def adopt(self, policy: Policy) -> None:
        """Take the network, the scaling and the parameters of a trained policy."""
        self._take(policy)
        if not isinstance(policy.architecture.network, MLP):
            self._compiled = None

    def resume_from(self, folder: Path) -> None:
        super().resume_from(folder)
        # The stored x means what it did only with the scaling and the masks that it was trained on.
        if (folder / POLICY).exists():
            meta, arrays = storage.read_arrays(folder / POLICY)
            design = self.architecture.rescaled(arrays["shift"], arrays["scale"])
            self.architecture = replace(
                design, clip=meta.get("clip"), mask_place=meta.get("mask_place")
            )

    def grid(self) -> Grid:
        """A grid up to the time limit, or to where γ^η is 0.001 if that comes first."""
        top = self.horizon
        if self.discount < 1 and self._estimator.weighted:
            reach = math.ceil(math.log(1e-3, self.discount))
            top = min(reach, self.source.time_limit or reach)
        return Grid(min(max(top // 25, 4), top), top)

    def compute(self, request: Request, block: Block, cache: Cache) -> Piece:
        queries = request.queries
        groups, weighted = [positions for _, positions in request.points()], []
        if self.correction == "importance" or not self.source.replays:
            groups, weighted = groups[:1], [position for group in groups[1:] for position in group]
        others = [(Policy(self.architecture, queries[p].x), queries[p].eta) for p in weighted]
        visits = 1024 if len(self.architecture.shift) <= 6 else 4096
        rows = math.ceil(visits * block.size / request.batch_size)
        paid = int(request.reached) if self._engine.holds(request) else 0
        piece = Piece(np.empty((len(queries), self.x0.size)), 0)
        for group in groups:
            policy = Policy(self.architecture, queries[group[0]].x)
            etas = [queries[p].eta for p in group]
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
                if outcome.successes[0]:
                    piece.sums = {**piece.sums, "successes": outcome.successes[1]}
                if self.source.reward_range:
                    piece.sums = {**piece.sums, CLIPPED: outcome.clipped}
                piece.rows = outcome.rows._asdict()
        return piece

    def _admit(self, method: str, request: Request, ledger: Ledger) -> None:
        if method == Oracle.compute.__name__:
            tops = (max(request.queries[p].eta for p in group) for _, group in request.points())
            most = request.batch_size * sum(map(self._estimator.horizon, tops))
            if most > self.cap.for_training(ledger):
                raise OutOfWork

    def block_count(self, batch_size: int) -> int:
        return self._engine.block_count(batch_size)

    def check_eta(self, eta: float) -> None:
        checks.whole("eta, the number of steps in a rollout,", eta)

    def adapt(self, context: Arrays, rows: Arrays) -> Arrays:
        return self._estimator.fit(context, Visits(**rows))

    def metrics(self, sums: Sums) -> dict[str, float]:
        means = (sums["rollouts"][1:] / sums["rollouts"][0]).tolist()
        found = dict(zip((LENGTH, "return", "discounted_return"), means, strict=True))
        if "successes" in sums:
            found["success_rate"] = float(sums["successes"] / sums["rollouts"][0])
        return found | ({CLIPPED: float(sums[CLIPPED])} if CLIPPED in sums else {})

    def curvature(self, x: Array, rows: Arrays) -> Callable[[Array], Array]:
        return Policy(self.architecture, x).fisher(
            rows["observations"], self._estimator.weights(rows["time"])
        )

    def describe(self) -> Json:
        found = super().describe() | {"discount": self.discount, "gae": self._estimator.gae}
        found |= {"discount_weight": self._estimator.weighted, "baseline": self._estimator.baseline}
        return found | {"correction": self.correction, "normalize": self.normalize}
