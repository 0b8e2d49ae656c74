"""`replay`: playing a failed episode again."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Dict, Tuple

from rayopt.config.notes import original_directory
from rayopt.config.options import PolicyOptions
from rayopt.core import File, Finding, SettingsError
from rayopt.rl.envs import spaces
from rayopt.rl.envs.batch import begin
from rayopt.rl.envs.legacy import Env
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.envs.replay import require_finite
from rayopt.rl.envs.source import EnvLike, EnvSource, Wrapper
from rayopt.rl.options import env_arguments, stored_env
from rayopt.runs import private
from rayopt.runs.folder import RUN, load_result


def replay(
    failure: File | Finding,
    *,
    env: EnvLike | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Sequence[Wrapper] = (),
    step_timeout: float | None = None,
) -> int:
    """Play the seed and the actions of a run's first failed episode on a new copy of the env.

    If it fails again, this raises the env's own error.

    Args:
        failure: A run folder, or a finding that has `details`.
        env, env_kwargs, wrappers: As for `train`. A folder knows an env that was given by name.
        step_timeout: By default, that of the run.

    Returns:
        The steps that it played without a failure.
    """
    details = (failure if isinstance(failure, Finding) else _finding(Path(failure))).details
    if details.get("seed") is None:
        raise SettingsError("this finding has no seed and no actions to replay")
    with ExitStack() as stack:
        if env is not None:
            objects = {"env_kwargs": env_kwargs, "wrappers": wrappers}
            arguments = env_arguments(env, PolicyOptions(), objects)
        elif isinstance(failure, Finding):
            raise SettingsError("a finding does not hold its env; give env=, as for train")
        else:
            stored = private.read(Path(failure, RUN))
            arguments = stored_env(Path(failure), stored)
            if "directory" in stored["notes"]:
                stack.enter_context(original_directory(stored["notes"]))
        if step_timeout is not None:
            arguments["step_timeout"] = step_timeout
        source = EnvSource(**arguments)
        source.reseed, source.built_alike = details["reseed"], details["built_alike"]
        pool = stack.enter_context(closing(EnvPool(source)))
        copy = pool.take(details["conditions"])
        try:
            _play(source, copy, details["seed"], details["actions"])
        except Exception:
            pool.discard(copy)
            raise
    return len(details["actions"])


def _play(source: EnvSource, env: Env, seed: int, actions: list[Any]) -> None:
    count = source.lanes or 1
    batch = begin(source, [env], [seed] * count, masked=source.mask_place is not None)
    require_finite(source, batch, rewards := np.zeros(count), "reset")
    with batch.global_seed:
        for action in actions:
            batch.step(_revived(source.action_space, action, count), rewards)
            require_finite(source, batch, rewards, "step")
            batch.revive()


def _finding(folder: Path) -> Finding:
    """That of training, if there is one."""
    found = [one for one in load_result(folder).findings if one.details]
    if not found:
        raise SettingsError(f"no episode has failed in {folder}")
    return min(found, key=lambda one: (one.details["seed"] is None, one.code != "env_failed"))


def _revived(space: spaces.Space, value: Any, count: int) -> Any:
    """A batch of actions, from its JSON."""
    if isinstance(space, Tuple | Dict):
        parts = {key: _revived(part, value[key], count) for key, part in spaces.children(space)}
        return parts if isinstance(space, Dict) else tuple(parts.values())
    return np.array(value, dtype=space.dtype).reshape(count, *spaces.shape_of(space))
