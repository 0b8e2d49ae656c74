"""The oracle that a command's arguments name, with the solver settings that suit it."""

import tomllib
from importlib import resources
from typing import Any

import rayopt
from rayopt.cli.flags import PolicyFlags, SolverFlags, with_defaults
from rayopt.cli.parsing import assignments, imported, module_part, numbers
from rayopt.cli.solvers import takes
from rayopt.errors import SettingsError
from rayopt.oracle import Oracle
from rayopt.solvers.base import Solver

#: Steps that suit the other updates. A preset's step belongs to its own update.
_POLICY_STEPS = {"natural": "0.02", "adam": "0.02", "sgd": "0.001"}


def preset(env: str) -> dict[str, Any]:
    tables = tomllib.loads(resources.files(__package__).joinpath("presets.toml").read_text())
    return dict(tables["default"] | tables.get(env, {}))


def env_arguments(env: str, flags: PolicyFlags) -> dict[str, Any]:
    wrappers = [imported(text) for text in flags.wrapper]
    return {
        "env": module_part(env),
        "env_kwargs": assignments("--env-arg", flags.env_arg),
        "wrappers": wrappers,
    }


def policy_oracle(env: str, flags: PolicyFlags, seed: int) -> Any:
    """`flags` has its defaults filled in."""
    options: Any = {
        n: getattr(flags, n)
        for n in (
            "discount",
            "discount_weight",
            "gae",
            "deviation",
            "learn_deviation",
            "normalize",
            "engine",
        )
    }
    return rayopt.PolicyGradient(
        **env_arguments(env, flags),
        hidden=numbers("--hidden", str(flags.hidden), ",", "widths like 32,32"),
        baseline=None if flags.baseline == "none" else flags.baseline,
        seed=seed,
        **options,
    )


def policy_solver_flags(flags: SolverFlags, oracle: Any, defaults: dict[str, Any]) -> SolverFlags:
    grid, tuned = oracle.grid(), dict(defaults)
    if flags.solver not in (None, tuned["solver"]):
        tuned.pop("eta", None)
    flags = with_defaults(flags, {"solver": "prox-absg" if flags.l1 else tuned["solver"]})
    plain = flags.l1 or "update" not in takes(flags.solver)
    flags = with_defaults(flags, {"update": "sgd" if plain else tuned["update"]})
    if flags.update != tuned["update"]:
        tuned["step_size"] = _POLICY_STEPS[str(flags.update)]
    return with_defaults(flags, {"eta": f"{grid.start}:{grid.stop}"} | tuned)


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


def user_solver_flags(flags: SolverFlags, oracle: Any) -> SolverFlags:
    defaults = {
        "solver": "prox-absg" if flags.l1 else "absg",
        "step_size": "auto" if flags.update in (None, "sgd") else "0.01",
        "batch_size": "32",
        "eta": "1:256:2",
    }
    if isinstance(oracle, rayopt.Oracle) and hasattr(oracle, "row_count"):
        defaults |= {"batch_size": "1", "eta": f"{min(32, oracle.row_count)}:{oracle.row_count}:2"}
    elif hasattr(oracle, "grid"):
        defaults |= {"eta": f"{oracle.grid().start}:{oracle.grid().stop}"}
    return with_defaults(flags, defaults)
