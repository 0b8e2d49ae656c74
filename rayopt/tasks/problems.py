"""The oracle that a task's arguments name, with the solver settings that suit it."""

import tomllib
from importlib import resources
from typing import Any

from rayopt.errors import SettingsError
from rayopt.oracle import Oracle
from rayopt.solvers.base import Solver
from rayopt.tasks.notation import assignments, imported, module_part, numbers
from rayopt.tasks.options import PolicyOptions, SolverOptions, with_defaults
from rayopt.tasks.solvers import takes

#: Steps that suit the other updates. A preset's step belongs to its own update.
_POLICY_STEPS = {"natural": "0.02", "adam": "0.02", "sgd": "0.001"}


def preset(env: Any) -> dict[str, Any]:
    tables = tomllib.loads(resources.files(__package__).joinpath("presets.toml").read_text())
    return dict(tables["default"] | (tables.get(env, {}) if isinstance(env, str) else {}))


def env_arguments(env: Any, options: PolicyOptions, **objects: Any) -> dict[str, Any]:
    """`objects` may hold `env_kwargs` and `wrappers` as Python gives them."""
    kwargs = assignments("--env-arg", options.env_arg) | dict(objects.get("env_kwargs") or {})
    return objects | {
        "env": module_part(env) if isinstance(env, str) else env,
        "env_kwargs": kwargs,
        "wrappers": [*map(imported, options.wrapper), *objects.get("wrappers", ())],
    }


def policy_oracle(env: Any, options: PolicyOptions, seed: int, **objects: Any) -> Any:
    """`options` has its defaults filled in. `objects` are further arguments of the oracle."""
    from rayopt.problems.policy.gradient.oracle import PolicyGradient

    same = ("discount", "discount_weight", "gae", "deviation", "learn_deviation", "normalize")
    return PolicyGradient(
        **env_arguments(env, options, **objects),
        **{name: getattr(options, name) for name in same},
        hidden=numbers("--hidden", options.hidden, ",", "widths like 32,32"),
        baseline=None if options.baseline == "none" else options.baseline,
        engine=options.engine,
        seed=seed,
    )


def policy_solver_options(
    options: SolverOptions, oracle: Any, defaults: dict[str, Any]
) -> SolverOptions:
    grid, tuned = oracle.grid(), dict(defaults)
    if options.solver not in (None, tuned["solver"]):
        tuned.pop("eta", None)
    options = with_defaults(options, {"solver": "prox-absg" if options.l1 else tuned["solver"]})
    plain = options.l1 or "update" not in takes(options.solver)
    options = with_defaults(options, {"update": "sgd" if plain else tuned["update"]})
    if options.update != tuned["update"]:
        tuned["step_size"] = _POLICY_STEPS[str(options.update)]
    return with_defaults(options, {"eta": f"{grid.start}:{grid.stop}"} | tuned)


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
        "solver": "prox-absg" if options.l1 else "absg",
        "step_size": "auto" if options.update in (None, "sgd") else "0.01",
        "batch_size": "32",
        "eta": "1:256:2",
    }
    if hasattr(oracle, "row_count"):
        defaults |= {"batch_size": "1", "eta": f"{min(32, oracle.row_count)}:{oracle.row_count}:2"}
    elif hasattr(oracle, "grid"):
        defaults |= {"eta": f"{oracle.grid().start}:{oracle.grid().stop}"}
    return with_defaults(options, defaults)


def study_oracle(problem: str, policy: PolicyOptions) -> tuple[Any, PolicyOptions]:
    """The oracle of an env id or of a user's factory, and the options that built it."""
    if is_factory(problem):
        return user_problem(problem)[0], policy
    policy = with_defaults(policy, preset(problem))
    return policy_oracle(problem, policy, seed=0), policy


def study_solver_options(problem: str, options: SolverOptions, oracle: Any) -> SolverOptions:
    if is_factory(problem):
        return user_solver_options(options, oracle)
    defaults = {name: value for name, value in preset(problem).items() if name != "eta"}
    return policy_solver_options(options, oracle, defaults)
