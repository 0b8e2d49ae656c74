"""Measuring the bias during a run, on the steps' own samples.

A step may also ask for about a quarter of its level, and now and then for half of it too. The
differences give the size of the bias and the rate at which it falls, and a power law carries those
to other levels.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rayopt.core import Array, Record, checks


@dataclass(frozen=True)
class BiasConfig:
    #: The least ratio of neighbouring levels in a probe, where the grid allows it.
    level_ratio: float = 1.8
    #: The least and the most power of 1/η that the bias may fall with.
    rates: tuple[float, float] = (0.3, 8)
    #: The least share of a gap's uncertainty that is carried to a higher level.
    carried_uncertainty: float = 0.7
    #: The most weight of earlier probes in a probe's noise, and their decay in the noise by level.
    probe_noise_decay: float = 0.8
    level_noise_decay: float = 0.9
    #: A square counts as more than noise once it is so many times the variance.
    clear_of_noise: float = 6
    #: Shares of the work: for probes while noise leaves the choice open, and for those at the top.
    unsure_share: float = 0.3
    top_share: float = 0.02
    #: By this factor the step count may grow between two probes, whatever those cost.
    probe_spacing: float = 1.4
    #: By this factor s² may fall between probes at the top: in the grid's upper half, and below.
    top_probe_falls: tuple[float, float] = (1e-4, 1e-2)
    #: The multiple of its noise that is taken off the squared gap of a probe at the top.
    top_noise_margin: float = 10
    #: The least weights of a new step: in the mean gradient, its variance, and its change.
    mean_rate: float = 0.1
    variance_rate: float = 0.2
    jitter_rate: float = 0.3
    #: h_b² is weighed against so many times the noise of the mean, for a bias that falls as 1/η.
    bias_to_noise: float = 0.5
    #: Where the variance explodes with η, also against so many times what that adds to a batch's.
    added_noise: float = 0.6
    #: It explodes if it grows with more than this power of η, in the mean of two probes of high
    #: levels: as a rule, and where a group has been wild. That holds for so many times the steps.
    explosive_powers: tuple[float, float] = (math.inf, math.inf)
    explosion_memory: float = 10.0
    #: One probe's error in that power.
    growth_doubt: float = 1.5
    #: The least and the most power of η that a higher level is taken to cost.
    cost_rates: tuple[float, float] = (0.1, 3)
    #: The share that counts of a bias that does not lie along the step.
    orthogonal_weight: float = 0.75
    #: The share of the samples that still count after η doubles.
    samples_kept: float = 0.5
    #: The factor on h_b² with which a lower level must pass, and the present one to be sure.
    descent_margin: float = 4.0
    sure_margin: float = 1.5
    #: In descending: how far s² must stand above the noise, and the fewest samples foreseen.
    descent_signal: float = 100
    descent_samples: float = 200
    #: The factor on the noise that a lower level is weighed against.
    descent_noise: float = 1.0
    #: Whether its own greater noise counts against it. A metric from this level overstates that.
    descent_weighs_noise: bool = True
    #: A gap is settled once its norm is this share of the most that it might be.
    settled_share: float = 0.9


@dataclass(frozen=True)
class MeasuredBias:
    """A hard limit on the work of measuring h_b. With `bias=None`, it takes what it needs.

    Args:
        share: The share of the work, after the first step, that probes may take. With 0, the
            bias is measured only at the start.
        probe: The batch of a probe at the top of the grid, as a fraction of a step's.
    """

    _: KW_ONLY
    share: float = 0.05
    probe: float = 0.25

    def __post_init__(self) -> None:
        if self.share != 0:
            checks.fraction("share", self.share, one=False)
        checks.positive("probe", self.probe)


class Probed(NamedTuple):
    """A probe's step, whether a group has been wild of late, and whether its levels were near."""

    k: int
    wild: bool
    near: bool = True


class BiasState(Record, prefix="bias.", stored_as={"mean_variance": "blur"}):
    """What the probes have shown so far."""

    #: By level: h_b against the top of the grid, and one sample's variance where that was seen.
    h: Array
    variance: Array
    #: The two gaps: the gradient at a probe's lowest level, and at its middle one, less that at its
    #: highest. Then the noise in each, and how far off each may be for any reason.
    gaps: Array
    mean_variance: Array
    unknown: Array
    #: The level that the gaps are for, and the probes since it last moved.
    centre: int = 0
    probes: int = 0
    #: One probe's noise: as the change between probes shows it, and its running mean.
    scatter: float = 0.0
    usual: float = 0.0
    #: q at the second gap.
    q: float = 0.0
    #: The model: the norm of the first gap, the most that it might be, and the power of 1/η.
    span: float = 0.0
    ceiling: float = 0.0
    rate: float = 1.0
    #: Running means of the gradient's noise at a probe's lowest and highest level.
    lowest: float = 0.0
    highest: float = 0.0
    #: The sum of the powers of η that the variance grew with in each probe, and their number.
    powers: float = 0.0
    power_count: int = 0
    #: The most that their mean has surely been. Under chaos it is 2 or more.
    growth: float = 0.0
    #: That power in the last probe of a high level, and the step until which it explodes, or 0.
    upper_power: float = 0.0
    exploding: float = 0.0
    #: The η below which noise is no reason to go, or 0.
    calm: float = 0.0
    #: A bias that only a probe at the top of the grid has shown.
    hidden: float = 0.0

    @property
    def blank(self) -> bool:
        return math.isinf(self.unknown[0])


@dataclass(frozen=True)
class BiasEstimator:
    levels: tuple[float, ...]
    config: BiasConfig

    @property
    def top(self) -> int:
        return len(self.levels) - 1

    @cached_property
    def middle(self) -> int:
        logs = np.log(self._etas)
        return int(np.abs(logs - (logs[0] + logs[-1]) / 2).argmin())

    def init(self, x: Array) -> BiasState:
        by_level = np.zeros(len(self.levels))
        return BiasState(by_level, by_level, np.zeros((2, x.size)), np.zeros(2), np.full(2, np.inf))

    def above(self, level: int) -> int:
        """The level with about twice the η."""
        return min(
            int(np.searchsorted(self._etas, self.config.level_ratio * self._etas[level])), self.top
        )

    def below(self, level: int) -> int:
        lower = self._etas[level] / self.config.level_ratio
        return max(int(np.searchsorted(self._etas, lower, "right")) - 1, 0)

    @cached_property
    def _etas(self) -> Array:
        return np.array(self.levels, dtype=float)

    @cached_property
    def _rates(self) -> Array:
        return np.geomspace(*self.config.rates, 24)

    @cached_property
    def anchors(self) -> list[tuple[int, int, int]]:
        """The levels of a probe, for each level. Near the bottom of the grid they reach upward."""
        found = [(0, max(min(self.above(0), self.top - 1), 1), self.above(self.above(0)))]
        found.append((0, 1, self.above(1)) if self.top > 1 else found[0])
        for level in range(2, self.top + 1):
            middle = max(self.below(level), 1)
            found.append((self.below(middle), middle, level))
        return found

    def _shape(self, state: BiasState) -> Array:
        """h_b by level against infinite η, for a first gap of norm 1."""
        low, _, high = self.anchors[state.centre]
        powers = (self._etas / self._etas[low]) ** -state.rate
        return powers / (1 - powers[high])

    def bias(self, state: BiasState, span: float) -> Array:
        """h_b by level, against the top."""
        shape = self._shape(state)
        return np.append(np.maximum(span * (shape[:-1] - shape[-1]), state.hidden), 0)

    def beyond(self, state: BiasState) -> float:
        """The bias that is left at the top of the grid, by the model."""
        return float(state.span * self._shape(state)[-1]) if self.top else 0.0

    def variance_rate(self, state: BiasState) -> float:
        """The power of 1/η that a sample's variance falls with."""
        low, _, high = self._etas[list(self.anchors[state.centre])]
        if not 0 < state.highest < state.lowest < math.inf:
            return 0.0
        return math.log(state.lowest / state.highest, high / low)

    def with_power(self, state: BiasState, power: float, step: Probed) -> BiasState:
        """Take in the power of η that the variance has grown with, up to a high level.

        A stable simulator's grows too, while η is short beside its memory. That averages away.
        """
        mean, powers = (power + state.upper_power) / 2, self.config.explosive_powers
        state = state.replace(upper_power=power)
        if not mean > powers[step.wild]:
            return state
        if not state.calm or (step.near and mean > powers[0]):
            half = self.levels[self.anchors[state.centre][1]]
            state = state.replace(calm=min(half, state.calm or half))
        return state.replace(exploding=self.config.explosion_memory * (step.k + 1))

    def with_noises(self, state: BiasState, low: float, high: float, step: Probed) -> BiasState:
        """Take in one sample's variance at a probe's lowest and highest level."""
        old = self.config.level_noise_decay
        state = state.replace(lowest=old * state.lowest + low, highest=old * state.highest + high)
        if not (0 < low < math.inf and 0 < high < math.inf):
            return state
        first, _, last = self._etas[list(self.anchors[state.centre])]
        power = math.log(high / low, last / first)
        if last >= (state.calm or self._etas[self.middle]):
            state = self.with_power(state, power, step)
        # Logarithms, since most batches miss the samples that explode, and a few are all theirs.
        powers, count = state.powers + power, state.power_count + 1
        # A simulator that a good x has calmed still explodes right beside that x.
        growth = max(state.growth, (powers - self.config.growth_doubt * count**0.5) / count)
        return state.replace(powers=powers, power_count=count, growth=growth)

    def moved(self, state: BiasState, centre: int) -> BiasState:
        """What the model expects of a probe around another level."""
        if self.anchors[centre] == self.anchors[state.centre] or state.blank:
            return state.replace(centre=centre)
        shape = self._shape(state)[list(self.anchors[centre])]
        factors = shape[:2] - shape[2]
        carried = max(factors[0], self.config.carried_uncertainty)
        doubt = state.unknown[0] * carried**2 + (factors[0] * state.span) ** 2 / 4
        gaps, noise = factors[:, None] * state.gaps[0], state.mean_variance[0] * factors**2
        span, ceiling = float(factors[0] * state.span), float(factors[0] * state.ceiling)
        state = state.replace(gaps=gaps, mean_variance=noise, unknown=np.full(2, doubt))
        return state.replace(centre=centre, probes=0, span=span, ceiling=ceiling)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def including(
        self, state: BiasState, gaps: Array, noise: Array, whole: bool, dimensions: float = 1
    ) -> BiasState:
        """Take in a probe: the first gap or both, with their noise.

        Args:
            whole: Whether that noise is all of it, and not just the part that blocks show.
            dimensions: How many share that noise. With more, its square varies less.
        """
        seen, scatter = slice(len(gaps)), state.scatter
        news = gaps - state.gaps[seen]
        surprise = np.einsum("gd,gd->g", news, news)
        if not np.isfinite(surprise).all():
            return state
        if not whole:
            change = float(max(surprise[0] - state.mean_variance[0], surprise[0] / 2))
            scatter = change if state.blank else (scatter + change) / 2
            noise = np.fmax(noise, scatter)
        # One probe's own noise is too rough a guide to its weight.
        usual = noise + (state.usual - noise[0]) * min(
            state.probes / (state.probes + 1), self.config.probe_noise_decay
        )
        usual = np.maximum(usual, noise / 4)
        # Old probes fade, and at once where the new one differs by more than noise explains.
        prior = state.unknown[seen] * (1 + 1 / (state.probes + 2))
        prior = np.maximum(prior, usual / (state.probes + 2) / 2)  # after probes with no noise
        prior = prior + np.maximum(surprise - self.config.clear_of_noise * (prior + usual), 0)
        gain = np.nan_to_num(1 / (1 + usual / prior), nan=1.0)
        found, unknown = state.gaps.copy(), state.unknown.copy()
        mean_variance = state.mean_variance.copy()
        found[seen] += gain[:, None] * news
        mean_variance[seen] = (1 - gain) ** 2 * mean_variance[seen] + gain**2 * noise
        unknown[seen] = gain * usual
        squares = np.einsum("gd,gd->g", found, found)
        rate, signal = state.rate, squares - mean_variance
        if len(gaps) == 2:
            rate = max(self._rate(state.centre, signal, mean_variance), state.exploding > 0)
        doubt = mean_variance[0] / math.sqrt(dimensions)
        span = math.sqrt(max(signal[0], 0))
        ceiling = math.sqrt(max(squares[0] + (2 * doubt - mean_variance[0]), doubt))
        state = state.replace(gaps=found, mean_variance=mean_variance, unknown=unknown)
        state = state.replace(probes=state.probes + 1, scatter=scatter, usual=float(usual[0]))
        state = state.replace(span=span, ceiling=ceiling, rate=rate)
        return state.replace(h=self.bias(state, state.span))

    def _rate(self, centre: int, squares: Array, mean_variance: Array) -> float:
        """From the second gap's share of the first. Where noise hides that, bias falls as 1/η."""
        low, middle, high = self._etas[list(self.anchors[centre])]
        if middle == high or squares[0] <= 0:
            return 1.0
        powers = (np.array([[middle], [high]]) / low) ** -self._rates
        shares = (powers[0] - powers[1]) / (1 - powers[1])
        expected = squares[0] * float(np.interp(1, self._rates, shares)) ** 2
        trust = 1 / (1 + (mean_variance[1] / max(expected, squares[1] - 2 * mean_variance[1])) ** 2)
        share = math.sqrt((trust * max(squares[1], 0) + (1 - trust) * expected) / squares[0])
        return float(np.interp(share, shares[::-1], self._rates[::-1]))
