"""From the options of a policy to the arguments of its oracle."""

from collections.abc import Mapping
from typing import Any

from rayopt.config.notation import assignments, imported, module_part, numbers
from rayopt.config.options import PolicyOptions, with_defaults


def with_policy_defaults(
    options: PolicyOptions, defaults: Mapping[str, Any], network: Mapping[str, Any]
) -> PolicyOptions:
    """A warm start brings its own network."""
    return with_defaults(options, {**defaults, **(network if options.start_from is None else {})})


def env_arguments(env: Any, options: PolicyOptions, **objects: Any) -> dict[str, Any]:
    """`objects` may hold `env_kwargs` and `wrappers` as Python gives them."""
    kwargs = assignments("--env-arg", options.env_arg) | dict(objects.get("env_kwargs") or {})
    return objects | {
        "env": module_part(env) if isinstance(env, str) else env,
        "env_kwargs": kwargs,
        **{name: getattr(options, name) for name in ("max_envs", "horizon", "masks")},
        "wrappers": [*map(imported, options.wrapper), *objects.get("wrappers", ())],
    }


def policy_arguments(env: Any, options: PolicyOptions, seed: int, **objects: Any) -> dict[str, Any]:
    """What every policy oracle takes. `options` has its defaults filled in."""
    same = ("deviation", "learn_deviation", "normalize", "engine", "start_from")
    hidden = options.hidden
    return {
        **env_arguments(env, options, **objects),
        **{name: getattr(options, name) for name in same},
        "hidden": None if hidden is None else numbers("--hidden", hidden, ",", "widths like 32,32"),
        "seed": seed,
    }
