"""`rayopt run`."""

import dataclasses

from rayopt.cli.flags import RunFlags, ShardFlags, SolverFlags
from rayopt.errors import SettingsError


def run(
    factory: str,
    /,
    *,
    method: SolverFlags = SolverFlags(),
    run: RunFlags = RunFlags(),
    placement: ShardFlags = ShardFlags(),
) -> int:
    """Run a solver on your own oracle.

    Args:
        factory: MODULE:NAME or FILE.py:NAME of a function that returns an oracle, or an oracle and
            its solver.
    """
    from rayopt.cli import launch, output, problems, solvers

    oracle, solver = problems.user_problem(factory)
    if solver is None or method.solver:
        method = problems.user_solver_flags(method, oracle)
        solver = solvers.build_solver(method, free=getattr(oracle, "intercepts", None))
    elif method != SolverFlags():
        raise SettingsError(
            f"{factory} returns its own solver; to use the solver flags, add --solver"
        )
    if not run.bounded:
        run = dataclasses.replace(run, steps=solver.total_steps or 1000)
    notes = launch.notes_of("run", {"factory": factory, "method": method, "run": run})
    result = launch.launch(oracle, solver, factory.rpartition(":")[2], notes, run, placement)
    x = " ".join(f"{value:.6g}" for value in result.x[:8]) + (" ..." if result.x.size > 8 else "")
    output.print_summary(result, oracle.work_unit, {"x": x})
    return launch.finish(result)
