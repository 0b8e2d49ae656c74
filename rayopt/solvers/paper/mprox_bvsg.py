"""Algorithm 5 of the paper: proximal steps with recursive momentum, in stages."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from rayopt.bias.grid import as_levels
from rayopt.core import Array, SettingsError, checks
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.method import Proximal
from rayopt.solvers.parts.estimators import Momentum, Recursive, Sample, plain
from rayopt.solvers.parts.schedules import Schedule, at
from rayopt.solvers.parts.state import MethodState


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

    def init(self, x: Array, sampler: Sampler) -> MethodState:
        return super().init(x, sampler).replace(estimator=Momentum.start(x))

    def estimate(
        self, state: MethodState, sampler: Sampler, size: int
    ) -> tuple[MethodState, Sample]:
        stage, inner = divmod(state.k, int(self.stage_steps))
        eta = self.levels[stage]
        if inner == 0:
            batch = sampler.batch(self._first_batches[stage] if self._first_batches else size)
            sample = plain(batch, state.x, eta)
        else:
            assert isinstance(state.estimator, Momentum)
            beta = at("beta", self.beta, state.k, checks.fraction)
            sample = Recursive(state.estimator, beta).draw(sampler.batch(size), state.x, eta)
        return state.replace(estimator=Momentum.of(state.x, sample)), sample
