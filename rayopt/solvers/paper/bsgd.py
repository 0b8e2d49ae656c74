"""Algorithm 1 of the paper: biased SGD with a given η."""

from dataclasses import dataclass

from rayopt.core import checks
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.method import Smooth
from rayopt.solvers.parts.estimators import Sample, plain
from rayopt.solvers.parts.schedules import Schedule, at
from rayopt.solvers.parts.state import MethodState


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

    def estimate(
        self, state: MethodState, sampler: Sampler, size: int
    ) -> tuple[MethodState, Sample]:
        eta = at("eta", self.eta, state.k, checks.positive)
        return state, plain(sampler.batch(size), state.x, eta)
