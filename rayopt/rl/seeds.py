"""`train` on several seeds: a folder for each, and a share of the shards."""

import logging
import warnings
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

from rayopt.config.launch import in_folder
from rayopt.config.notation import module_part
from rayopt.config.options import Arguments, RunOptions
from rayopt.core import checks, sizes, storage
from rayopt.core.findings import FindingWarning
from rayopt.rl.envs import makers
from rayopt.rl.training import Training
from rayopt.runs import processes
from rayopt.runs.folder import claim
from rayopt.runs.result import Status
from rayopt.runs.signals import Interrupts
from rayopt.runs.studies import STUDY, Study, run_folder
from rayopt.sampling.machine import cpu_count
from rayopt.sampling.placement import Placement, PlacementArguments
from rayopt.sampling.pool import ray_in_use

_log = logging.getLogger(__name__)


def study(train: Callable[..., Training], count: int, given: Arguments) -> Study[Training]:
    """Call `train` with these arguments for so many seeds, from the given one on."""
    sizes.within("seeds", count := checks.whole("seeds", count), sizes.RUNS)
    first = checks.whole("seed", given["seed"], least=0)
    name = given["env"] if isinstance(given["env"], str) else getattr(given["env"], "__name__", "")
    folder = in_folder(RunOptions(resume=given["resume"]), given["out"], f"{name}-study").out
    calls = [
        partial(train, **given | {"seed": seed, "out": folder and run_folder(folder, seed)})
        for seed in range(first, first + count)
    ]
    done: dict[int, Training] = {}
    with ExitStack() as stack:
        if folder:
            content = {"settings": {"seed": first}, "notes": {}}
            stack.enter_context(claim(folder, STUDY, content, resume=given["resume"]))
            stack.callback(_forget_if_empty, folder)
            storage.write_json(folder / STUDY, storage.read_json(folder / STUDY) | {"seeds": count})
        interrupts = stack.enter_context(Interrupts())
        results = stack.enter_context(closing(_results(calls, given)))
        with suppress(KeyboardInterrupt), interrupts.allowed():
            for position, run in results:
                done[position] = run
                score = run.evaluation._summed_up() if run.evaluation else "no score"
                _log.info("seed %d: %s (%s)", first + position, score, run.status)
                if interrupts.count or run.status is Status.INTERRUPTED:
                    break
    # The runs that have ended must not pass for the whole study.
    if len(done) < count or any(run.status is Status.INTERRUPTED for run in done.values()):
        raise KeyboardInterrupt
    return Study([done[position] for position in range(count)], folder)


def _forget_if_empty(folder: Path) -> None:
    """Bad settings stop the first run before it has a folder, and the user will try again."""
    if not any(folder.glob("seed-*/*.json")):
        (folder / STUDY).unlink()


def _results(calls: list[partial[Training]], given: Arguments) -> Generator[tuple[int, Training]]:
    drivers, shards = _shares(len(calls), given)
    shared = [partial(call, shards=shards, progress=False) for call in calls]
    if drivers == 1 or not (jobs := processes.pickled(shared)):
        yield from enumerate(call() for call in calls)
        return
    for position, run in processes.Processes(drivers).run(jobs):
        for finding in run.findings:
            warnings.warn(
                f"seed {run.settings['seed']}: {finding._line}", FindingWarning, stacklevel=2
            )
        yield position, run


def _shares(count: int, given: Arguments) -> tuple[int, int]:
    """How many runs go side by side, and the shards of each. One alone has them all."""
    placed = {name: given[name] for name in PlacementArguments.__annotations__ if name in given}
    placement, env = Placement(given["shards"], **placed), given["env"]
    maker = makers.find(module_part(env)) if isinstance(env, str) else env
    # These envs hold something that only one run at a time can have.
    alone = (
        given["max_envs"]
        or makers.index_kind(maker)
        or (not isinstance(env, str | type) and hasattr(env, "step"))
    )
    unknown = placement.count is None and (placement.cluster or placement.resources_per_shard)
    if alone or unknown or placement.count == 0 or given["callback"] or ray_in_use():
        return 1, 0
    total = placement.count or cpu_count()
    drivers = min(count, total // (placement.min_shards or 1), cpu_count())
    on_ray = total // drivers > 1 or placement.cluster or placement.resources_per_shard
    return drivers, total // drivers if on_ray else 0
