"""The tuned numbers of `Auto`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AutoConfig:
    first_batch: int = 6
    largest_batch: int = 2**16
    #: While noise dominates, a step adds so many samples to the batch. It adds this share instead
    #: once the mean gradient's square is below `settled_drift` of its noise.
    batch_increment: float = 0.25
    batch_growth: float = 0.02
    settled_drift: float = 0.2
    #: A sample of less work adds more, since a round would cost more than its samples.
    cheap_work: float = 6.0
    #: What a step keeps of the metric's sums.
    metric_memory: float = 0.997
    #: The quantile of the coordinates' scales that is taken for one that has hardly been seen, and
    #: what each further gradient keeps of that.
    large_quantile: float = 0.9
    doubt: float = 0.8
    #: After so many gradients, scales within a factor of 2 of that quantile still count as equal.
    early_gradients: float = 150.0
    #: The first secant's length and the bound on the first move, as shares of ‖x₀‖ or of 1.
    first_secant: float = 1e-3
    first_move: float = 1.0
    #: The bound on a move is this multiple of the last move, or the last bound over the next.
    radius_growth: float = 2.0
    radius_decay: float = 1.5
    #: Damping is one less the momentum. It is at least the first, so many times the secants' noise
    #: over their mean, and 1 for so many steps.
    least_damping: float = 0.05
    noise_damping: float = 0.3
    plain_steps: float = 20.0
    #: The weight of the secants' noise beside their mean: in a stable step, and in a cautious one.
    noise_weights: tuple[float, float] = (0.5, 5.0)
    #: The shares of DoG's step size that are the most and the least under noise. Much above 1, a
    #: random walk would feed its own step.
    noisy_step: float = 0.9
    floor_step: float = 0.45
    #: DoG's distance is at most so many times that from a mean in which step k counts as k².
    recent_distance: float = 13.0
    #: The most by which a change of the metric may lengthen a coordinate's past moves.
    stretch: float = 2.0
    #: The share of what the steps still gain that a bias may cost.
    bias_share: float = 0.1
    #: The least weight of a new secant. The next is due after so many times the steps so far, or
    #: after so many steps.
    secant_rate: float = 0.35
    secant_growth: int = 3
    secant_spacing: int = 20
    #: How far a secant corrects the metric, the share of a usual move that it takes for none, and
    #: the logarithm of a correction that calls for another secant.
    secant_power: float = 0.25
    secant_slack: float = 0.1
    large_correction: float = 0.3
    #: The least and the most that all corrections of a coordinate come to.
    corrections: tuple[float, float] = (1e-8, 2.0)
    #: A group is wild beyond so many usual offsets, and so many wild ones of late are heavy tails.
    wild_offset: float = 8.0
    wild_groups: float = 3.0
    #: What a step keeps of that count, and of the usual offset's square.
    wild_memory: float = 0.99
    offset_memory: float = 0.95
    #: A coordinate counts in an offset once its squares sum to so many times the largest.
    usual_gradients: float = 3.0
    #: The first `Tails.reach`, and the standard deviations at which what it clips counts as skewed.
    first_reach: float = 2.0
    skew_deviations: float = 4.0
    #: A batch has met a rare sample at so many times the median variance of so many last batches.
    rare_variance: float = 16.0
    recent_batches: int = 15
    #: The run starts afresh once those have so many times the variance of the rest, and more than
    #: so many lie to one side. Its batch then meets so many, and so many batches are not clipped.
    rare_dominance: float = 10.0
    rare_evidence: float = 6.5
    rare_in_batch: float = 3.0
    unclipped_batches: int = 4
    #: Sample n counts in the answer as n to this power, less one.
    averaging_power: float = 3.0
    #: The answer is out of date by this share of the gradient that persists, or by what a
    #: gradient's square has beyond so many times its noise.
    stale_share: float = 0.3
    stale_noises: float = 10.0
    #: The backtracks in a row after which NaN is an error, and what each keeps of the move.
    backtracks: int = 6
    backtrack_share: float = 0.25
    #: A move has hit a wall if the gradient against it is so many times the largest so far.
    wall: float = 100.0
    #: A gradient has turned back if this share of the last one, and so many noises, are reversed.
    reversal: tuple[float, float] = (0.9, 10.0)
    #: The weights of the old and the new in the running stationarity, and a fall that is progress.
    stationarity_weights: tuple[float, float] = (0.8, 0.2)
    improvement: float = 0.9
    #: With no budget, each of these ends a run: the samples in the answer, the gradient's fall, and
    #: the steps without progress beyond as many again as it took to the last progress.
    enough_samples: int = 2**15
    enough_fall: float = 1e-10
    patience: int = 500
    #: The fall counts only once the moves are this share of the way travelled.
    enough_rest: float = 1e-5
    #: With a tolerance, so many times those samples.
    tolerance_samples: int = 32
    #: The samples after which the bias at the top of the grid may end a run.
    top_samples: int = 256
    #: A run goes on, up to so many steps, while its mean gradient exceeds its noise this often.
    moving_steps: int = 20_000
    moving_share: float = 0.3
    #: A check takes this share of the answer's samples, in batches of up to so many. While rare
    #: samples have most of the variance, it goes on to so many times `enough_samples`.
    check_share: float = 0.25
    check_batch: int = 4096
    check_patience: int = 4
    #: It holds within so many standard errors, or at this share of the first gradient.
    check_deviations: float = 3.5
    check_fall: float = 1e-8
    #: An objective is plainly worse than the start's by this share of that, beyond what noise does.
    plainly_worse: float = 0.05
