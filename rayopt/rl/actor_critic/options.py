"""Whether `train`'s options leave it the recipe, and the recipe that they describe."""

from rayopt.config.notation import numbers
from rayopt.config.options import Arguments, PolicyOptions, RunOptions, SolverOptions, with_defaults
from rayopt.core import Json, SettingsError
from rayopt.rl.actor_critic.oracle import ActorCriticOracle
from rayopt.rl.actor_critic.solver import ActorCritic
from rayopt.rl.envs.source import EnvLike
from rayopt.rl.options import policy_arguments, with_policy_defaults

NAME = "actor-critic"
_POLICY = {"learn_deviation": True, "normalize": True}


def paper_option(policy: PolicyOptions, method: SolverOptions, run: RunOptions) -> str | None:
    """The first flag that has a meaning only in the paper's estimator and solvers."""
    if method.solver not in (None, NAME):
        return "--solver"
    shared, step = ("solver", "step_size", "damping"), method.step_size or 0
    given = {
        **{n: v != getattr(SolverOptions, n) for n, v in vars(method).items() if n not in shared},
        "step_size": not isinstance(step, str | int | float) or str(step).startswith("auto"),
        "baseline": policy.baseline is not None,
        "discount_weight": policy.discount_weight is not None,
        "median": run.median,
    }
    flag = next((f"--{name.replace('_', '-')}" for name in given if given[name]), None)
    if flag and method.solver == NAME:
        raise SettingsError(f"{NAME} does not take this {flag}; the paper's solvers do")
    return flag


def with_recipe_defaults(
    policy: PolicyOptions, method: SolverOptions
) -> tuple[PolicyOptions, SolverOptions]:
    policy = with_policy_defaults(policy, ActorCriticOracle, _POLICY)
    return policy, with_defaults(method, {"solver": NAME, "damping": ActorCritic.damping})


def build(
    env: EnvLike, policy: PolicyOptions, method: SolverOptions, seed: int, objects: Arguments
) -> tuple[ActorCriticOracle, ActorCritic]:
    settings: Json = {
        name: getattr(policy, name) for name in ("envs", "batch_steps", "discount", "gae")
    }
    if method.step_size is not None:
        (settings["step_size"],) = numbers("--step-size", method.step_size, ":", "a number", [1])
    settings["damping"] = method.damping
    solver = ActorCritic(**settings)
    senses: Arguments = {"memory": policy.memory, "convolution": policy.convolution}
    return ActorCriticOracle(**policy_arguments(env, policy, seed, objects), **senses), solver
