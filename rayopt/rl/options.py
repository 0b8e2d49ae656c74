"""From the options of a policy to the arguments of its oracle."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rayopt.config.notation import (
    as_assignments,
    assignments,
    imported,
    module_part,
    name_of,
    numbers,
)
from rayopt.config.options import Arguments, PolicyOptions, SolverOptions, with_defaults
from rayopt.core import Json, SettingsError
from rayopt.rl.envs.source import EnvLike, Wrapper
from rayopt.rl.policies.controller import Controller
from rayopt.rl.policies.policy import Policy

_OF_THE_ENV = ("max_envs", "horizon", "masks", "reward_range")
_UPKEEP = ("max_failure_rate", "step_timeout", "renew_envs")


def with_policy_defaults(
    options: PolicyOptions, hidden: Sequence[int], deviation: float | None, defaults: Arguments
) -> PolicyOptions:
    """The options with a learner's defaults filled in. A warm start brings its own network."""
    network = {"hidden": ",".join(map(str, hidden)), "deviation": deviation}
    return with_defaults(options, defaults | (network if options.start_from is None else {}))


def constant_step(method: SolverOptions, learner: str) -> float | None:
    """The step size, if one is given, for a learner that takes no schedule."""
    if (given := method.step_size) is None:
        return None
    if str(given).startswith("auto") or not isinstance(given, str | int | float):
        raise SettingsError(
            f"{learner}'s --step-size is a number; a schedule needs --learner reinforce"
        )
    return numbers("--step-size", given, ":", "a number", [1])[0]


def env_arguments(env: EnvLike, options: PolicyOptions, objects: Arguments) -> Arguments:
    """What `EnvSource` takes. `objects` may hold Python's `env_kwargs` and `wrappers`."""
    kwargs = assignments("--env-arg", options.env_arg) | dict(objects.get("env_kwargs") or {})
    return objects | {
        "env": module_part(env) if isinstance(env, str) else env,
        "env_kwargs": kwargs,
        **{name: getattr(options, name) for name in (*_OF_THE_ENV, *_UPKEEP)},
        "wrappers": [*map(imported, options.wrapper), *objects.get("wrappers", ())],
    }


def controller_of(given: Any) -> Controller | None:
    """The controller that is meant, or None for a run folder or a policy."""
    if isinstance(given, str | os.PathLike):
        module, colon, name = os.fspath(given).rpartition(":")
        named = module and colon and name.isidentifier() and not os.path.exists(given)
        return Controller(imported(f"{module}:{name}"), f"{module}:{name}") if named else None
    return None if given is None or isinstance(given, Policy) else Controller(given)


def as_flags(given: EnvLike, options: PolicyOptions, objects: Arguments) -> Json | None:
    """The `env` and the `policy` options that say the same without objects, if any do.

    With them come the `paths` from which their modules are imported.
    """
    wrappers, own = objects.get("wrappers", ()), not isinstance(given, str)
    controller = objects.get("controller")
    start = [controller.given] if controller and not controller.text else []
    found = [name_of(thing) for thing in [*wrappers, *start, *[given] * own]]
    texts = as_assignments(dict(objects.get("env_kwargs") or {}))
    if texts is None or None in found or objects.keys() & {"network", "dynamics"}:
        return None
    names = [name for name, _ in filter(None, found)]
    env = names.pop() if own else given
    flags: Json = {"start_from": controller.text or names.pop()} if controller else {}
    flags |= {"env_arg": (*options.env_arg, *texts), "wrapper": (*options.wrapper, *names)}
    paths = sorted({path for _, path in filter(None, found)})
    return {"env": env, "policy": replace(options, **flags), "paths": paths}


def stored_env(folder: Path, stored: Json, wrappers: Sequence[Wrapper] | None = None) -> Arguments:
    """`env_arguments` again, from a folder's run.json. `wrappers` take the place of the run's."""
    notes, trained = stored["notes"], stored["settings"]["oracle"]
    if notes.get("command") == "train":
        given = notes["arguments"]
        policy = given["policy"] | ({} if wrappers is None else {"wrapper": ()})
        return env_arguments(given["env"], PolicyOptions(**policy), {"wrappers": wrappers or ()})
    if not trained["env_id"]:
        raise SettingsError(f"{folder} was trained on an env built in Python; name it with --env")
    if trained["wrappers"] and wrappers is None:
        raise SettingsError(
            f"{folder} was trained on an env built in Python, with the wrappers "
            f"{', '.join(trained['wrappers'])}; give them with --wrapper, or the env with --env"
        )
    found = {"env": trained["env_id"], "env_kwargs": trained["env_kwargs"]}
    return found | {"horizon": trained.get("time_limit"), "wrappers": wrappers or ()}


def policy_arguments(
    env: EnvLike, options: PolicyOptions, seed: int, objects: Arguments
) -> Arguments:
    """What every policy oracle takes. `options` has its defaults filled in."""
    same = ("deviation", "learn_deviation", "normalize", "engine", "start_from")
    hidden = options.hidden
    return {
        **env_arguments(env, options, objects),
        **{name: getattr(options, name) for name in same},
        **{n: value for n in ("activation", "squash") if (value := getattr(options, n))},
        "hidden": None if hidden is None else numbers("--hidden", hidden, ",", "widths like 32,32"),
        "seed": seed,
    }
