"""`Auto`: the solver that `minimize` takes when it is given none. It is ours."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from rayopt.bias.estimator import BiasConfig
from rayopt.bias.grid import as_levels
from rayopt.core import Array, HasGrid, Json, NonFiniteError, Oracle, Query, Record, SettingsError
from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.base import Report, Solver
from rayopt.solvers.eta.measured import Measured, MeasuredState
from rayopt.solvers.eta.rules import Condition, Search
from rayopt.solvers.parts.bregman import ProximalStep
from rayopt.solvers.parts.curvature import Curvature
from rayopt.solvers.parts.estimators import Plain, Sample
from rayopt.solvers.parts.regularizers import Regularizer


class AutoState(Record, stored_as={"mean_variance": "blur"}):
    #: The answer, and the weighted mean that it is the proximal point of.
    x: Array
    mean: Array
    #: The point that is sampled, the one before it, and the first.
    point: Array
    previous: Array
    origin: Array
    #: The gradient mapping, averaged as the answer is.
    drift: Array
    rule: MeasuredState
    curvature: Curvature
    size: float
    k: int = 0
    #: The last η and step size, the mean step size in the answer, and the longest next move.
    eta: float = 0.0
    alpha: float = 0.0
    mean_alpha: float = 0.0
    radius: float = 0.0
    #: The noise in `drift`.
    mean_variance: float = 0.0
    #: The samples since the answer was last plainly out of date.
    samples: float = 0.0
    #: The step at which the next secant is due.
    due: int = 1
    #: The farthest distance from the origin, and the root of the summed squares of the gradients.
    reach: float = 0.0
    total: float = 0.0
    #: The stationarity of the first step, its running mean, and the step of that mean's last low.
    first: float = 0.0
    usual: float = 0.0
    least: float = math.inf
    improved: int = 0
    #: The share of the later steps at which the point was `travelling`.
    travelled: float = 0.0

    @property
    def travelling(self) -> bool:
        """About an optimum the gradients cancel, so that their mean lies far below its noise."""
        return float(self.drift @ self.drift) > self.mean_variance > 0


@dataclass(frozen=True)
class _WithSecant(Plain):
    previous: Array

    def queries(self, x: Array, eta: float) -> list[Query]:
        return [Query(x, eta), Query(self.previous, eta)]


@dataclass(frozen=True, kw_only=True)
class Auto(Solver[AutoState]):
    """Proximal SGD that chooses its step, its batch and η, and answers with a mean of its points.

    Args:
        eta: A `Grid`, or a rising list of levels. The default is the oracle's own.
        regularizer: r, such as `L1(weight)`.

    >>> import rayopt
    >>> oracle = rayopt.FunctionOracle(lambda x, eta, *_: 50 * x + 1 / eta, [4.0], eta=[1, 10, 100])
    >>> rayopt.minimize(oracle).x.round(6)
    array([-0.0002])
    """

    eta: Iterable[float] | None = None
    regularizer: Regularizer | None = None
    _config: ClassVar[AutoConfig] = AutoConfig()
    _bias_config: ClassVar[BiasConfig] = BiasConfig()

    def __post_init__(self) -> None:
        if self.eta is not None:
            object.__setattr__(self, "eta", as_levels("eta", self.eta))
        _ = self._stepper

    @cached_property
    def _stepper(self) -> ProximalStep:
        return ProximalStep(self.regularizer, None)

    @cached_property
    def _rule(self) -> Measured:
        return Measured(tuple(self.eta or ()), self._bias_config)

    def _tuning(self) -> Json:
        return {"auto": self._config, "bias": self._bias_config}

    @property
    def levels(self) -> tuple[float, ...]:
        return self._rule.levels

    @property
    def settles(self) -> bool:
        return True

    def fitted_to(self, oracle: Oracle) -> Self:
        if self.eta is not None:
            return self
        if (levels := oracle.grid() if isinstance(oracle, HasGrid) else None) is None:
            raise SettingsError(
                "the levels of eta are not known; give the oracle eta=rayopt.Grid(low, high), or "
                "pass the solver rayopt.Auto(eta=...)"
            )
        return replace(self, eta=as_levels("eta", levels))

    def penalty(self, x: Array) -> float:
        return self._stepper.penalty(x)

    def init(self, x: Array, sampler: Sampler) -> AutoState:
        for eta in self._rule.levels:
            sampler.oracle.check_eta(eta)
        self._stepper.check(x, sampler.oracle)
        blocks = sampler.blocks or (sampler.aggregate.block_count() if sampler.aggregate else 2)
        size = max(self._config.first_batch, blocks * sampler.oracle.least_block)
        return AutoState(
            x, x, x, x, x, np.zeros_like(x), self._rule.init(x), Curvature(), float(size)
        )

    def step(self, state: AutoState, sampler: Sampler) -> tuple[AutoState, Report]:
        for retreat in range(self._config.backtracks + 1):
            try:
                state, sample = self._sample(state, sampler)
                break
            except NonFiniteError:
                if retreat == self._config.backtracks or not state.k:
                    raise
            state = self._retreated(state)
        if retreat:
            sampler.findings.add(
                "retreated",
                f"the oracle gave NaN or infinity at step {state.k}, so the step was shortened",
                "if x has a domain, give it as regularizer=rayopt.Box(low, high)",
            )
        alpha = self._step_size(state, sample)
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self._stepper.move(state.point, sample.gradient, alpha)
            stationarity = float(np.linalg.norm(self._mapping(state.point, sample.gradient, alpha)))
            state = self._answer(state, sample, alpha)
            state = self._advanced(state, moved, alpha, stationarity)
        error = _error(state, self._config.averaging_power)
        limit = self._limit(state, sample, error, sampler.tolerance)
        return state, Report(sample, alpha, stationarity, alpha, limit=limit, error=error)

    def _mapping(self, x: Array, gradient: Array, alpha: float) -> Array:
        return self._stepper.mapping(x, gradient, alpha) if self.regularizer else gradient

    def _sample(self, state: AutoState, sampler: Sampler) -> tuple[AutoState, Sample]:
        size, move = int(state.size), state.point - state.previous
        secant = state.k >= state.due and bool(move.any())
        alpha = state.alpha

        def mapping(gradient: Array) -> Array:
            return self._mapping(state.point, gradient, alpha) if alpha else gradient

        blocks = None if sampler.blocks else max(sampler.block_count(size), 2)
        condition, estimator = Condition(1 / 2, mapping), _WithSecant(state.previous)
        search = Search(state.point, state.k, sampler, size, condition, True, blocks=blocks)
        rule, sample = self._rule.follow(state.rule, search, estimator if secant else Plain())
        curvature, due, before = state.curvature, state.due, state.rule.moments
        with_secant = partial(
            curvature.including, rate=self._config.secant_rate, cosine=self._config.secant_cosine
        )
        if secant:
            assert sample.estimate is not None
            change, noise = sample.estimate.gradient([1, -1]), sample.estimate.noise([1, -1])
            curvature, due = with_secant(move, change, noise, size), 2 * state.k
        elif state.k and move.any():
            # Without noise, the last step's gradient serves as well as one on the same samples.
            change = rule.moments.last - before.last
            noise = 2 * rule.moments.variance / size
            if change @ change > self._config.free_secant * noise:
                if self.regularizer or sample.eta != state.eta:
                    due = state.k + 1
                else:
                    curvature = with_secant(move, change, 0, size)
        return state.replace(rule=rule, curvature=curvature, due=due, eta=float(sample.eta)), sample

    def _retreated(self, state: AutoState) -> AutoState:
        move = (state.point - state.previous) * self._config.backtrack_share
        radius = float(np.linalg.norm(move)) or state.radius
        return state.replace(point=state.previous + move, radius=radius, due=state.k, samples=0.0)

    def _step_size(self, state: AutoState, sample: Sample) -> float:
        norm = float(np.linalg.norm(sample.gradient))
        if not state.radius or not norm:
            length = self._config.first_move * (float(np.linalg.norm(state.origin)) or 1)
            return state.alpha or (length / norm if norm else length)
        curvature, moments = state.curvature, state.rule.moments
        noise = moments.variance / sample.batch_size
        alpha = curvature.step_size(sample.batch_size)
        if noise:
            least = self._config.noisy_step
            alpha *= least + (1 - least) * moments.signal / (moments.signal + noise)
            # At kinks, or where samples differ with x, a secant's noise says nothing of stability.
            floor = self._config.floor_step * state.reach / math.hypot(state.total, norm)
            alpha = max(alpha, min(floor, curvature.step_size(math.inf)))
        length = math.sqrt(float(moments.last @ moments.last)) or norm
        return min(alpha, state.radius / length)

    def _answer(self, state: AutoState, sample: Sample, alpha: float) -> AutoState:
        moments, size = state.rule.moments, sample.batch_size
        noise, square = moments.variance / size, float(moments.last @ moments.last)
        # The mean starts afresh as far as the gradient shows more than noise.
        stale = max(moments.signal, square - 4 * noise)
        samples = size + state.samples * (noise / (noise + stale) if noise else 0.0)
        config, power = self._config, self._config.averaging_power
        rate = power * size / (samples + (power - 1) * size)
        mean = state.mean + rate * (state.point - alpha * sample.gradient - state.mean)
        mean_alpha = state.mean_alpha + rate * (alpha - state.mean_alpha)
        x = self.regularizer.prox(mean, mean_alpha) if self.regularizer else mean
        drift = state.drift + rate * (moments.last - state.drift)
        mean_variance = (1 - rate) ** 2 * state.mean_variance + rate**2 * noise
        state = state.replace(x=x, mean=mean, mean_alpha=mean_alpha, samples=samples)
        state = state.replace(drift=drift, mean_variance=mean_variance)
        # On a long way, more steps do better than larger ones.
        if noise > stale and not state.travelling:
            more = max(config.batch_increment, config.batch_growth * state.size)
            return state.replace(size=min(state.size + more, config.largest_batch))
        return state

    def _advanced(
        self, state: AutoState, moved: Array, alpha: float, stationarity: float
    ) -> AutoState:
        config, (old, new) = self._config, self._config.stationarity_weights
        length, radius = float(np.linalg.norm(moved - state.point)), state.radius
        if radius:
            radius = max(config.radius_growth * length, radius / config.radius_decay)
        elif length:
            radius = config.second_move / config.first_move * length
        usual = stationarity if not state.first else old * state.usual + new * stationarity
        spike = stationarity > 2 * state.usual or length > 0.99 * state.radius
        better, share = usual < config.improvement * state.least, min(5 / (state.k + 1), 1)
        return state.replace(
            point=moved,
            previous=state.point,
            k=state.k + 1,
            alpha=alpha,
            radius=radius,
            due=min(state.due, state.k + 1) if spike else state.due,
            reach=max(state.reach, float(np.linalg.norm(moved - state.origin))),
            total=math.hypot(state.total, stationarity),
            first=state.first or stationarity,
            usual=usual,
            least=usual if better else state.least,
            improved=state.k if better else state.improved,
            travelled=state.travelled + share * (state.travelling - state.travelled),
        )

    def _limit(
        self, state: AutoState, sample: Sample, error: float, tolerance: float
    ) -> str | None:
        """What keeps the run from doing better, once something does."""
        moments, top = state.rule.moments, sample.eta == self._rule.levels[-1]
        config, square = self._config, float(moments.last @ moments.last)
        underway = state.travelled > config.moving_share and state.k < config.moving_steps
        underway &= state.size < config.largest_batch
        if state.k < 3 or underway or state.rule.level > self._rule.levels.index(sample.eta):
            return None
        enough = config.enough_samples * (config.tolerance_samples if tolerance else 1)
        done = state.samples >= enough or state.size == config.largest_batch
        done |= state.k > 2 * state.improved + config.patience
        done |= max(math.sqrt(square), error) <= config.enough_fall * state.first
        if top and moments.variance and state.samples >= config.top_samples:
            done |= 4 * error < sample.beyond
        if not done:
            return None
        if top and sample.beyond > error:
            return f"the top of the grid limits it, with a bias of about {sample.beyond:.2g}"
        if not moments.variance:
            return f"the gradient has no noise, and has come down to {math.sqrt(square):.2g}"
        return (
            f"noise limits it: {state.samples:,.0f} samples leave an error of about {error:.2g} in "
            "the gradient; give max_work to go on, four times as much for half the error"
        )


def _error(state: AutoState, power: float) -> float:
    """The gradient that is likely left at the answer, apart from any bias."""
    moments = state.rule.moments
    square = min(moments.signal, float(moments.last @ moments.last))
    return math.sqrt(power / 2 * moments.variance / state.samples + square)
