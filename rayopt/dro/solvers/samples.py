"""What the solvers of a `RobustRisk` share: their checks, and a sample of rows that grows."""

from collections.abc import Iterable

from rayopt.bias.grid import as_levels
from rayopt.core import Array, SettingsError, checks
from rayopt.dro.risks import RobustRisk
from rayopt.dro.rows import Rows
from rayopt.sampling.batch import Batch
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.base import AnySolver

RiskSampler = Sampler[RobustRisk]
_ROW_STREAM = 3


def require_one_sample(solver: AnySolver, batch_size: int) -> None:
    if batch_size != 1:
        name = type(solver).__name__
        raise SettingsError(f"{name} takes eta rows a step, so batch_size must be 1")


def require_robust_risk(solver: AnySolver, sampler: Sampler) -> None:
    if not isinstance(sampler.oracle, RobustRisk):
        raise SettingsError(f"{type(solver).__name__} works on a RobustRisk only")


def sample_sizes(eta: Iterable[float]) -> tuple[int, ...]:
    return tuple(checks.whole("eta", size) for size in as_levels("eta", eta))


def draw_prefix(sampler: RiskSampler, sizes: tuple[int, ...]) -> Array:
    """The rows of which every sample but the whole table is a prefix."""
    total = sampler.oracle.row_count
    most = max((size for size in sizes if size < total), default=0)
    return sampler.rng(_ROW_STREAM).choice(total, most, replace=False)


def sample_at(sampler: RiskSampler, prefix: Array, level: int, size: int) -> tuple[Batch, Rows]:
    rows = range(size) if size == sampler.oracle.row_count else prefix[:size]
    # Shards keep the rows that they fetched for as long as the draw is the same.
    return Batch(sampler, sampler.cut(1), sampler.seed, draw=level), rows
