"""Every solver that a `RobustRisk` can have, by its name in options."""

from rayopt.config import solvers
from rayopt.config.solvers import Catalog
from rayopt.dro.solvers.dual import DualSGD, PrimalDual
from rayopt.dro.solvers.lbfgs import LBFGS
from rayopt.dro.solvers.newton import Newton

_OWN: Catalog = {"dual": DualSGD, "primal-dual": PrimalDual, "lbfgs": LBFGS, "newton": Newton}
SOLVERS: Catalog = {**solvers.SOLVERS, **_OWN}
