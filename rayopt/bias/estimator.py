"""Measuring the bias during a run, on the steps' own samples.

A step may also ask for about a quarter of its level, and now and then for half of it too. The
differences give the size of the bias and the rate at which it falls, and a power law carries those
to other levels.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from rayopt.core import checks
from rayopt.core.oracle import Array
from rayopt.core.records import Record
from rayopt.core.spelling import Spelt

#: The least ratio of neighbouring levels in a probe, where the grid allows it.
_SPAN = 1.8
#: The powers of 1/η that the bias may fall with.
_RATES = np.geomspace(0.3, 8, 24)
#: Of the doubt about a gap, so much at least is carried to a higher level.
_CARRIED = 0.7


@dataclass(frozen=True)
class MeasuredBias(Spelt):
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


class Reading(Record, prefix="bias."):
    """What the probes have shown so far."""

    #: By level: h_b against the top of the grid, and one sample's variance where that was seen.
    h: Array
    variance: Array
    #: The two gaps: the gradient at a probe's lowest level, and at its middle one, less that at its
    #: highest. Then the noise in each, and how far off each may be for any reason.
    gaps: Array
    blur: Array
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
    #: A bias that only a probe at the top of the grid has shown.
    hidden: float = 0.0

    @property
    def blank(self) -> bool:
        return math.isinf(self.unknown[0])


@dataclass(frozen=True)
class Gauge:
    levels: tuple[float, ...]

    @property
    def top(self) -> int:
        return len(self.levels) - 1

    @cached_property
    def middle(self) -> int:
        logs = np.log(self._etas)
        return int(np.abs(logs - (logs[0] + logs[-1]) / 2).argmin())

    def init(self, x: Array) -> Reading:
        by_level = np.zeros(len(self.levels))
        return Reading(by_level, by_level, np.zeros((2, x.size)), np.zeros(2), np.full(2, np.inf))

    def above(self, level: int) -> int:
        """The level with about twice the η."""
        return min(int(np.searchsorted(self._etas, _SPAN * self._etas[level])), self.top)

    def below(self, level: int) -> int:
        return max(int(np.searchsorted(self._etas, self._etas[level] / _SPAN, "right")) - 1, 0)

    @cached_property
    def _etas(self) -> Array:
        return np.array(self.levels, dtype=float)

    @cached_property
    def anchors(self) -> list[tuple[int, int, int]]:
        """The levels of a probe, for each level. Near the bottom of the grid they reach upward."""
        found = [(0, max(min(self.above(0), self.top - 1), 1), self.above(self.above(0)))]
        found.append((0, 1, self.above(1)) if self.top > 1 else found[0])
        for level in range(2, self.top + 1):
            middle = max(self.below(level), 1)
            found.append((self.below(middle), middle, level))
        return found

    def _shape(self, reading: Reading) -> Array:
        """h_b by level against infinite η, for a first gap of norm 1."""
        low, _, high = self.anchors[reading.centre]
        powers = (self._etas / self._etas[low]) ** -reading.rate
        return powers / (1 - powers[high])

    def bias(self, reading: Reading, span: float) -> Array:
        """h_b by level, against the top."""
        shape = self._shape(reading)
        return np.append(np.maximum(span * (shape[:-1] - shape[-1]), reading.hidden), 0)

    def beyond(self, reading: Reading) -> float:
        """The bias that is left at the top of the grid, by the model."""
        return float(reading.span * self._shape(reading)[-1]) if self.top else 0.0

    def calming(self, reading: Reading) -> float:
        """The power of 1/η that a sample's variance falls with."""
        low, _, high = self._etas[list(self.anchors[reading.centre])]
        if not 0 < reading.highest < reading.lowest < math.inf:
            return 0.0
        return math.log(reading.lowest / reading.highest, high / low)

    def moved(self, reading: Reading, centre: int) -> Reading:
        """What the model expects of a probe around another level."""
        if self.anchors[centre] == self.anchors[reading.centre] or reading.blank:
            return reading.but(centre=centre)
        shape = self._shape(reading)[list(self.anchors[centre])]
        factors = shape[:2] - shape[2]
        doubt = (
            reading.unknown[0] * max(factors[0], _CARRIED) ** 2
            + (factors[0] * reading.span) ** 2 / 4
        )
        return reading.but(
            gaps=factors[:, None] * reading.gaps[0],
            blur=reading.blur[0] * factors**2,
            unknown=np.full(2, doubt),
            centre=centre,
            probes=0,
            span=float(factors[0] * reading.span),
            ceiling=float(factors[0] * reading.ceiling),
        )

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def including(self, reading: Reading, gaps: Array, noise: Array, whole: bool) -> Reading:
        """Take in a probe: the first gap or both, with their noise.

        Args:
            whole: Whether that noise is all of it, and not just the part that blocks show.
        """
        seen, scatter = slice(len(gaps)), reading.scatter
        news = gaps - reading.gaps[seen]
        surprise = np.einsum("gd,gd->g", news, news)
        if not np.isfinite(surprise).all():
            return reading
        if not whole:
            change = float(max(surprise[0] - reading.blur[0], surprise[0] / 2))
            scatter = change if reading.blank else (scatter + change) / 2
            noise = np.fmax(noise, scatter)
        # One probe's own noise is too rough a guide to its weight.
        usual = noise + (reading.usual - noise[0]) * min(reading.probes / (reading.probes + 1), 0.8)
        usual = np.maximum(usual, noise / 4)
        # Old probes fade, and at once where the new one differs by more than noise explains.
        prior = reading.unknown[seen] * (1 + 1 / (reading.probes + 2))
        prior = np.maximum(prior, usual / (reading.probes + 2) / 2)  # after probes with no noise
        prior = prior + np.maximum(surprise - 6 * (prior + usual), 0)
        gain = np.nan_to_num(1 / (1 + usual / prior), nan=1.0)
        found, blur, unknown = reading.gaps.copy(), reading.blur.copy(), reading.unknown.copy()
        found[seen] += gain[:, None] * news
        blur[seen], unknown[seen] = (1 - gain) ** 2 * blur[seen] + gain**2 * noise, gain * usual
        squares = np.einsum("gd,gd->g", found, found)
        rate = self._rate(reading.centre, squares - blur, blur) if len(gaps) == 2 else reading.rate
        reading = reading.but(
            gaps=found,
            blur=blur,
            unknown=unknown,
            probes=reading.probes + 1,
            scatter=scatter,
            usual=float(usual[0]),
            span=math.sqrt(max(squares[0] - blur[0], 0)),
            ceiling=math.sqrt(squares[0] + blur[0]),
            rate=rate,
        )
        return reading.but(h=self.bias(reading, reading.span))

    def _rate(self, centre: int, squares: Array, blur: Array) -> float:
        """From the second gap's share of the first. Where noise hides that, bias falls as 1/η."""
        low, middle, high = self._etas[list(self.anchors[centre])]
        if middle == high or squares[0] <= 0:
            return 1.0
        powers = (np.array([[middle], [high]]) / low) ** -_RATES
        shares = (powers[0] - powers[1]) / (1 - powers[1])
        expected = squares[0] * float(np.interp(1, _RATES, shares)) ** 2
        trust = 1 / (1 + (blur[1] / max(expected, squares[1] - 2 * blur[1])) ** 2)
        share = math.sqrt((trust * max(squares[1], 0) + (1 - trust) * expected) / squares[0])
        return float(np.interp(share, shares[::-1], _RATES[::-1]))
