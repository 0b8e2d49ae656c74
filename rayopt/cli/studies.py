"""`rayopt run`, `calibrate`, `compare` and `report`."""

import dataclasses
import warnings
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import rayopt
from rayopt.cli.flags import PolicyFlags, RunFlags, ShardFlags, SolverFlags
from rayopt.config.options import Arguments, PolicyOptions, RunOptions, SolverOptions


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


def calibrate(
    problem: str,
    /,
    *,
    eta: str | None = None,
    batch_size: int = 1024,
    at: Path | None = None,
    seed: int = 0,
    out: Path | None = None,
    policy: PolicyFlags = PolicyOptions(),
    placement: ShardFlags = ShardFlags(),
) -> None:
    """Measure bias, variance and coupling over a grid.

    Args:
        problem: An env id, or MODULE:FACTORY of an oracle.
        eta: A list like 10,20,40, or a grid LOW:HIGH or LOW:HIGH:GROWTH.
        batch_size: Samples in all.
        at: Measure at the last iterate of this run folder, and not at the start.
        seed: The same seed gives the same bits.
        out: A folder for the figures and the picture. The default is a new one under runs/.
    """
    from rayopt.cli import output, problems
    from rayopt.config import factories, launch, solvers
    from rayopt.core import storage
    from rayopt.runs.folder import CALIBRATION, claim
    from rayopt.runs.report import plots

    oracle, _ = problems.study_oracle(problem, policy)
    x = problems.starting_point(oracle, at)
    etas = solvers.parse_levels(
        str(factories.user_solver_options(SolverOptions(eta=eta), oracle).eta)
    )
    folder = out or launch.new_folder("calibration")
    with claim(folder), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)  # they are printed below the table
        found = rayopt.calibrate(
            oracle, x, etas=etas, batch_size=batch_size, seed=seed, **placement.arguments()
        )
        names = ("bias", "bias_error", "variance", "variance_error", "coupling", "coupling_error")
        figures = {name: getattr(found, name).tolist() for name in ("etas", *names)}
        storage.write_json(
            folder / CALIBRATION, figures | {"model": str(found.model), "warnings": found.warnings}
        )
    rows = [{"eta": level} for level in figures["etas"]]
    for title, name in [("bias", "bias"), ("variance", "variance"), ("q", "coupling")]:
        for row, value, error in zip(rows, figures[name], figures[f"{name}_error"], strict=True):
            row[title] = f"{value:.3g} +- {error:.2g}"
    output.print_table(rows)
    left, right = plots.side_by_side(2)
    plots.bias(found, ax=left)
    plots.save(plots.variance(found, ax=right), folder / "calibration.png")
    print()
    output.print_facts({"model": str(found.model), "gradient norm": found.gradient_norm})
    output.print_facts({"recommended": f"--eta {found.grid.start:g}:{found.grid.stop:g}"})
    output.print_facts({"work": found.cost.work, "picture": folder / "calibration.png"})
    for text in found.warnings:
        print(f"warning: {text}")


def compare(
    problem: str,
    /,
    *,
    max_work: float,
    solvers: str = "bsgd,absg,abvsg",
    seeds: int = 5,
    sweep: str = "0.25,1,4",
    out: Path | None = None,
    resume: Annotated[bool, Parameter(negative="")] = False,
    policy: PolicyFlags = PolicyOptions(),
    method: SolverFlags = SolverOptions(),
    placement: ShardFlags = ShardFlags(),
) -> None:
    """Compare solvers on one problem at equal work.

    Args:
        problem: An env id, or MODULE:FACTORY of an oracle.
        max_work: The budget of each run.
        solvers: The solvers, with commas between them.
        seeds: How many seeds.
        sweep: What every solver's step size is multiplied by.
        out: The folder. The default is a new one under runs/.
        resume: Use the runs that --out already holds.
    """
    from rayopt.cli import output, problems
    from rayopt.config import launch, notation, notes
    from rayopt.config.solvers import build_solver
    from rayopt.core.oracle import Array
    from rayopt.dro.solvers.catalog import SOLVERS
    from rayopt.runs.trials import Trial

    (oracle, policy), built = problems.study_oracle(problem, policy), {}
    for name in (method.solver or solvers).split(","):
        flags = dataclasses.replace(method, solver=name.strip())
        flags = problems.study_solver_options(problem, flags, oracle)
        built[name.strip()] = build_solver(flags, SOLVERS, oracle, strict=False)
    is_policy = isinstance(oracle, problems.HasPolicy)

    def monitor(x: Array) -> dict[str, float]:
        assert isinstance(oracle, problems.HasPolicy)
        score = oracle.evaluate(x, episodes=8).mean
        return {"score": score, "objective": -score}

    def progress(trial: Trial) -> None:
        print(
            f"{trial.solver}, step x {trial.scale:g}, seed {trial.seed}: {trial.status}", flush=True
        )

    folder = out or launch.new_folder("comparison")
    arguments: Arguments = {"problem": problem, "max_work": max_work, "solvers": solvers}
    arguments |= {"seeds": seeds, "sweep": sweep, "policy": policy, "method": method}
    options: Arguments = placement.arguments() | {
        "out": folder,
        "resume": resume,
        "callback": progress,
    }
    options["sweep"] = notation.numbers("--sweep", sweep, ",", "numbers like 0.25,1,4")
    options["notes"] = notes.notes_of("compare", arguments)
    if is_policy:
        options |= {"monitor": monitor, "points": 20}
    comparison = rayopt.compare(oracle, built, max_work=max_work, seeds=seeds, **options)
    print()
    output.print_table(comparison.table())
    print(f"\nwrote {rayopt.report(folder)}")


def report(folder: Path, /, *others: Path, out: Path | None = None, picture: bool = False) -> None:
    """Write one HTML page for a run, a study or a comparison, or for several runs and studies.

    Args:
        folder: Its folder.
        others: Further runs or studies, to show beside it.
        out: The page. The default is report.html in the folder, or with others, side_by_side.html.
        picture: Show an episode of the policy, which runs the code that the folder names.
    """
    print(f"wrote {rayopt.report(folder, *others, out=out, picture=picture)}")
