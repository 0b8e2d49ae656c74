"""Algorithms 1 and 2 of the paper: biased SGD, with a given η and with an adaptive one."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from rayopt import checks
from rayopt.bias.grid import as_levels
from rayopt.oracle import Array
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import Method
from rayopt.solvers.estimators import Sample, plain
from rayopt.solvers.measured import Bias, make_rule
from rayopt.solvers.rules import Condition, Rule
from rayopt.solvers.schedules import Schedule, at
from rayopt.solvers.state import State
from rayopt.solvers.updates import Update, smooth_update


@dataclass(frozen=True, kw_only=True)
class Smooth(Method):
    update: Update | None = None

    @cached_property
    def stepper(self) -> Update:
        return smooth_update(self.update)


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method):
    eta: Iterable[float]
    bias: Bias = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.rule

    @cached_property
    def levels(self) -> tuple[float, ...]:
        return as_levels("eta", self.eta)

    @cached_property
    def rule(self) -> Rule:
        return make_rule(self.levels, self.bias)

    def init(self, x: Array, sampler: Sampler) -> State:
        return super().init(x, sampler).but(rule=self.rule.init(x))


@dataclass(frozen=True, kw_only=True)
class BSGD(Smooth):
    """B-SGD, Algorithm 1: x ← x − α ∇f_B(x, η).

    Args:
        step_size, batch_size, eta: A number, or a function of the step, which counts from 0.
        update: `Adam()` or `NaturalGradient()` in place of the paper's step.

    >>> import rayopt
    >>> oracle = rayopt.FunctionOracle(lambda x, eta, size, rng: x - 1 / eta, [5.0])
    >>> rayopt.minimize(oracle, BSGD(step_size=1, batch_size=1, eta=4), steps=1).x
    array([0.25])
    """

    eta: Schedule

    @property
    def levels(self) -> tuple[float, ...]:
        return (at("eta", self.eta, 0, checks.positive),)

    def estimate(self, state: State, sampler: Sampler, size: int) -> tuple[State, Sample]:
        eta = at("eta", self.eta, state.k, checks.positive)
        return state, plain(sampler.batch(size), state.x, eta)


@dataclass(frozen=True, kw_only=True)
class ABSG(Adaptive, Smooth):
    """AB-SG, Algorithm 2: B-SGD at the smallest η with √2 h_b(η) ≤ ‖∇f_B(x, η)‖ − slack.

    One batch serves all levels of a step, and the top of the grid is the cap η̄.

    Args:
        step_size, batch_size, slack: A number, or a function of the step.
        eta: A `Grid`, or a rising list of levels.
        bias: h_b(η), for the paper's scan from the lowest level. None measures it, and starts
            each search at the last level.
        update: `Adam()` or `NaturalGradient()` in place of the paper's step.

    >>> import rayopt
    >>> oracle = rayopt.FunctionOracle(lambda x, eta, size, rng: x + 1 / eta, [4.0])
    >>> solver = ABSG(step_size=0.5, batch_size=1, eta=[1, 4, 16], bias=lambda eta: 1 / eta)
    >>> rayopt.minimize(oracle, solver, steps=5).history["eta"]
    array([ 1,  1,  4, 16, 16])
    """

    slack: Schedule = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        at("slack", self.slack, 0, checks.non_negative)

    def estimate(self, state: State, sampler: Sampler, size: int) -> tuple[State, Sample]:
        slack = at("slack", self.slack, state.k, checks.non_negative)
        condition = Condition(1 / 2, self.mapping(state), slack, scale_free=self.stepper.scale_free)
        choice, sample = self.rule.search(state, sampler, size, condition, descend=True)
        return state.but(rule=choice), sample
