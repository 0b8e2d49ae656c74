"""The gradient on compiled dynamics, which the kernel takes as it simulates."""

import math

import numpy as np

from rayopt.core import Request
from rayopt.rl.kernel.arguments import Baseline, KernelJob
from rayopt.rl.kernel.entry import floats
from rayopt.rl.kernel.layout import LANES
from rayopt.rl.kernel.runner import Kernel, Tiles
from rayopt.rl.learners.reinforce.estimator import Estimator, Outcome, Task, Visits
from rayopt.rl.learners.reinforce.values import Quadratic, time_terms
from rayopt.rl.policies.policy import Policy

#: The most rollouts in a block by default.
BLOCK = 4096
#: The most memory that the recorded rollouts of a whole batch may take during a search.
HELD_BYTES = 2**28
#: In that budget, the length of a rollout of an env with no time limit.
_UNLIMITED_STEPS = 2048


class CompiledEngine:
    def __init__(self, kernel: Kernel, estimator: Estimator) -> None:
        self._kernel, self._estimator = kernel, estimator
        #: Whether the kernel takes the gradient too.
        self._fused = estimator.baseline != "network"

    def block_count(self, batch_size: int) -> int:
        # A tile costs the same however few of its lanes are used.
        return max(
            math.ceil(batch_size / BLOCK), min(math.ceil(batch_size / LANES), 8), min(batch_size, 2)
        )

    def holds(self, request: Request) -> bool:
        steps = self._estimator.time_limit or _UNLIMITED_STEPS
        return 4 * request.batch_size * steps * self._kernel.width <= HELD_BYTES

    def _simulate(self, task: Task, tiles: Tiles, horizons: list[int]) -> KernelJob:
        estimator, context = self._estimator, task.request.context
        value = Quadratic(**context) if estimator.baseline == "state" else Quadratic()
        tables = np.zeros((len(horizons), 3, horizons[-1]), dtype=np.float32)
        for table, horizon in zip(tables, horizons, strict=True):
            time = np.arange(horizon)
            terms = time_terms(time, horizon, estimator.discount) @ value.time
            table[:, :horizon] = estimator.weights(time), estimator.span(horizon - time), terms
        tables[:, 0][tables[:, 0] < 1e-20] = 0  # denormal numbers are very slow
        low, high = value.bounds.tolist()
        mixing = estimator.shrinkage(context), estimator.discount, estimator.decay(context)
        baseline = Baseline(floats(value.linear), floats(value.quadratic), low, high, *mixing)
        return self._kernel.run(
            task.policy, tiles, horizons, baseline, tables, gradients=self._fused, rows=task.rows
        )

    def run(self, task: Task) -> Outcome:
        request, estimator, fused = task.request, self._estimator, self._fused
        # The kernel knows no importance weights and no value network, so NumPy takes those
        # gradients on its rollouts.
        rest: list[tuple[Policy, float, Policy | None]] = []
        rest += [(task.policy, eta, None) for eta in task.etas if not fused]
        rest += [(policy, eta, task.policy) for policy, eta in task.others]
        levels = sorted({estimator.horizon(eta) for eta in [*task.etas, task.top]})
        keep, key = request.extendable and self.holds(request), ("tiles", task.block.number)
        x, tiles = task.cache.pop(key, (None, None))
        if request.reached and tiles and np.array_equal(x, task.policy.x):
            tiles = tiles.with_room(levels[-1])
        else:
            rng, record = request.rng(task.block.number), bool(rest) or keep
            tiles = self._kernel.tiles(rng, task.block.size, levels[-1], record=record)
        cached, job = tiles.steps(), self._simulate(task, tiles, levels)
        if keep:
            task.cache[key] = task.policy.x, tiles
        gradients = [job.gradients[levels.index(estimator.horizon(e))] for e in task.etas if fused]
        for policy, eta, behaviour in rest:
            parts = [
                estimator.gradient(policy, rollouts, eta, request.context, behaviour)
                for rollouts in self._kernel.rollouts(tiles)
            ]
            gradients.append(np.sum(parts, axis=0))
        lengths, time = np.minimum(tiles.steps(), levels[-1]), job.rows[:, -2].astype(int)
        rows = Visits(job.rows[:, :-2], time, job.rows[:, -1], np.full(len(time), levels[-1]))
        return Outcome(np.array(gradients), lengths, cached, job.returns, rows)
