"""The tuned numbers of measuring the bias during a run, and of choosing η by it."""

from dataclasses import dataclass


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
    #: A gap is settled once its norm is this share of the most that it might be.
    settled_share: float = 0.9
