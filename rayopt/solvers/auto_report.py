"""What `Auto` says of a step, in the problem's own units, and when it can do no better."""

import math
from dataclasses import replace

import numpy as np

from rayopt.core import Array
from rayopt.solvers.auto_check import Verdict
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
    norm, (noise, signal) = float(np.linalg.norm(moments.last)), errors(state, config)
    done = _done(state, sample, math.hypot(noise, signal), levels, tolerance, config)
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
    limit = _limit(state, sample, norm, error, levels) if done else None
    step_size = state.alpha * float(metric.root @ metric.root) / metric.root.size
    return Report(sample, step_size, norm, step_size, limit=limit, error=error)


def errors(state: AutoState, config: AutoConfig) -> tuple[float, float]:
    """The noise and the gradient that are likely left at the answer, in the metric."""
    moments = state.rule.moments
    noise = math.sqrt(config.averaging_power / 2 * moments.variance / state.answer.samples)
    return noise, min(math.sqrt(moments.signal), float(np.linalg.norm(moments.last)))


def fallen(state: AutoState, config: AutoConfig) -> bool:
    norm = float(np.linalg.norm(state.rule.moments.last))
    return norm <= config.enough_fall * state.progress.first


def checked(
    state: AutoState,
    sample: Sample,
    mapping: Array,
    verdict: Verdict | None,
    levels: tuple[float, ...],
) -> Report:
    """Of a batch of the check. There is no verdict until the last."""
    check, norm = state.check, float(np.linalg.norm(mapping))
    sample = replace(sample, bias=check.bias, beyond=check.beyond)
    found = Report(sample, 0.0, norm, 0.0, error=max(check.error, norm - check.noise()))
    if verdict is Verdict.STUCK:
        why = (
            "the steps led to a higher objective than the start has, so x is the start"
            if state.x is check.start
            else f"the steps ended where the gradient is {norm:.2g}, against {check.first:.2g} at "
            "the start"
        )
        return replace(found, limit=why, stuck=True)
    if verdict is not Verdict.HOLDS:
        return replace(found, provisional=True)
    if check.tolerance:
        return found
    return replace(found, limit=_limit(state, sample, norm, found.accuracy, levels))


def _done(
    state: AutoState,
    sample: Sample,
    error: float,
    levels: tuple[float, ...],
    tolerance: float,
    config: AutoConfig,
) -> bool:
    """Whether something keeps the run from doing better. All is in the metric."""
    moments, top = state.rule.moments, sample.eta == levels[-1]
    progress, samples = state.progress, state.answer.samples
    underway = progress.travelled > config.moving_share and state.k < config.moving_steps
    rest = config.enough_rest * state.metric.length(state.x - state.origin)
    # At a kink the gradient stays large, though x goes nowhere.
    underway &= (
        state.size < config.largest_batch and state.metric.length(state.x - state.anchor) > rest
    )
    if state.k < 3 or underway or state.rule.level > levels.index(sample.eta):
        return False
    enough = config.enough_samples * (config.tolerance_samples if tolerance else 1)
    done = samples >= enough or state.size == config.largest_batch
    done |= state.k > 2 * progress.improved + config.patience
    left = max(float(np.linalg.norm(moments.last)), error, sample.bias)
    # On a steep slope the gradient falls by any factor while x is still far off.
    done |= left <= config.enough_fall * progress.first and state.length <= rest
    if top and moments.variance and samples >= config.top_samples:
        done |= 4 * error < sample.beyond
    return done


def _limit(
    state: AutoState, sample: Sample, norm: float, error: float, levels: tuple[float, ...]
) -> str:
    if sample.eta == levels[-1] and sample.beyond > error:
        return f"the top of the grid limits it, with a bias of about {sample.beyond:.2g}"
    if not state.rule.moments.variance:
        return f"the gradient has no noise, and has come down to {norm:.2g}"
    return (
        f"noise limits it: {state.answer.samples:,.0f} samples leave an error of about {error:.2g} "
        "in the gradient; give max_work to go on, four times as much for half the error"
    )
