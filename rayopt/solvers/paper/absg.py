"""Algorithm 2 of the paper: biased SGD with an adaptive η."""

from dataclasses import dataclass

from rayopt.core import checks
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.eta.rules import Condition, Search
from rayopt.solvers.method import Adaptive, Smooth
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.schedules import Schedule, at
from rayopt.solvers.parts.state import MethodState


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

    def estimate(
        self, state: MethodState, sampler: Sampler, size: int
    ) -> tuple[MethodState, Sample]:
        slack = at("slack", self.slack, state.k, checks.non_negative)
        condition = Condition(1 / 2, self.mapping(state), slack, scale_free=self.stepper.scale_free)
        search = Search(state.x, state.k, sampler, size, condition, descend=True)
        rule, sample = self.rule.search(state.rule, search)
        return state.replace(rule=rule), sample
