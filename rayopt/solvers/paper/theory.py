"""The settings of each corollary of the paper, with their cost and bound before anything runs.

The bounds are worked out from the general theorems. docs/paper.md lists where the printed
corollaries differ from them.
"""

import math
from dataclasses import dataclass

from rayopt.bias.grid import Grid
from rayopt.bias.models import BiasFunction, least_eta
from rayopt.core import SettingsError, checks
from rayopt.sampling.aggregate import MedianOfMeans
from rayopt.solvers.base import Solver
from rayopt.solvers.paper.absg import ABSG
from rayopt.solvers.paper.abvsg import ABVSG
from rayopt.solvers.paper.bsgd import BSGD
from rayopt.solvers.paper.mprox_bvsg import MProxBVSG
from rayopt.solvers.paper.prox_absg import ProxABSG
from rayopt.solvers.parts.regularizers import Regularizer


@dataclass(frozen=True)
class Plan:
    """Run it with `minimize(oracle, plan.solver, steps=plan.steps, aggregate=plan.aggregate)`."""

    solver: Solver
    steps: int
    #: ΣB, and the worst case of Ση and ΣηB.
    samples: int
    eta: int
    eta_batch: int
    #: The theorem's bound on the expected squared stationarity of x_R.
    bound: float
    aggregate: MedianOfMeans | None = None


def _up(value: float) -> int:
    """Round up, but not for rounding error: 0.1 ** -2 is 100.00000000000001 on some machines."""
    return max(1, math.ceil(value * (1 - 1e-12)))


@dataclass(frozen=True, kw_only=True)
class Theory:
    """A problem's constants, from which each method here gives a `Plan`.

    Args:
        epsilon: The target ε. It sets η̄ by h_b(η̄) ≤ ε, and the number of steps.
        lipschitz: L.
        sigma: σ, with the variance of one sample at most σ².
        bias: h_b(η).
        gap: Ψ(x₀) − Ψ*. Only `Plan.bound` depends on it.
        eta0, growth: The lowest level of the grid, and its ratio.

    >>> from rayopt import PowerLaw
    >>> plan = Theory(epsilon=0.1, lipschitz=1, sigma=1, bias=PowerLaw(1, 0.5)).absg()
    >>> plan.steps, plan.samples, plan.eta_batch
    (100, 10000, 1000000)
    """

    epsilon: float
    lipschitz: float
    sigma: float
    bias: BiasFunction
    gap: float = 1.0
    eta0: int = 1
    growth: float = 2.0

    def __post_init__(self) -> None:
        checks.fraction("epsilon", self.epsilon)
        checks.positive("lipschitz", self.lipschitz)
        checks.non_negative("sigma", self.sigma)
        checks.non_negative("gap", self.gap)
        if not callable(self.bias):
            raise SettingsError(f"bias must be a function of eta, got {self.bias!r}")

    @property
    def cap(self) -> int:
        """η̄."""
        return max(least_eta(self.bias, self.epsilon), checks.whole("eta0", self.eta0))

    @property
    def grid(self) -> Grid:
        return Grid(int(self.eta0), self.cap, growth=self.growth)

    @property
    def _floor(self) -> float:
        return float(self.bias(self.cap)) ** 2

    def _plan(
        self,
        solver: Solver,
        steps: int,
        total: int,
        bound: float,
        median: MedianOfMeans | None = None,
    ) -> Plan:
        return Plan(solver, steps, total, steps * self.cap, total * self.cap, bound, median)

    def bsgd(self, *, minibatch: bool = True) -> Plan:
        """B-SGD with B = K = ε⁻², or with single samples and K = ε⁻⁴."""
        L, steps = self.lipschitz, _up(self.epsilon ** (-2 if minibatch else -4))
        alpha, size = (1 / L, steps) if minibatch else (1 / (L * math.sqrt(steps)), 1)
        bound = 2 * self.gap / (steps * alpha) + self._floor + L * alpha * self.sigma**2 / size
        solver = BSGD(step_size=alpha, batch_size=size, eta=self.cap)
        return self._plan(solver, steps, steps * size, bound)

    def absg(self, *, delta: float | None = None, deviation: float | None = None) -> Plan:
        """AB-SG with α = 1/(2L) and B = K = ε⁻².

        With `delta`, every search stops by j* with probability 1 − δ. That takes the slack ε and
        a larger batch: for samples within `deviation` of their mean, or else by median-of-means.
        """
        alpha, steps = 1 / (2 * self.lipschitz), _up(self.epsilon**-2)
        size, slack, aggregate, noise = self._search(steps, delta, deviation)
        bound = 2 * self.gap / (steps * alpha) + self._floor + noise
        solver = ABSG(step_size=alpha, batch_size=size, eta=self.grid, bias=self.bias, slack=slack)
        return self._plan(solver, steps, steps * size, bound, aggregate)

    def prox_absg(
        self,
        *,
        regularizer: Regularizer | None = None,
        delta: float | None = None,
        deviation: float | None = None,
    ) -> Plan:
        """ProxAB-SG, with the options of `absg`. The bound is on ‖x̂ − x‖² / α²."""
        alpha, steps = 1 / (2 * self.lipschitz), _up(self.epsilon**-2)
        size, slack, aggregate, noise = self._search(steps, delta, deviation)
        first = float(self.bias(self.eta0)) ** 2
        bound = (2 * self.gap / alpha + first) / steps + self._floor + noise
        solver = ProxABSG(
            step_size=alpha, batch_size=size, eta=self.grid, bias=self.bias, slack=slack,
            regularizer=regularizer, lipschitz=self.lipschitz,
        )  # fmt: skip
        return self._plan(solver, steps, steps * size, bound, aggregate)

    def _search(
        self, steps: int, delta: float | None, deviation: float | None
    ) -> tuple[int, float, MedianOfMeans | None, float]:
        """The batch, slack and aggregator of a search, and the variance term of its bound."""
        if delta is None:
            if deviation is not None:
                raise SettingsError("deviation is for a high-probability plan, which needs delta")
            return steps, 0.0, None, self.sigma**2 / steps
        levels = 1 + math.ceil(math.log(self.cap / self.eta0, self.growth) - 1e-12)
        each = checks.fraction("delta", delta, one=False) / (levels * steps)
        if deviation is not None:
            deviation = checks.positive("deviation", deviation)
            size = _up(2 * deviation**2 / self.epsilon**2 * math.log(2 / each))
            return size, self.epsilon, None, self.sigma**2 / size
        aggregate = MedianOfMeans(delta=each)
        blocks = aggregate.block_count()
        size = blocks * _up(121 * self.sigma**2 / self.epsilon**2 * math.log(1.4 / each) / blocks)
        # The median's tail bound, integrated, takes the place of the mean's σ² / B.
        return size, self.epsilon, aggregate, 121 * (1 + math.log(1.4)) * self.sigma**2 / size

    def abvsg(
        self,
        *,
        minibatch: bool = True,
        q: BiasFunction | None = None,
        first_batch: int | None = None,
    ) -> Plan:
        """AB-VSG under Option II at a fixed step: B = ε⁻¹ and K = ε⁻², or B = 1 and K = ε⁻³.

        Without `q` the coupling is measured. The mini-batch corollary takes a first batch of 1,
        which leaves a term of order ε in the bound; a `first_batch` of B brings it to ε².
        """
        L, steps = self.lipschitz, _up(self.epsilon ** (-2 if minibatch else -3))
        size = _up(math.sqrt(steps)) if minibatch else 1
        alpha = 1 / (8 * L) if minibatch else steps ** (-1 / 3) / (8 * L)
        first = first_batch or (1 if minibatch else _up(steps ** (1 / 3)))
        beta, theta = min(64 * L**2 * alpha**2 / size, 1.0), size / (64 * L**2)
        bound = (
            2 * self.gap / (steps * alpha)
            + 2 * theta * self.sigma**2 / (alpha**2 * first * steps)
            + 2 * self._floor
            + 4 * self.sigma**2 * beta / size
        )
        solver = ABVSG(
            step_size=alpha, batch_size=size, eta=self.grid, bias=self.bias, beta=beta, q=q,
            tau=self._tau(alpha), first_batch=first,
        )  # fmt: skip
        return self._plan(solver, steps, first + (steps - 1) * size, bound)

    def abvsg_diminishing(self, *, q: BiasFunction | None = None, c: float | None = None) -> Plan:
        """AB-VSG under Option II with α_k = c / (w + k)^⅓, β_{k+1} = s α_k², and K = ε⁻³."""
        L, steps = self.lipschitz, _up(self.epsilon**-3)
        scale = 1 / (8 * L) if c is None else checks.positive("c", c)
        s = 1 / (6 * scale**3 * L) + 64 * L**2
        w = max(1, 8 * scale**3 * L**3, (s * scale / (2 * L)) ** 3)

        def alpha(k: int) -> float:
            return float(scale / (w + k + 1) ** (1 / 3))

        noise = (
            self.sigma**2
            / (64 * L**2)
            * (2 / alpha(-1) + 4 * s**2 * scale**3 * math.log(steps + 2))
        )
        bound = (2 * self.gap + noise) / (steps * alpha(steps - 1)) + 2 * self._floor
        solver = ABVSG(
            step_size=alpha, batch_size=1, eta=self.grid, bias=self.bias, q=q,
            beta=lambda k: s * alpha(k - 1) ** 2, tau=lambda k: self._tau(alpha(k)),
        )  # fmt: skip
        return self._plan(solver, steps, steps, bound)

    def _tau(self, alpha: float) -> float:
        # The theorem divides by η̄ and the lemma behind it needs η̄². This satisfies both.
        return (self.lipschitz * alpha / self.cap) ** 2 / 2

    def mprox_bvsg(self, *, regularizer: Regularizer | None = None) -> Plan:
        """MProxB-VSG with ε⁻¹ stages of ε⁻² steps. The bound is on ‖x̂ − x‖² / α²."""
        L, stages = self.lipschitz, _up(1 / self.epsilon)
        inner = first = stages**2
        alpha = min(1 / stages, 1 / (4 * math.sqrt(2) * max(L, L**2)))
        beta, steps = min(32 * (alpha * L) ** 2, 1.0), stages * inner
        bound = (
            self.gap / (steps * alpha)
            + self.sigma**2 * (1 / (beta * inner * first) + 2 * beta)
            + self._floor
        ) / (1.5 - L * alpha)
        solver = MProxBVSG(
            step_size=alpha, batch_size=1, eta=[self.cap] * stages, stage_steps=inner, beta=beta,
            first_batch=first, regularizer=regularizer,
        )  # fmt: skip
        return self._plan(solver, steps, stages * (first + inner - 1), bound)
