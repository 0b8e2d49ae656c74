"""From the options of a policy to the arguments of its oracle."""

from rayopt.config.notation import assignments, imported, module_part, numbers
from rayopt.config.options import Arguments, PolicyOptions, with_defaults
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.problem import PolicyProblem


def with_policy_defaults(
    options: PolicyOptions, oracle: type[PolicyProblem], defaults: Arguments
) -> PolicyOptions:
    """A warm start brings its own network."""
    network = {"hidden": ",".join(map(str, oracle._HIDDEN)), "deviation": oracle._DEVIATION}
    return with_defaults(options, defaults | (network if options.start_from is None else {}))


def env_arguments(env: EnvLike, options: PolicyOptions, objects: Arguments) -> Arguments:
    """`objects` may hold `env_kwargs` and `wrappers` as Python gives them."""
    kwargs = assignments("--env-arg", options.env_arg) | dict(objects.get("env_kwargs") or {})
    return objects | {
        "env": module_part(env) if isinstance(env, str) else env,
        "env_kwargs": kwargs,
        **{name: getattr(options, name) for name in ("max_envs", "horizon", "masks")},
        "wrappers": [*map(imported, options.wrapper), *objects.get("wrappers", ())],
    }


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
