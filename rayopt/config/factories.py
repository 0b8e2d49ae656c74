"""A user's own oracle, named as MODULE:FACTORY, with the solver settings that suit it."""

import dataclasses

from rayopt.bias.grid import as_levels
from rayopt.config.launch import in_folder, launch
from rayopt.config.notation import imported
from rayopt.config.notes import notes_of
from rayopt.config.options import Arguments, RunOptions, SolverOptions, with_defaults
from rayopt.config.solvers import Catalog, build_solver
from rayopt.core import HasGrid, HasRows, Oracle, SettingsError
from rayopt.runs.loop import Callback
from rayopt.runs.result import Result
from rayopt.solvers.base import AnySolver, Solver


def user_problem(factory: str) -> tuple[Oracle, AnySolver | None]:
    """What the factory returns: an oracle, or an oracle and its solver."""
    found = imported(factory)
    made = found() if callable(found) else found
    oracle, solver = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(oracle, Oracle) or not isinstance(solver, Solver | None):
        raise SettingsError(
            f"{factory} must return an oracle or (oracle, solver), not {type(made).__name__}"
        )
    return oracle, solver


def user_solver_options(options: SolverOptions, oracle: Oracle) -> SolverOptions:
    defaults = {"batch_size": "32", "eta": "1:256:2"}
    defaults["solver"] = "prox-absg" if options.l1 or options.l2 else "absg"
    defaults["step_size"] = "auto" if options.update in (None, "sgd") else "0.01"
    if isinstance(oracle, HasRows):
        defaults |= {"batch_size": "1", "eta": f"{min(32, oracle.row_count)}:{oracle.row_count}:2"}
    elif (grid := oracle.grid() if isinstance(oracle, HasGrid) else None) is not None:
        defaults |= {"eta": ",".join(map(repr, as_levels("eta", grid)))}
    if options.solver == "auto":
        defaults = {"eta": defaults["eta"]}
    return with_defaults(options, defaults)


def run_factory(
    factory: str,
    method: SolverOptions,
    run: RunOptions,
    placement: Arguments,
    callback: Callback,
    catalog: Catalog,
) -> Result:
    """`minimize` on what a user's factory returns, in a new folder unless the options name one."""
    oracle, solver = user_problem(factory)
    if solver is None or method.solver:
        method = user_solver_options(with_defaults(method, _auto_if_bare(method)), oracle)
        solver = build_solver(method, catalog, oracle)
    elif method != SolverOptions():
        raise SettingsError(f"{factory} returns its own solver; for solver flags, add --solver")
    if not (run.bounded or solver.settles):
        run = dataclasses.replace(run, steps=solver.total_steps or 1000)
    run = in_folder(run, run.out or True, factory.rpartition(":")[2])
    notes = notes_of("run", {"factory": factory, "method": method, "run": run})
    return launch(oracle, solver, run, placement | {"progress": False}, notes, [callback])


def _auto_if_bare(method: SolverOptions) -> dict[str, str]:
    """Any flag but these belongs to the paper's solvers."""
    bare = dataclasses.replace(method, eta=None, l1=None, l2=None) == SolverOptions()
    return {"solver": "auto"} if bare else {}
