"""The step size, the momentum and the batch of `Auto`."""

import math

import numpy as np

from rayopt.sampling.sampler import Sampler
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.auto_state import Answer, AutoState

#: The blocks from which on their number is a power of 2, and the most of a batch.
MANY, _BLOCKS = 16, 256


def step_sizes(state: AutoState, size: int, norm: float, config: AutoConfig) -> tuple[float, float]:
    """The step size of the point ahead, and the share of its move that is taken at once.

    Secants give what is stable. Under noise, DoG's step size (Ivgi, Hinder and Carmon 2023) bounds
    that on both sides: the distance travelled over the root of the gradients' summed squares.
    """
    k, variance, metric = state.k + 1, state.moments.variance, state.metric
    shared, own = state.curvature.shared, state.curvature.deviation / math.sqrt(size)
    damping = max(config.plain_steps / k, config.noise_damping * own / (shared or 1))
    damping = min(max(damping, config.least_damping), 1)
    stable, cautious = config.noise_weights
    step = _over(1, damping * shared + stable * own)
    if variance:
        # A long way that lies behind says nothing of how far there is to go.
        recent = config.recent_distance * metric.length(state.lead - state.anchor)
        # Nor does a move that is long only because its coordinate's scale has since grown.
        way = np.minimum(
            np.abs(metric.divided(state.lead - state.origin)), config.stretch * np.abs(state.way)
        )
        distance = min(float(np.linalg.norm(way)), recent)
        most = config.noisy_step * distance * math.sqrt(size / (k * variance))
        step = min(step, max(most, _over(1 / math.sqrt(k), shared + cautious * own)))
        # At kinks, or where samples differ with x, a secant's noise says nothing of stability.
        if total := math.hypot(state.progress.total, norm):
            step = max(step, min(config.floor_step * distance / total, _over(1, damping * shared)))
    step = min(step, _over(state.radius, damping * norm))
    return (step if math.isfinite(step) else state.alpha), damping


def _over(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf


def next_batch(
    state: AutoState, answer: Answer, size: int, price: float, config: AutoConfig
) -> float:
    """Under noise it grows as the root of the samples so far, and faster once x has settled."""
    moments = state.moments
    if moments.signal >= moments.variance / size:
        return state.size
    settled = answer.square < config.settled_drift * answer.mean_variance
    increment = config.batch_increment * max(config.cheap_work / max(price, 1), 1)
    more = max(increment, config.batch_growth * state.size * settled)
    return min(state.size + more, config.largest_batch)


def cut(state: AutoState, sampler: Sampler, price: float) -> tuple[int, int]:
    """The batch and its blocks. They are equal and, if many, a power of 2 to suit shards."""
    size, oracle = int(state.size), sampler.oracle
    if sampler.blocks or sampler.aggregate:
        blocks = sampler.block_count(size)
    else:
        most = oracle._most_blocks(size, size * price)
        if state.tails.suspect:  # a median needs several groups
            most = max(most, MANY // 2)
        most = max(min(most, size // oracle.least_block, _BLOCKS), 2)
        blocks = most if most < MANY else 2 ** int(math.log2(most))
    return blocks * max(size // blocks, oracle.least_block), blocks
