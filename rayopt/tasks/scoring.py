"""`evaluate`: scoring the policy of a run folder."""

import os
from pathlib import Path
from typing import Any

from rayopt import storage
from rayopt.errors import SettingsError
from rayopt.runs.folder import RUN
from rayopt.tasks import problems
from rayopt.tasks.notes import original_directory
from rayopt.tasks.options import PolicyOptions


def evaluate(
    folder: str | os.PathLike[str],
    *,
    episodes: int = 100,
    seed: int = 0,
    horizon: int | None = None,
    gif: str | os.PathLike[str] | None = None,
    env: Any = None,
) -> Any:
    """Score a run folder's policy on fresh episodes. The result has `mean`, `error` and `returns`.

    Args:
        horizon: Stop episodes here. The default is the time limit, or 1000 without one.
        gif: Also record one episode to this file.
        env: Another env than the one that it was trained on.
    """
    from rayopt.problems.policy.envs.lockstep import EnvPool
    from rayopt.problems.policy.gradient import evaluation
    from rayopt.problems.policy.models.policy import load_policy

    policy, source = load_policy(folder), _source(Path(folder), env)
    found = evaluation.evaluate(
        EnvPool(source), policy, episodes=episodes, seed=seed, horizon=horizon
    )
    if gif:
        evaluation.record_gif(source, policy, Path(gif), seed=seed, horizon=found.horizon)
    return found


def _source(folder: Path, env: Any) -> Any:
    from rayopt.problems.policy.envs.source import EnvSource

    if env is not None:
        return EnvSource(**problems.env_arguments(env, PolicyOptions()))
    stored = storage.read_json(folder / RUN)
    notes, trained = stored["notes"], stored["settings"]["oracle"]
    if notes.get("command") == "train":
        name, options = notes["arguments"]["env"], PolicyOptions(**notes["arguments"]["policy"])
        with original_directory(notes):
            return EnvSource(**problems.env_arguments(name, options))
    if trained["env_id"] and not trained["wrappers"]:
        return EnvSource(trained["env_id"], trained["env_kwargs"])
    raise SettingsError(f"{folder} was trained on an env built in Python; name it with --env")
