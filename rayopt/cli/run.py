"""`rayopt run`."""

from rayopt.cli.flags import RunFlags, ShardFlags, SolverFlags
from rayopt.config.options import RunOptions, SolverOptions


def run(
    factory: str,
    /,
    *,
    method: SolverFlags = SolverOptions(),
    run: RunFlags = RunOptions(),
    placement: ShardFlags = ShardFlags(),
) -> int:
    """Run a solver on your own oracle.

    Args:
        factory: MODULE:NAME or FILE.py:NAME of a function that returns an oracle, or an oracle and
            its solver.
    """
    from rayopt.cli import output
    from rayopt.config.factories import run_factory
    from rayopt.dro.solvers.catalog import SOLVERS

    with output.Progress() as progress:
        result = run_factory(factory, method, run, placement.arguments(), progress, SOLVERS)
    x = " ".join(f"{value:.6g}" for value in result.x[:8])
    return output.finish(result, {"x": x + (" ..." if result.x.size > 8 else "")})
