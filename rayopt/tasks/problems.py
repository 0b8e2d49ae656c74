"""The oracle that a task's arguments name, with the solver settings that suit it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rayopt import checks
from rayopt.bias.grid import as_levels
from rayopt.errors import SettingsError
from rayopt.oracle import Array, Oracle
from rayopt.runs.folder import load_result
from rayopt.solvers.base import Solver
from rayopt.tasks.notation import assignments, imported, module_part, numbers
from rayopt.tasks.options import PolicyOptions, SolverOptions, with_defaults
from rayopt.tasks.solvers import takes

#: For the paper's estimator and solvers, on any env. The grid comes from the discount.
_PAPER_DEFAULTS = {
    "discount": 0.99,
    "discount_weight": True,
    "gae": 1.0,
    "learn_deviation": True,
    "baseline": "state",
    "normalize": True,
}
_PAPER_NETWORK = {"hidden": "32,32", "deviation": 0.5}
_POLICY_STEPS = {"natural": "0.02", "adam": "0.02", "sgd": "0.001"}


def with_policy_defaults(
    options: PolicyOptions, defaults: Mapping[str, Any], network: Mapping[str, Any]
) -> PolicyOptions:
    """A warm start brings its own network."""
    return with_defaults(options, {**defaults, **(network if options.start_from is None else {})})


def with_paper_defaults(options: PolicyOptions) -> PolicyOptions:
    return with_policy_defaults(options, _PAPER_DEFAULTS, _PAPER_NETWORK)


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


def policy_oracle(env: Any, options: PolicyOptions, seed: int, **objects: Any) -> Any:
    """The paper's estimator."""
    from rayopt.problems.policy.gradient.oracle import PolicyGradient

    if options.batch_steps is not None:
        raise SettingsError(
            "--batch-steps belongs to train's default recipe; the paper's methods count rollouts, "
            "with --batch-size"
        )
    return PolicyGradient(
        **policy_arguments(env, options, seed, **objects),
        **{name: getattr(options, name) for name in ("discount", "discount_weight", "gae")},
        baseline=None if options.baseline == "none" else options.baseline,
    )


def policy_solver_options(options: SolverOptions, oracle: Any) -> SolverOptions:
    options = with_defaults(
        options, {"solver": "prox-absg" if options.l1 or options.l2 else "absg"}
    )
    plain = options.l1 or options.l2 or "update" not in takes(options.solver)
    options = with_defaults(options, {"update": "sgd" if plain else "natural"})
    checks.choice("update", options.update, list(_POLICY_STEPS))
    grid, step = oracle.grid(), _POLICY_STEPS[str(options.update)]
    defaults = {"eta": f"{grid.start}:{grid.stop}", "step_size": step, "batch_size": "64"}
    return with_defaults(options, defaults | {"damping": 0.01})


def is_factory(problem: str) -> bool:
    """Whether PROBLEM names a user's oracle and not an env. Env ids are not identifiers."""
    module, _, name = problem.rpartition(":")
    return bool(module) and name.isidentifier()


def user_problem(factory: str) -> tuple[Oracle, Solver | None]:
    """What the factory returns: an oracle, or an oracle and its solver."""
    found = imported(factory)
    made = found() if callable(found) else found
    oracle, solver = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(oracle, Oracle) or not isinstance(solver, Solver | None):
        raise SettingsError(
            f"{factory} must return an oracle or (oracle, solver), not {type(made).__name__}"
        )
    return oracle, solver


def user_solver_options(options: SolverOptions, oracle: Any) -> SolverOptions:
    defaults = {
        "solver": "prox-absg" if options.l1 or options.l2 else "absg",
        "step_size": "auto" if options.update in (None, "sgd") else "0.01",
        "batch_size": "32",
        "eta": "1:256:2",
    }
    if hasattr(oracle, "row_count"):
        defaults |= {"batch_size": "1", "eta": f"{min(32, oracle.row_count)}:{oracle.row_count}:2"}
    elif (grid := oracle.grid() if hasattr(oracle, "grid") else None) is not None:
        defaults |= {"eta": ",".join(map(repr, as_levels("eta", grid)))}
    if options.solver == "auto":
        defaults = {"eta": defaults["eta"]}
    return with_defaults(options, defaults)


def study_oracle(problem: str, policy: PolicyOptions) -> tuple[Any, PolicyOptions]:
    """The oracle of an env id or of a user's factory, and the options that built it."""
    if is_factory(problem):
        return user_problem(problem)[0], policy
    policy = with_paper_defaults(policy)
    return policy_oracle(problem, policy, seed=0), policy


def study_solver_options(problem: str, options: SolverOptions, oracle: Any) -> SolverOptions:
    if is_factory(problem):
        return user_solver_options(options, oracle)
    return policy_solver_options(options, oracle)


def starting_point(oracle: Any, folder: Path | None) -> Array | None:
    """The last iterate of a run. A policy oracle takes on that run's network and scaling."""
    if folder is None:
        return None
    if not hasattr(oracle, "adopt"):
        return load_result(folder).x
    from rayopt.problems.policy.models.policy import load_policy

    oracle.adopt(load_policy(folder, last=True))
    return oracle.x0
