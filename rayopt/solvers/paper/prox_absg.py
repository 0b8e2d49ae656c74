"""Algorithm 4 of the paper: proximal steps with an adaptive η."""

from dataclasses import dataclass

from rayopt.core import SettingsError, checks
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.eta.rules import Condition, Search
from rayopt.solvers.method import Adaptive, Proximal
from rayopt.solvers.parts.estimators import Plain, Sample
from rayopt.solvers.parts.schedules import Schedule, at
from rayopt.solvers.parts.state import MethodState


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

    def estimate(
        self, state: MethodState, sampler: Sampler, size: int
    ) -> tuple[MethodState, Sample]:
        k = state.k
        alpha = self.alpha(state)
        before = alpha if state.alpha is None else state.alpha
        scale = 1 / (2 * alpha * before) - self._lipschitz(alpha) / (2 * alpha)
        slack = at("slack", self.slack, k, checks.non_negative)
        # The state holds the stationarity ‖x − x′‖ / α′, so α′ is folded in here.
        condition = Condition(scale * before**2, self.mapping(state), slack / before)
        search = Search(state.x, k, sampler, size, condition, True, state.stationarity)
        rule, sample = self.rule.follow(state.rule, search, Plain())
        return state.replace(rule=rule), sample
