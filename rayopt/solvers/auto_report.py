"""What `Auto` says of a step, in the problem's own units, and when it can do no better."""

import math
from dataclasses import replace

import numpy as np

from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.auto_state import AutoState
from rayopt.solvers.base import Report
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.scaled import ScaledEstimate, variances


def report(
    state: AutoState,
    sample: Sample,
    levels: tuple[float, ...],
    tolerance: float,
    config: AutoConfig,
) -> Report:
    metric, moments, estimate = state.metric, state.rule.moments, sample.estimate
    assert isinstance(estimate, ScaledEstimate)
    norm = float(np.linalg.norm(moments.last))
    # The noise and the gradient that are likely left at the answer.
    noise = math.sqrt(config.averaging_power / 2 * moments.variance / state.answer.samples)
    signal = min(math.sqrt(moments.signal), norm)
    limit = _limit(state, sample, math.hypot(noise, signal), levels, tolerance, config)
    by_noise = metric.unit(np.sqrt(variances(estimate._in_metric())))
    by_last, by_bias = metric.unit(moments.last), metric.unit(state.rule.bias.gaps[0])
    norm, error = by_last * norm, math.hypot(by_noise * noise, by_last * signal)
    sample = replace(
        sample,
        gradient=estimate.unscaled(),
        noise=sample.noise * by_noise * by_noise,
        bias=sample.bias * by_bias,
        beyond=sample.beyond * by_bias,
    )
    if limit:
        limit = limit.format(
            samples=state.answer.samples, bias=sample.beyond, norm=norm, error=error
        )
    step_size = state.alpha * float(metric.root @ metric.root) / metric.root.size
    return Report(sample, step_size, norm, step_size, limit=limit, error=error)


def _limit(
    state: AutoState,
    sample: Sample,
    error: float,
    levels: tuple[float, ...],
    tolerance: float,
    config: AutoConfig,
) -> str | None:
    """What keeps the run from doing better, once something does. All is in the metric."""
    moments, top = state.rule.moments, sample.eta == levels[-1]
    progress, samples = state.progress, state.answer.samples
    underway = progress.travelled > config.moving_share and state.k < config.moving_steps
    underway &= state.size < config.largest_batch
    if state.k < 3 or underway or state.rule.level > levels.index(sample.eta):
        return None
    enough = config.enough_samples * (config.tolerance_samples if tolerance else 1)
    done = samples >= enough or state.size == config.largest_batch
    done |= state.k > 2 * progress.improved + config.patience
    left = max(float(np.linalg.norm(moments.last)), error, sample.bias)
    done |= left <= config.enough_fall * progress.first
    if top and moments.variance and samples >= config.top_samples:
        done |= 4 * error < sample.beyond
    if not done:
        return None
    if top and sample.beyond > error:
        return "the top of the grid limits it, with a bias of about {bias:.2g}"
    if not moments.variance:
        return "the gradient has no noise, and has come down to {norm:.2g}"
    return (
        "noise limits it: {samples:,.0f} samples leave an error of about {error:.2g} in "
        "the gradient; give max_work to go on, four times as much for half the error"
    )
