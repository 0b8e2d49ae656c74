"""Algorithms 4 and 5 of the paper, and ProxAB-VSG: the methods for f(x) + r(x)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from rayopt import checks
from rayopt.bias.grid import as_levels
from rayopt.errors import SettingsError
from rayopt.oracle import Array
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import Method
from rayopt.solvers.bregman import Geometry, ProximalStep
from rayopt.solvers.estimators import Momentum, Plain, Recursive, Sample, plain
from rayopt.solvers.momentum import AdaptiveMomentum
from rayopt.solvers.regularizers import Regularizer
from rayopt.solvers.rules import Condition
from rayopt.solvers.schedules import Schedule, at
from rayopt.solvers.smooth import Adaptive
from rayopt.solvers.state import State
from rayopt.solvers.updates import Update


@dataclass(frozen=True, kw_only=True)
class Proximal(Method):
    regularizer: Regularizer | None = None
    geometry: Geometry = None

    @cached_property
    def stepper(self) -> Update:
        return ProximalStep(self.regularizer, self.geometry)


@dataclass(frozen=True, kw_only=True)
class ProxABSG(Adaptive, Proximal):
    """ProxAB-SG, Algorithm 4: a proximal step at the smallest η with

        h_b²(η) ≤ (1 / (2 α α′) − L / (2 α)) (‖x − x′‖ − slack)²,

    where x′ and α′ are those of the step before. The first step takes the lowest level.

    Args:
        step_size, batch_size, slack: A number, or a function of the step.
        eta: A `Grid`, or a rising list of levels.
        regularizer: r, such as `L1(weight)`.
        geometry: `Diagonal(weights)` or `Entropy()` in place of the Euclidean distance.
        bias: h_b(η). None measures it.
        lipschitz: L. None takes the corollary's 1 / (2 α).

    >>> import rayopt
    >>> oracle = rayopt.FunctionOracle(lambda x, eta, size, rng: x - [3, 0.5], [0.0, 0.0])
    >>> solver = ProxABSG(step_size=0.5, batch_size=1, eta=[1, 2], regularizer=rayopt.L1(1))
    >>> rayopt.minimize(oracle, solver, steps=60).x
    array([2., 0.])
    """

    lipschitz: float | None = None
    slack: Schedule = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        at("slack", self.slack, 0, checks.non_negative)
        lipschitz = 0 if self.lipschitz is None else checks.positive("lipschitz", self.lipschitz)
        if lipschitz * self.first_alpha() >= 1:
            raise SettingsError(
                "step_size must be below 1 / lipschitz, or no level passes the rule; "
                "the theorem asks for at most half of that"
            )

    def _lipschitz(self, alpha: float) -> float:
        return self.lipschitz or 1 / (2 * alpha)

    def weight(self, alpha: float) -> float:
        return max(alpha - self._lipschitz(alpha) * alpha**2, 0.0)

    def estimate(self, state: State, sampler: Sampler, size: int) -> tuple[State, Sample]:
        k = state.k
        alpha = self.alpha(state)
        before = alpha if state.alpha is None else state.alpha
        scale = 1 / (2 * alpha * before) - self._lipschitz(alpha) / (2 * alpha)
        slack = at("slack", self.slack, k, checks.non_negative)
        # The state holds the stationarity ‖x − x′‖ / α′, so α′ is folded in here.
        condition = Condition(scale * before**2, self.mapping(state), slack / before)
        choice, sample = self.rule.follow(state, sampler, size, condition, Plain(), descend=True)
        return state.but(rule=choice), sample


@dataclass(frozen=True, kw_only=True)
class ProxABVSG(AdaptiveMomentum, Proximal):
    """`ABVSG` with a proximal step. It takes `regularizer` and `geometry` in place of `update`.

    The paper names this method but gives no pseudo-code. With a regulariser g does not vanish at
    the optimum, so the rule for η uses ‖x − x′‖ / α in place of ‖g‖. Without one they are equal.
    """


@dataclass(frozen=True, kw_only=True)
class MProxBVSG(Proximal):
    """MProxB-VSG, Algorithm 5: proximal steps with recursive momentum, restarted at each stage.

    The run ends with the last stage.

    Args:
        step_size, batch_size, beta: A number, or a function of the step.
        eta: A level for each stage.
        stage_steps: K, the steps in a stage.
        first_batch: The batch that opens a stage: a number, a list, or a function of the stage.
        regularizer, geometry: As for `ProxABSG`.

    >>> import rayopt
    >>> oracle = rayopt.FunctionOracle(lambda x, eta, size, rng: x + 1 / eta, [4.0])
    >>> solver = MProxBVSG(step_size=0.5, batch_size=1, eta=[1, 8], stage_steps=2, beta=0.5)
    >>> rayopt.minimize(oracle, solver).history["eta"]
    array([1, 1, 8, 8])
    """

    eta: Iterable[float]
    stage_steps: int
    beta: Schedule
    first_batch: int | Iterable[int] | Callable[[int], int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("stage_steps", self.stage_steps)
        at("beta", self.beta, 1, checks.fraction)
        _ = self._first_batches

    @cached_property
    def levels(self) -> tuple[float, ...]:
        return as_levels("eta", self.eta, rising=False)

    @cached_property
    def _first_batches(self) -> list[int]:
        stages, given = len(self.levels), self.first_batch
        if given is None:
            return []
        if not isinstance(given, Iterable):
            return [at("first_batch", given, stage, checks.whole) for stage in range(stages)]
        sizes = [checks.whole("first_batch", size) for size in given]
        if len(sizes) != stages:
            raise SettingsError(f"first_batch has {len(sizes)} entries for {stages} stages")
        return sizes

    @property
    def total_steps(self) -> int:
        return len(self.levels) * int(self.stage_steps)

    def weight(self, alpha: float) -> float:
        return 1.0

    def init(self, x: Array, sampler: Sampler) -> State:
        return super().init(x, sampler).but(estimator=Momentum.start(x))

    def estimate(self, state: State, sampler: Sampler, size: int) -> tuple[State, Sample]:
        stage, inner = divmod(state.k, int(self.stage_steps))
        eta = self.levels[stage]
        if inner == 0:
            batch = sampler.batch(self._first_batches[stage] if self._first_batches else size)
            sample = plain(batch, state.x, eta)
        else:
            beta = at("beta", self.beta, state.k, checks.fraction)
            sample = Recursive(state.estimator, beta).draw(sampler.batch(size), state.x, eta)
        return state.but(estimator=Momentum.of(state.x, sample)), sample
