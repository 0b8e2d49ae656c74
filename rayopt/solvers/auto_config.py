"""The tuned numbers of `Auto`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AutoConfig:
    first_batch: int = 4
    largest_batch: int = 2**16
    #: While noise dominates, a step adds to the batch the larger of so many samples and this share.
    batch_increment: float = 0.07
    batch_growth: float = 0.015
    #: The first move and the bound on the second, as shares of ‖x₀‖ or of 1.
    first_move: float = 1e-3
    second_move: float = 1.0
    #: The bound on a move is this multiple of the last move, or the last bound over the next.
    radius_growth: float = 2.0
    radius_decay: float = 1.5
    #: The share of the secants' step size that is taken under noise.
    noisy_step: float = 0.55
    #: The share of DoG's step size that serves as a floor under noise.
    floor_step: float = 0.5
    #: The least weight of a new secant, and the least cosine that its change counts with.
    secant_rate: float = 0.35
    secant_cosine: float = 0.1
    #: A change of the gradient is a free secant once its square is so many times its noise.
    free_secant: float = 10
    #: Sample n counts in the answer as n to this power, less one.
    averaging_power: float = 4.0
    #: The backtracks in a row after which NaN is an error, and what each keeps of the move.
    backtracks: int = 6
    backtrack_share: float = 0.25
    #: The weights of the old and the new in the running stationarity, and a fall that is progress.
    stationarity_weights: tuple[float, float] = (0.8, 0.2)
    improvement: float = 0.9
    #: With no budget, each of these ends a run: the samples in the answer, the gradient's fall, and
    #: the steps without progress beyond as many again as it took to the last progress.
    enough_samples: int = 2**15
    enough_fall: float = 1e-10
    patience: int = 500
    #: With a tolerance, so many times those samples.
    tolerance_samples: int = 32
    #: The samples after which the bias at the top of the grid may end a run.
    top_samples: int = 256
    #: A run goes on, up to so many steps, while its mean gradient exceeds its noise this often.
    moving_steps: int = 20_000
    moving_share: float = 0.3
