"""The collector's tuned numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CollectorConfig:
    """A run folder keeps it."""

    #: The env steps to expect of a run with no budget, in judging whether Ray will pay.
    usual_run: int = 300_000
    #: After so many steps of each env with no finished episode, the last return is too old to show.
    stale_steps: int = 2000
    #: Envs that are out of step have a quarter or more in the first quarter of the time limit.
    #: With less than this share there, they are staggered anew.
    young_share: float = 1 / 16
    #: At most this share of a rollout's rewards can be spikes.
    rare_share: float = 0.005
    #: Failures follow from the actions once the mean score of the failed steps is so many squared
    #: standard errors from 0. They are accidents after all if so many failures show no such thing.
    failure_evidence: float = 10.0
    accidents: int = 100
    #: A stall is so many rounds without progress. A round is so many env steps, and at least so
    #: many of each env, since more envs do not end a long episode sooner.
    stall_rounds: int = 60
    round_steps: int = 2048
    round_length: int = 16
    #: The weight of a round's return in the running mean, and the share of the way from the first
    #: return to the best that counts as progress.
    return_weight: float = 0.1
    least_progress: float = 0.02
