"""How `Auto` moves: a step, a trial step for a secant, and a step taken back."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from rayopt.core import Array, NonFiniteError, Query
from rayopt.solvers.auto_config import AutoConfig
from rayopt.solvers.auto_sizes import next_batch, step_sizes
from rayopt.solvers.auto_state import Answer, AutoState
from rayopt.solvers.parts.estimators import Sample
from rayopt.solvers.parts.metric_prox import MetricProx
from rayopt.solvers.parts.scaled import ScaledEstimate, ScaledSampler, variances


@dataclass(frozen=True)
class Moves:
    prox: MetricProx
    config: AutoConfig

    @np.errstate(over="ignore", invalid="ignore")
    def hit_a_wall(self, state: AutoState, groups: Array) -> bool:
        """Every group pushes back far harder than any has pushed, as next to a pole."""
        move = state.point - state.previous
        return bool((groups @ move).min() > self.config.wall * (np.abs(move) @ state.metric.peak))

    def mapping(self, state: AutoState, gradient: Array) -> Array:
        """The gradient mapping at the answer, in the problem's units."""
        if not self.prox.active:
            return gradient
        steps = state.metric.steps(state.alpha or 1)
        # A move that is lost in the rounding of x would pass for none.
        least = np.nan_to_num(1e-6 * np.abs(state.x) / np.abs(gradient), posinf=0)
        steps = np.maximum(np.minimum(steps, 1e3 * least + (least == 0) * steps), least)
        return np.asarray((state.x - self.prox(state.x, gradient, steps)) / steps)

    def retreated(self, state: AutoState) -> AutoState:
        move = (state.point - state.previous) * self.config.backtrack_share
        point, radius = state.previous + move, state.metric.length(move) or state.radius
        answer = state.answer.replace(samples=0.0)
        return state.replace(point=point, ahead=None, radius=radius, due=state.k, answer=answer)

    def with_secant(
        self, state: AutoState, scaled: ScaledSampler, sample: Sample, estimate: ScaledEstimate
    ) -> AutoState:
        """Try a move as long as the last one, on the same samples."""
        config, metric, k = self.config, state.metric, state.k
        norm = float(np.linalg.norm(sample.gradient))
        if state.radius:
            length = max(state.length, config.first_secant**2 * metric.length(state.point))
        else:
            unit = max(float(np.linalg.norm(state.origin)), state.stride) or 1
            unit *= norm / float(np.linalg.norm(metric.root * sample.gradient))
            length = config.first_secant * unit
            state = state.replace(radius=config.first_move * unit)
        there = self.prox(state.point, estimate.unscaled(), metric.steps(length / norm))
        move = metric.divided(there - state.point)
        if not move.any():
            return state
        assert scaled.first is not None
        try:
            other = scaled.first.elsewhere(Query(there, cast(float, sample.eta)))
        except NonFiniteError:
            return state.replace(radius=config.backtrack_share * length)
        if other.groups.shape[1] != estimate.groups.shape[1]:  # the median has outvoted others
            return state
        changes = (other.groups[0] - estimate.groups[0]) * metric.root
        curvature, factors = state.curvature.including(
            move, changes, sample.batch_size, metric.correction, config
        )
        large = np.abs(np.log(factors)).max() > config.large_correction
        due = k + (1 if large else min(config.secant_growth * (k + 2), config.secant_spacing))
        return state.replace(curvature=curvature, metric=metric.corrected(factors), due=due)

    def moved(
        self, state: AutoState, estimate: ScaledEstimate, size: int, price: float
    ) -> AutoState:
        """Nesterov's method in Tseng's form, whose points are all feasible."""
        config, metric, moments = self.config, state.metric, state.moments
        norm, k = float(np.linalg.norm(moments.last)), state.k + 1
        gradient = estimate.unscaled()
        step, damping = step_sizes(state, size, norm, config)
        if not step:  # f has been flat so far, and only r can move x
            steps = metric.steps(config.first_secant * (float(np.linalg.norm(state.origin)) or 1))
            x, answer = self.prox(state.point, gradient, steps), state.answer
            return state.replace(x=x, point=x, k=k, answer=answer.replace(samples=float(size)))
        ahead = self.prox(state.lead, gradient, metric.steps(step))
        move = damping * (ahead - state.lead)
        reached, length = state.point + move, metric.length(move)
        answer = state.answer.including(state.point, gradient, step, damping, moments, size, config)
        spike = state.k and (norm > 2 * state.progress.usual or length > 0.99 * state.radius)
        kept = state.radius / config.radius_decay if state.length else 0
        return state.replace(
            x=self._polished(state, answer),
            point=self.prox.within(reached + damping * (ahead - reached)),
            ahead=ahead,
            way=state.way + metric.divided(ahead - state.lead),
            previous=state.point,
            anchor=state.anchor + min(3 / k, 1) * (state.point - state.anchor),
            answer=answer,
            progress=state.progress.after(norm, answer.travelling, state.k, config),
            size=next_batch(state, answer, size, price, config),
            k=k,
            alpha=damping * step,
            length=length,
            radius=max(config.radius_growth * length, kept) or state.radius,
            due=min(state.due, k) if spike else state.due,
            free=self._free(state, estimate, ahead != state.lead),
        )

    def _free(self, state: AutoState, estimate: ScaledEstimate, moved: Array) -> float:
        if not self.prox.active or not (noises := variances(estimate._in_metric())).sum() > 0:
            return state.free
        old, new = self.config.stationarity_weights
        return old * state.free + new * float(noises @ moved / noises.sum())

    def _polished(self, state: AutoState, answer: Answer) -> Array:
        """The mean point after a step on the mean gradient, which gives r's zeros exactly."""
        metric, curvature, alpha = state.metric, state.curvature, answer.mean_alpha
        # Noise keeps the steps short, and the mean has far less of it. Under chaos no secant holds.
        calm = not (state.tails.heavy or state.rule.bias.exploding)
        if curvature.shared and (calm or metric.held):
            alpha = max(alpha, 1 / (curvature.shared + curvature.deviation / answer.samples**0.5))
        x = self.prox(answer.mean, answer.gradient, metric.steps(alpha))
        # While x rests on a bound, nothing keeps the step size from growing.
        known = (metric.length(other - answer.mean) for other in (state.point, state.origin))
        most, length = 2 * max(state.radius, *known), metric.length(x - answer.mean)
        return x if length <= most else answer.mean + most / length * (x - answer.mean)
