"""All that `Auto` carries from one step to the next. Lengths and norms are in its metric."""

import math

import numpy as np

from rayopt.core import Array, Record
from rayopt.solvers.auto_check import Check
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.eta.measured import GradientMoments, Measured, MeasuredState
from rayopt.solvers.parts.curvature import Curvature
from rayopt.solvers.parts.metric import Metric
from rayopt.solvers.parts.rare import RareSamples
from rayopt.solvers.parts.tails import Tails


class Answer(Record, stored_as={"mean_variance": "blur"}):
    """Weighted means over the steps, which favour the late ones."""

    #: Of the points, of their gradients in the problem's units, and of the gradient mapping.
    mean: Array
    gradient: Array
    drift: Array
    mean_alpha: float = 0.0
    #: The noise in `drift`.
    mean_variance: float = 0.0
    #: The samples since the answer was last plainly out of date.
    samples: float = 0.0
    #: The sum of the step sizes, as far back as the means reach.
    time: float = 0.0

    @property
    def travelling(self) -> bool:
        """About an optimum the gradients cancel, so that their mean lies far below its noise."""
        return self.square > (1 + 2 / len(self.drift)) * self.mean_variance > 0

    @property
    def square(self) -> float:
        return float(self.drift @ self.drift)

    def including(
        self,
        point: Array,
        gradient: Array,
        step: float,
        damping: float,
        moments: GradientMoments,
        size: int,
        config: AutoConfig,
    ) -> "Answer":
        noise, square = moments.variance / size, float(moments.last @ moments.last)
        # The mean starts afresh as far as the gradient shows more than noise.
        stale = max(config.stale_share * moments.signal, square - config.stale_noises * noise)
        samples = size + self.samples * (noise / (noise + stale) if noise else 0.0)
        rate = config.averaging_power * size / (samples + (config.averaging_power - 1) * size)
        return Answer(
            self.mean + rate * (point - self.mean),
            self.gradient + rate * (gradient - self.gradient),
            self.drift + rate * (moments.last - self.drift),
            self.mean_alpha + rate * (damping * step - self.mean_alpha),
            (1 - rate) ** 2 * self.mean_variance + rate**2 * noise,
            samples,
            (1 - rate) * self.time + step,
        )


class Progress(Record):
    #: The root of the summed squares of the stationarities.
    total: float = 0.0
    #: The stationarity of the first step, its running mean, and the step of that mean's last low.
    first: float = 0.0
    usual: float = 0.0
    least: float = math.inf
    improved: int = 0
    #: The share of the later steps at which the point was `travelling`.
    travelled: float = 0.0

    def after(self, norm: float, travelling: bool, k: int, config: AutoConfig) -> "Progress":
        old, new = config.stationarity_weights
        usual = old * self.usual + new * norm if self.first else norm
        low = (usual, k) if usual < config.improvement * self.least else (self.least, self.improved)
        travelled = self.travelled + min(5 / (k + 1), 1) * (travelling - self.travelled)
        return Progress(math.hypot(self.total, norm), self.first or norm, usual, *low, travelled)


class AutoState(Record):
    #: The answer, the point that is sampled, the one before it, and that of the last start.
    x: Array
    point: Array
    previous: Array
    origin: Array
    #: A mean of the points that trails far behind.
    anchor: Array
    #: The sum of the moves of `lead`, each in the metric of its time.
    way: Array
    rule: MeasuredState
    metric: Metric
    tails: Tails
    curvature: Curvature
    answer: Answer
    progress: Progress
    rare: RareSamples
    check: Check
    size: float
    k: int = 0
    #: Where momentum is taking the point. None stands for the point itself.
    ahead: Array | None = None
    #: The last step size, the length of its move, and the longest next move.
    alpha: float = 0.0
    length: float = 0.0
    radius: float = 0.0
    #: The step at which the next secant is due.
    due: int = 0
    #: After a fresh start, how far there may be to go, in the problem's units.
    stride: float = 0.0
    #: The share of the noise that lies in coordinates which no bound or kink of r holds in place.
    free: float = 1.0

    @property
    def moments(self) -> GradientMoments:
        """With only the noise that can move x."""
        moments = self.rule.moments
        return moments.replace(variance=self.free * moments.variance)

    @property
    def lead(self) -> Array:
        return self.point if self.ahead is None else self.ahead


def started(x: Array, rule: Measured, config: AutoConfig) -> AutoState:
    """The state before a first step."""
    zeros = np.zeros_like(x)
    parts = rule.init(x), Metric.start(x.size), Tails(zeros), Curvature()
    records = Answer(x, zeros, zeros), Progress(), RareSamples.start(x.size)
    check, size = Check(x, zeros, zeros), float(config.first_batch)
    return AutoState(x, x, x, x, x, zeros, *parts, *records, check, size)
