"""The solver that the flags describe."""

import dataclasses
from typing import Any

import rayopt
from rayopt import checks
from rayopt.cli.flags import SolverFlags
from rayopt.cli.parsing import numbers
from rayopt.errors import SettingsError

SOLVERS = {
    "bsgd": "BSGD",
    "absg": "ABSG",
    "abvsg": "ABVSG",
    "prox-absg": "ProxABSG",
    "prox-abvsg": "ProxABVSG",
    "mprox-bvsg": "MProxBVSG",
    "mlmc": "MLMC",
    "dual": "DualSGD",
    "primal-dual": "PrimalDual",
    "lbfgs": "LBFGS",
}


def solver_class(name: str | None) -> Any:
    by_letters = {key.replace("-", ""): value for key, value in SOLVERS.items()}
    if (found := by_letters.get(str(name).lower().replace("-", "").replace("_", ""))) is None:
        checks.choice("--solver", name, list(SOLVERS))
    return getattr(rayopt, str(found))


def takes(name: str | None) -> set[str]:
    return {field.name for field in dataclasses.fields(solver_class(name))}


def parse_levels(text: str) -> Any:
    form = "a level, a list like 10,20,40, or LOW:HIGH[:GROWTH]"
    if ":" not in text:
        return numbers("--eta", text, ",", form, range(1, 10_000))
    low, high, *growth = numbers("--eta", text, ":", form, [2, 3])
    return rayopt.Grid(low, high, growth=growth[0] if growth else 1.5)


def _step_size(text: str) -> Any:
    form = "a number, auto, or auto:START"
    if text.startswith("auto"):
        return rayopt.AutoStep(
            *numbers("--step-size", text.removeprefix("auto"), ":", form, [0, 1])
        )
    return numbers("--step-size", text, ":", form, [1])[0]


def _bias(text: str | None) -> Any:
    if text is None:
        return None
    family, _, rest = text.partition(":")
    form = "power:SCALE:RATE or exp:SCALE:RATE"
    if family not in ("power", "exp"):
        raise SettingsError(f"--bias must be {form}, got {text!r}")
    model = rayopt.PowerLaw if family == "power" else rayopt.Exponential
    return model(*numbers("--bias", rest, ":", form, [2]))


def build_solver(flags: SolverFlags, *, free: Any = None, strict: bool = True) -> Any:
    """With `strict`, a flag that the solver cannot use is an error and is not just left out."""
    kind, fields = solver_class(flags.solver), takes(flags.solver)
    levels = parse_levels(str(flags.eta))
    sizes = numbers("--batch-size", str(flags.batch_size), ":", "a number or START:LIMIT", [1, 2])
    damping: Any = {} if flags.damping is None else {"damping": flags.damping}
    updates = {"adam": rayopt.Adam(), "natural": rayopt.NaturalGradient(**damping)}
    optional = {
        "--update": ("update", updates.get(str(flags.update))),
        "--l1": ("regularizer", rayopt.L1(flags.l1, free=free) if flags.l1 else None),
        "--bias": ("bias", _bias(flags.bias)),
        "--tau": ("tau", flags.tau),
        "--slack": ("slack", flags.slack or None),
    }
    for flag, (name, value) in optional.items():
        if value is not None and name not in fields and (strict or flag == "--l1"):
            able = ", ".join(solver for solver in SOLVERS if name in takes(solver))
            raise SettingsError(f"{flags.solver} does not take {flag}; these do: {able}")
    settings = {name: value for name, value in optional.values() if value is not None} | {
        "step_size": _step_size(str(flags.step_size)),
        "batch_size": sizes[0] if len(sizes) == 1 else rayopt.GrowingBatch(*sizes),
        "eta": levels[-1] if kind in (rayopt.BSGD, rayopt.DualSGD, rayopt.PrimalDual) else levels,
        "beta": flags.beta,
        "stage_steps": flags.stage_steps,
        "dual_step_size": flags.dual_step_size,
    }
    return kind(**{name: value for name, value in settings.items() if name in fields})
