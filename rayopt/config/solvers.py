"""The solver that the options describe."""

import inspect
from collections.abc import Mapping

from rayopt.bias.grid import Grid
from rayopt.bias.models import BiasFunction, Exponential, PowerLaw
from rayopt.config.notation import Notation, numbers
from rayopt.config.options import Arguments, SolverOptions
from rayopt.core import HasIntercepts, Oracle, SettingsError, checks
from rayopt.solvers.auto import Auto
from rayopt.solvers.base import AnySolver
from rayopt.solvers.paper.absg import ABSG
from rayopt.solvers.paper.abvsg import ABVSG
from rayopt.solvers.paper.bsgd import BSGD
from rayopt.solvers.paper.mlmc import MLMC
from rayopt.solvers.paper.mprox_bvsg import MProxBVSG
from rayopt.solvers.paper.prox_absg import ProxABSG
from rayopt.solvers.paper.prox_abvsg import ProxABVSG
from rayopt.solvers.parts.regularizers import L1, ElasticNet
from rayopt.solvers.parts.schedules import AutoStep, GrowingBatch, Schedule
from rayopt.solvers.parts.updates import Adam, NaturalGradient

#: Solvers by their names in options. `rayopt.dro` adds its own.
Catalog = Mapping[str, type[AnySolver]]
SOLVERS: Catalog = {
    "auto": Auto,
    "bsgd": BSGD,
    "absg": ABSG,
    "abvsg": ABVSG,
    "prox-absg": ProxABSG,
    "prox-abvsg": ProxABVSG,
    "mprox-bvsg": MProxBVSG,
    "mlmc": MLMC,
}


def solver_class(name: str | None, catalog: Catalog = SOLVERS) -> type[AnySolver]:
    by_letters = {key.replace("-", ""): value for key, value in catalog.items()}
    if (letters := str(name).lower().replace("-", "").replace("_", "")) not in by_letters:
        checks.choice("--solver", name, list(catalog))
    return by_letters[letters]


def takes(name: str | None, catalog: Catalog = SOLVERS) -> set[str]:
    return set(inspect.signature(solver_class(name, catalog).__init__).parameters)


def parse_levels(text: Notation) -> Grid | list[float]:
    if isinstance(text, Grid):
        return text
    form = "a level, a list like 10,20,40, or LOW:HIGH[:GROWTH]"
    if ":" not in str(text):
        return numbers("--eta", text, ",", form, range(1, 10_000))
    low, high, *growth = numbers("--eta", text, ":", form, [2, 3])
    return Grid(low, high, growth=growth[0] if growth else 1.5)


def _step_size(text: str | Schedule | None) -> Schedule | AutoStep | None:
    if not isinstance(text, str):
        return text
    form = "a number, auto, or auto:START"
    if text.startswith("auto"):
        return AutoStep(*numbers("--step-size", text.removeprefix("auto"), ":", form, [0, 1]))
    return numbers("--step-size", text, ":", form, [1])[0]


def _batch_size(text: str | int | None) -> int | GrowingBatch | None:
    if not isinstance(text, str):
        return text
    sizes = numbers("--batch-size", text, ":", "a number or START:LIMIT", [1, 2])
    return sizes[0] if len(sizes) == 1 else GrowingBatch(*sizes)


def _bias(text: str | BiasFunction | None) -> BiasFunction | None:
    if not isinstance(text, str):
        return text
    family, _, rest = text.partition(":")
    form = "power:SCALE:RATE or exp:SCALE:RATE"
    if family not in ("power", "exp"):
        raise SettingsError(f"--bias must be {form}, got {text!r}")
    model = PowerLaw if family == "power" else Exponential
    return model(*numbers("--bias", rest, ":", form, [2]))


def build_solver(
    options: SolverOptions,
    catalog: Catalog = SOLVERS,
    oracle: Oracle | None = None,
    *,
    strict: bool = True,
) -> AnySolver:
    """With `strict`, an option that the solver cannot use is an error and is not just left out.

    From Python, an option may be the object itself in place of its short form.
    """
    kind, fields = solver_class(options.solver, catalog), takes(options.solver, catalog)
    levels = parse_levels(options.eta)
    damping: Arguments = {} if options.damping is None else {"damping": options.damping}
    updates = {"adam": Adam(), "natural": NaturalGradient(**damping)}
    free = oracle.intercepts if isinstance(oracle, HasIntercepts) else None
    l1, l2 = options.l1 or 0.0, options.l2 or 0.0
    penalty = ElasticNet(l1, l2, free=free) if l2 else L1(l1, free=free) if l1 else None
    optional = {
        "--update": ("update", updates.get(str(options.update))),
        "--l1" if l1 else "--l2": ("regularizer", None if "l1" in fields else penalty),
        "--bias": ("bias", _bias(options.bias)),
        "--tau": ("tau", options.tau),
        "--slack": ("slack", options.slack or None),
    }
    for flag, (name, value) in optional.items():
        if value is not None and name not in fields and (strict or name == "regularizer"):
            able = ", ".join(solver for solver in catalog if name in takes(solver, catalog))
            raise SettingsError(f"{options.solver} does not take {flag}; these do: {able}")
    settings: Arguments = vars(options) | {"l1": l1, "l2": l2} | dict(optional.values())
    settings["step_size"] = _step_size(options.step_size)
    settings["batch_size"] = _batch_size(options.batch_size)
    settings["eta"] = levels[-1] if kind is BSGD or "dual_step_size" in fields else levels
    return kind(**{name: settings[name] for name in fields if settings.get(name) is not None})
