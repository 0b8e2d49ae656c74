"""Algorithm 3 of the paper: recursive momentum with an adaptive η."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rayopt.bias.models import BiasFunction
from rayopt.core import Array, SettingsError, checks
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.eta.measured import make_rule
from rayopt.solvers.eta.rules import Condition, Rule, Search
from rayopt.solvers.method import Adaptive, Smooth
from rayopt.solvers.parts.estimators import Momentum, Recursive, Sample
from rayopt.solvers.parts.schedules import Schedule, at
from rayopt.solvers.parts.state import MethodState


@dataclass(frozen=True, kw_only=True)
class AdaptiveMomentum(Adaptive):
    beta: Schedule
    gamma: Schedule = 1 / 16
    q: BiasFunction | None = None
    tau: Schedule | None = None
    first_batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        at("beta", self.beta, 1, checks.fraction)
        at("gamma", self.gamma, 0, checks.positive)
        if self.tau is not None:
            at("tau", self.tau, 0, checks.positive)
        elif self.q is not None:
            raise SettingsError("q belongs to Option II, which also needs tau")
        if self.first_batch is not None:
            checks.whole("first_batch", self.first_batch)

    @cached_property
    def rule(self) -> Rule[Any]:
        return make_rule(self.levels, self.bias, self.q, self._bias_config)

    def init(self, x: Array, sampler: Sampler) -> MethodState:
        if self.first_batch:
            sampler.cut(self.first_batch)
        return super().init(x, sampler).replace(estimator=Momentum.start(x))

    def estimate(
        self, state: MethodState, sampler: Sampler, size: int
    ) -> tuple[MethodState, Sample]:
        k = state.k
        gamma = at("gamma", self.gamma, k, checks.positive)
        tau = None if self.tau is None else at("tau", self.tau, k, checks.positive)
        condition = Condition(
            gamma, self.mapping(state), tau=tau, scale_free=self.stepper.scale_free
        )
        search = Search(state.x, k, sampler, size, condition, False, state.stationarity)
        if k == 0:
            search = search._replace(size=self.first_batch or size)
            rule, sample = self.rule.search(state.rule, search)
        else:
            assert isinstance(state.estimator, Momentum)
            recursive = Recursive(state.estimator, at("beta", self.beta, k, checks.fraction))
            rule, sample = self.rule.follow(state.rule, search, recursive)
        return state.replace(rule=rule, estimator=Momentum.of(state.x, sample)), sample


@dataclass(frozen=True, kw_only=True)
class ABVSG(AdaptiveMomentum, Smooth):
    """AB-VSG, Algorithm 3: x ← x − α g, with g ← ∇f_B(x, η) + (1 − β)(g − ∇f_B(x′, η′)).

    x′ and η′ are those of the step before. η rises to the smallest level with h_b²(η) ≤ γ‖g‖²
    (Option I) and, when `tau` is given, also q(η) ≤ τ‖g‖² (Option II).

    Args:
        step_size, batch_size, beta, gamma, tau: A number, or a function of the step.
        eta: A `Grid`, or a rising list of levels.
        bias, q: h_b(η) and q(η). None measures them.
        first_batch: B₁, where it differs from `batch_size`.
        update: `Adam()` or `NaturalGradient()` in place of the paper's step.

    >>> import rayopt
    >>> oracle = rayopt.FunctionOracle(lambda x, eta, size, rng: x + 1 / eta, [4.0])
    >>> solver = ABVSG(step_size=0.5, batch_size=1, eta=[1, 10, 100], beta=0.5)
    >>> rayopt.minimize(oracle, solver, steps=40).x.round(3)
    array([-0.01])
    """
