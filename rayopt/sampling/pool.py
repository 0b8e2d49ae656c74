"""Where blocks run: the pool interface, the in-process pool, and the choice between pools."""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import Protocol

from rayopt.core import Oracle, SettingsError, ShardError
from rayopt.sampling.ledger import Ledger
from rayopt.sampling.machine import cpu_count
from rayopt.sampling.placement import Placement
from rayopt.sampling.shard import Job, Output, Shard

_log = logging.getLogger(__name__)
#: Rough costs of Ray, in seconds: to start and stop it with its shards, for a round, for each
#: part that comes back by itself, and for a byte of a gradient.
RAY_START, RAY_ROUND, RAY_PART, RAY_BYTE = 2.5, 2e-3, 1e-4, 5e-9
#: The share of a round for which the average shard computes, as it waits for the slowest.
_BUSY = 0.9


class Pool(Protocol):
    def run(self, job: Job, ledger: Ledger) -> list[Output]:
        """Outputs that cover each part once. Faults and lost work go straight to the ledger."""

    def stream(self, job: Job, ledger: Ledger) -> Iterator[Output]:
        """For long parts of unequal length: an output for each, as soon as it is done."""

    def start_early(self, job: Job) -> None:
        """This job will be run later, so shards that would be idle may begin it."""

    def cpu_kinds(self) -> dict[str, str]:
        """Of the driver and of each shard that is ready, by name. Empty in this process."""

    def close(self) -> None:
        """Free everything that the pool started."""


class LocalPool:
    """One shard, in this process."""

    def __init__(self, oracle: Oracle) -> None:
        self._shard = Shard(oracle, "local")

    def run(self, job: Job, ledger: Ledger) -> list[Output]:
        return [self._shard.run(job, range(len(job.parts)))]

    def stream(self, job: Job, ledger: Ledger) -> Iterator[Output]:
        return (self._shard.run(job, [position]) for position in range(len(job.parts)))

    def start_early(self, job: Job) -> None:
        pass

    def cpu_kinds(self) -> dict[str, str]:
        return {}

    def close(self) -> None:
        self._shard.oracle.release()


class AutoPool:
    """Starts in this process, and moves to Ray once the time it would save repays its start."""

    def __init__(
        self, oracle: Oracle, placement: Placement, progress: Callable[[], float | None]
    ) -> None:
        self._oracle, self._placement, self._progress = oracle, placement, progress
        self._pool: Pool = LocalPool(oracle)
        self._settled = False
        self._rounds, self._saving, self._draw = 0, 0.0, -1

    @cached_property
    def _cores(self) -> int:
        return _group_capacity(self._placement) or cpu_count()

    def run(self, job: Job, ledger: Ledger) -> list[Output]:
        # Moving within a draw would leave its cached samples behind. With no budget to go by,
        # expect a run to last as long again.
        free = not self._settled and job.request.draw != self._draw
        if free and (self._long(job) or self._pays(self._progress() or 0.5)):
            self._move()
        self._draw, start = job.request.draw, time.perf_counter()
        outputs = self._pool.run(job, ledger)
        self._rounds += 1
        if self._rounds > 1 and not self._settled:  # the first round also imports
            seconds = time.perf_counter() - start
            shards = _BUSY * min(self._cores, len(job.parts))
            saved = seconds * (1 - 1 / shards) - _cost_on_ray(job)
            self._saving = max(0.0, self._saving + saved)
        return outputs

    def stream(self, job: Job, ledger: Ledger) -> Iterator[Output]:
        for done, part in enumerate(job.parts):
            left = len(job.parts) - done
            if not self._settled and done and left > 1 and self._pays(done / len(job.parts)):
                self._move()
            if self._settled:
                yield from self._pool.stream(replace(job, parts=job.parts[done:]), ledger)
                return
            (output,) = self._pool.run(replace(job, parts=[part]), ledger)
            self._saving += output.seconds * (1 - 1 / min(self._cores, left))
            yield output

    def _long(self, job: Job) -> bool:
        """Whether this round alone is known to repay the start."""
        shards = min(self._cores, len(job.parts))
        return self._oracle._seconds_for(job.request) * (1 - 1 / shards) > 2 * RAY_START

    def _pays(self, progress: float) -> bool:
        # Runs may stop early at a target, so the forecast counts only once half of
        # Ray's cost has been forgone.
        ahead = self._saving * (1 - progress) / progress
        return ahead > RAY_START and self._saving > RAY_START / 2

    def _move(self) -> None:
        self._settled = True
        try:
            self._oracle.release()  # first, since shards may need what it holds
            self._pool = _ray_pool(self._oracle, self._placement)
        except (SettingsError, ShardError) as error:
            warnings.warn(f"staying in this process, because {error}", stacklevel=2)

    def start_early(self, job: Job) -> None:
        self._pool.start_early(job)

    def cpu_kinds(self) -> dict[str, str]:
        return self._pool.cpu_kinds()

    def close(self) -> None:
        self._pool.close()


def _cost_on_ray(job: Job) -> float:
    traffic = job.groups * sum(query.x.nbytes for query in job.request.queries)
    return RAY_ROUND + RAY_BYTE * traffic + RAY_PART * len(job.parts) * (job.returns != "sum")


def _ray_pool(oracle: Oracle, placement: Placement) -> Pool:
    try:
        from rayopt.sampling.ray.pool import RayPool
    except ImportError as error:
        raise ShardError(f"Ray cannot be imported ({error}); use shards=0") from error
    return RayPool(oracle, placement)


def ray_in_use() -> ModuleType | None:
    ray = sys.modules.get("ray")
    return ray if ray and ray.is_initialized() else None


def _group_capacity(placement: Placement) -> int | None:
    """For how many shards the caller's placement group has room, if it is in one."""
    if not ((ray := ray_in_use()) and ray.util.get_current_placement_group()):
        return None
    from rayopt.sampling.ray.capacity import capacity_for

    return max(capacity_for(placement).count(), 1)


def _on_cluster(placement: Placement) -> bool:
    ray = ray_in_use()
    if ray and ray.util.get_current_placement_group():
        return False  # as many trials of a search are: shards must repay their start
    return bool(placement.cluster) or bool(ray and sum(n["Alive"] for n in ray.nodes()) > 1)


def starts_on_ray(placement: Placement) -> bool:
    if placement.count == 0:
        return False
    return bool(placement.count or placement.resources_per_shard or _on_cluster(placement))


@contextmanager
def shards_coming_up(placement: Placement, module: str) -> Iterator[None]:
    """If the shards are sure to be on Ray, start them now, and let them import this module."""
    with ExitStack() as stack:
        if placement.count:
            with suppress(ImportError):  # the pool will say so
                from rayopt.sampling.ray.spares import coming_up

                stack.enter_context(coming_up(placement, module))
        yield


def open_pool(oracle: Oracle, placement: Placement, progress: Callable[[], float | None]) -> Pool:
    oracle.prepare()  # here first, so that this machine's shards find what it has cached
    if placement.dashboard and placement.count != 0 and not ray_in_use():
        _log.warning(
            "RAY_ADDRESS=%s is a dashboard, so this run stays on this machine; to use that "
            "cluster, send the command to it with `ray job submit`",
            placement.dashboard,
        )
    if starts_on_ray(placement):
        return _ray_pool(oracle, placement)
    return LocalPool(oracle) if placement.count == 0 else AutoPool(oracle, placement, progress)
