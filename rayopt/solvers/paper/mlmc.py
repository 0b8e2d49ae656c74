"""The randomised multilevel method that the paper compares with."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayopt.bias.grid import as_levels
from rayopt.core import Array, SettingsError, checks
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.method import Proximal
from rayopt.solvers.parts.estimators import Sample, multilevel
from rayopt.solvers.parts.state import MethodState
from rayopt.solvers.parts.updates import Update, smooth_update

#: Keeps the choice of levels apart from the driver's other random streams.
LEVEL_STREAM = 1


@dataclass(frozen=True, kw_only=True)
class MLMC(Proximal):
    """SGD on g(η₀) + (g(η_J) − g(η_{J−1})) / P(J), which has the bias of the top level only.

    Each sample of the batch draws its own J ≥ 1 (Levy et al. 2020). A step's η is their mean.

    Args:
        step_size, batch_size: A number, or a function of the step.
        eta: A `Grid`, or a rising list of at least two levels.
        probabilities: P(J) for each level above the lowest. By default P(J > j) = η₀ / η_j,
            which on a doubling grid is the geometric law of Levy et al.
        regularizer, geometry: As for `ProxABSG`.
        update: `Adam()` or `NaturalGradient()`, where there is no regulariser.
        antithetic: Take g(η_{J−1}) as the mean over the halves of η_J's samples, so that the
            difference has less noise. `RobustRisk` and `ConditionalComposition` can do that.

    >>> MLMC(step_size=0.1, batch_size=8, eta=[1, 2, 4, 8]).chances
    array([0.5 , 0.25, 0.25])
    """

    eta: Iterable[float]
    probabilities: Sequence[float] | None = None
    update: Update | None = None
    antithetic: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.chances

    @cached_property
    def levels(self) -> tuple[float, ...]:
        return as_levels("eta", self.eta)

    @cached_property
    def stepper(self) -> Update:
        if self.update is None:
            return super().stepper
        if self.regularizer or self.geometry:
            raise SettingsError("update has no exact step with a regularizer or a geometry")
        return smooth_update(self.update)

    @cached_property
    def chances(self) -> Array:
        if len(self.levels) < 2:
            raise SettingsError("eta needs at least two levels for MLMC")
        if self.probabilities is None:
            return -np.diff(self.levels[0] / np.array(self.levels[:-1]), append=0)
        chances = checks.vector("probabilities", self.probabilities)
        sound = chances.min() > 0 and abs(chances.sum() - 1) <= 1e-9
        if len(chances) != len(self.levels) - 1 or not sound:
            raise SettingsError(
                f"probabilities must be {len(self.levels) - 1} numbers above 0 that sum to 1"
            )
        return np.asarray(chances / chances.sum())

    def estimate(
        self, state: MethodState, sampler: Sampler, size: int
    ) -> tuple[MethodState, Sample]:
        counts = sampler.rng(LEVEL_STREAM, state.k).multinomial(size, self.chances)
        return state, multilevel(
            sampler, state.x, self.levels, self.chances, counts, self.antithetic
        )
