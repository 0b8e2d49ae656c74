"""The gradient on any Gymnasium env, from rollouts that a search for η can extend."""

import math

import numpy as np

from rayopt.core import Array, Request
from rayopt.rl.envs.pool import EnvPool
from rayopt.rl.learners.reinforce.estimator import Estimator, Outcome, Task, Visits
from rayopt.rl.rollouts import Rollouts, Wave

#: The most envs that run at once. A larger block runs in waves.
WAVE = 64
#: The largest batch whose envs stay open between the levels of a search.
HELD_ENVS = 1024


class GymEngine:
    def __init__(self, pool: EnvPool, estimator: Estimator) -> None:
        self._pool, self._estimator = pool, estimator
        self._width = pool.source.lanes or WAVE
        self._held: dict[tuple[int, int], Wave] = {}

    def __reduce__(self) -> tuple[type["GymEngine"], tuple[EnvPool, Estimator]]:
        return GymEngine, (self._pool, self._estimator)

    def block_count(self, batch_size: int) -> int:
        if self._pool.source.lanes:
            return math.ceil(batch_size / self._width)
        # Few envs a block stay in the CPU's cache and feed more shards. Many share a policy call.
        few = min(batch_size // 32, 32), min(batch_size // 8, 8), min(batch_size, 2)
        count = max(math.ceil(batch_size / WAVE), *few)
        return min(count + count % 2, batch_size)

    def holds(self, request: Request) -> bool:
        """Whether shards keep this batch's rollouts for a search. It must not depend on η."""
        return not self._pool.source.cap and request.batch_size <= max(HELD_ENVS, self._width)

    def release(self) -> None:
        while self._held:
            self._pool.take_back(self._held.popitem()[1].batch)

    def run(self, task: Task) -> Outcome:
        if task.cache.get("waves") is not self._held:  # a new draw
            self.release()
            task.cache["waves"] = self._held = {}
        size = task.block.size
        starts = range(0, size, self._width)
        parts = [
            self._wave(task, i, min(self._width, size - start)) for i, start in enumerate(starts)
        ]
        return Outcome(
            np.sum([part.gradients for part in parts], axis=0),
            np.concatenate([part.lengths for part in parts]),
            np.concatenate([part.cached for part in parts]),
            np.sum([part.returns for part in parts], axis=0),
            Visits(*map(np.concatenate, zip(*(part.rows for part in parts), strict=True))),
            np.sum([part.successes for part in parts], axis=0),
            sum(part.clipped for part in parts),
        )

    def _play(self, task: Task, number: int, count: int, horizon: int) -> tuple[list[Wave], Array]:
        """The rollouts, in several waves where open envs are few, and their cached lengths."""
        request, key = task.request, (task.block.number, number)
        rng, waves = request.rng(*key), []
        if len(groups := self._pool.groups(count)) > 1:
            # A stream for each, so that a short rollout stays a prefix of a long one.
            for size, stream in zip(groups, rng.spawn(len(groups)), strict=True):
                waves.append(Wave(self._pool, task.policy, size, stream))
                waves[-1].finish(horizon)
            return waves, np.zeros(count, dtype=np.int64)
        wave = self._held.pop(key, None)
        if wave and not (request.reached and np.array_equal(wave.policy.x, task.policy.x)):
            self._pool.take_back(wave.batch)
            wave = None
        wave = wave or Wave(self._pool, task.policy, count, rng)
        cached = wave.rollouts.lengths.copy()
        if request.extendable and self.holds(request):
            wave.extend(horizon)
            self._held[key] = wave
            if not wave.batch.alive:
                self._pool.take_back(wave.batch)
        else:
            wave.finish(horizon)
        return [wave], cached

    def _wave(self, task: Task, number: int, count: int) -> Outcome:
        estimator, context = self._estimator, task.request.context
        horizon = estimator.horizon(task.top)
        waves, cached = self._play(task, number, count, horizon)
        rollouts = Rollouts.side_by_side([wave.rollouts.cut(horizon) for wave in waves])
        gradients = [estimator.gradient(task.policy, rollouts, eta, context) for eta in task.etas]
        gradients += [
            estimator.gradient(p, rollouts, eta, context, task.policy) for p, eta in task.others
        ]
        returns = estimator.returns(rollouts.rewards)
        times, lanes = np.nonzero(rollouts.live)
        wanted = min(math.ceil(task.rows * count / task.block.size), len(times))
        # The golden ratio spreads the picks evenly without falling into step with the lanes.
        places = np.arange(wanted) + np.arange(wanted) * 0.6180339887 % 1
        picks = (places * (len(times) / wanted)).astype(int)
        times, lanes = times[picks], lanes[picks]
        seen = rollouts.observations[times, lanes]
        rows = Visits(seen, times, returns[times, lanes], np.full(len(times), horizon))
        totals = np.array([rollouts.rewards.sum(), returns[0].sum()])
        said = np.array([w.batch.success(i) for w in waves for i in range(len(w.rollouts.lengths))])
        successes = np.array([np.isfinite(said).sum(), np.nansum(said)])
        clipped = sum(time < horizon for wave in waves for time in wave.clipped)
        return Outcome(
            np.array(gradients), rollouts.lengths, cached, totals, rows, successes, clipped
        )
