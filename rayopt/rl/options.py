"""From the options of a policy to the arguments of its oracle."""

from collections.abc import Sequence
from pathlib import Path

from rayopt.config.notation import assignments, imported, module_part, numbers
from rayopt.config.options import Arguments, PolicyOptions, with_defaults
from rayopt.core import Json, SettingsError
from rayopt.rl.envs.source import EnvLike

_OF_THE_ENV = ("max_envs", "horizon", "masks", "reward_range")
_UPKEEP = ("max_failure_rate", "step_timeout", "renew_envs")


def with_policy_defaults(
    options: PolicyOptions, hidden: Sequence[int], deviation: float | None, defaults: Arguments
) -> PolicyOptions:
    """The options with a learner's defaults filled in. A warm start brings its own network."""
    network = {"hidden": ",".join(map(str, hidden)), "deviation": deviation}
    return with_defaults(options, defaults | (network if options.start_from is None else {}))


def env_arguments(env: EnvLike, options: PolicyOptions, objects: Arguments) -> Arguments:
    """What `EnvSource` takes. `objects` may hold Python's `env_kwargs` and `wrappers`."""
    kwargs = assignments("--env-arg", options.env_arg) | dict(objects.get("env_kwargs") or {})
    return objects | {
        "env": module_part(env) if isinstance(env, str) else env,
        "env_kwargs": kwargs,
        **{name: getattr(options, name) for name in (*_OF_THE_ENV, *_UPKEEP)},
        "wrappers": [*map(imported, options.wrapper), *objects.get("wrappers", ())],
    }


def stored_env(folder: Path, stored: Json) -> Arguments:
    """`env_arguments` again, from a folder's run.json."""
    notes, trained = stored["notes"], stored["settings"]["oracle"]
    if notes.get("command") == "train":
        given = notes["arguments"]
        return env_arguments(given["env"], PolicyOptions(**given["policy"]), {})
    if trained["env_id"] and not trained["wrappers"]:
        found = {"env": trained["env_id"], "env_kwargs": trained["env_kwargs"]}
        return found | {"horizon": trained.get("time_limit")}
    raise SettingsError(f"{folder} was trained on an env built in Python; name it with --env")


def policy_arguments(
    env: EnvLike, options: PolicyOptions, seed: int, objects: Arguments
) -> Arguments:
    """What every policy oracle takes. `options` has its defaults filled in."""
    same = ("deviation", "learn_deviation", "normalize", "engine", "start_from")
    hidden = options.hidden
    return {
        **env_arguments(env, options, objects),
        **{name: getattr(options, name) for name in same},
        "hidden": None if hidden is None else numbers("--hidden", hidden, ",", "widths like 32,32"),
        "seed": seed,
    }
