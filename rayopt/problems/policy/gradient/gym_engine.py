"""The engine for any Gymnasium env: copies in lockstep, with one policy call a time step."""

import math
from typing import Any

import numpy as np

from rayopt.oracle import Array, Request
from rayopt.problems.policy.envs.pool import EnvPool
from rayopt.problems.policy.gradient.engine import Outcome, Task
from rayopt.problems.policy.gradient.episodes import Episodes
from rayopt.problems.policy.gradient.estimator import Estimator, Rollouts, longer
from rayopt.problems.policy.models.policy import Policy

#: The most envs that run at once. A larger block runs in waves.
WAVE = 64
#: The same for whole episodes, where more would gain little and cost their making.
_EPISODE_WAVE = 16
#: The largest batch whose envs stay open between the levels of a search.
HELD_ENVS = 1024
#: Time steps of noise drawn at once. It is fixed, so a short rollout is a prefix of a long one.
_NOISE_STEPS = 64


class Wave:
    """Rollouts in progress. With `raw`, they hold observations as the env gave them."""

    def __init__(
        self, pool: EnvPool, policy: Policy, count: int, rng: np.random.Generator, raw: bool = False
    ) -> None:
        self.policy, self._rng, self._raw = policy, rng, raw
        self.lockstep = pool.start(count, rng, policy.architecture.masked)
        self._steps = 0
        self._noise = np.zeros(0)
        self.rollouts = Rollouts(
            np.zeros((0, *self.lockstep.observations.shape), dtype=np.float32),
            np.zeros((0, count, policy.head.width), dtype=np.float32),
            np.zeros((0, count)),
            np.zeros(count, dtype=np.int64),
        )

    def extend(self, horizon: int) -> None:
        with self.lockstep.chance:
            self._extend(horizon)

    def _extend(self, horizon: int) -> None:
        lockstep, policy, architecture = self.lockstep, self.policy, self.policy.architecture
        observations, samples, rewards, lengths = self.rollouts
        count = len(lengths)
        network, head = policy.network.tiled(count), policy.head.tiled(count)
        shift, scale = (np.tile(a, (count, 1)) for a in architecture.row_scaling)
        t, clipped = self._steps, architecture.clip is not None
        high = np.full_like(shift, architecture.clip or np.inf)
        low, rows = -high, np.empty_like(shift)
        while t < horizon and (alive := lockstep.alive):
            if t == len(rewards):
                more = min(max(t, 256), horizon - t)
                observations, samples, rewards = (
                    longer(a, more) for a in (observations, samples, rewards)
                )
            if t % _NOISE_STEPS == 0:
                self._noise = head.noise(self._rng, policy.own, (_NOISE_STEPS, count))
            # Lanes that have ended stay in the batch, so that the others' bits do not change.
            np.subtract(lockstep.observations, shift, rows)
            rows *= scale
            if clipped:
                np.maximum(np.minimum(rows, high, out=rows), low, out=rows)
            observations[t] = lockstep.observations if self._raw else rows
            samples[t] = sample = head.sample(network(rows), self._noise[t % _NOISE_STEPS])
            lockstep.step(head.action(sample), rewards[t])
            t += 1
            if len(lockstep.alive) < len(alive):
                lengths[alive] = t
        lengths[lockstep.alive] = self._steps = t
        self.rollouts = Rollouts(observations, samples, rewards, lengths)


class GymEngine:
    name = "gymnasium"

    def __init__(self, pool: EnvPool, estimator: Estimator) -> None:
        self._pool, self._estimator = pool, estimator
        self._width = pool.source.lanes or WAVE
        self._held: dict[tuple[int, int], Wave] = {}

    def __reduce__(self) -> Any:
        return GymEngine, (self._pool, self._estimator)

    def block_count(self, batch_size: int) -> int:
        if self._pool.source.lanes:
            return math.ceil(batch_size / self._width)
        # Few envs a block stay in the CPU's cache and feed more shards. Many share a policy call.
        count = max(
            math.ceil(batch_size / WAVE),
            min(batch_size // 32, 32),
            min(batch_size // 8, 8),
            min(batch_size, 2),
        )
        return min(count + count % 2, batch_size)

    def holds(self, request: Request) -> bool:
        return not self._pool.source.cap and request.batch_size <= max(HELD_ENVS, self._width)

    def prepare(self, policy: Policy) -> None:
        return

    def wave(self, wanted: int) -> int:
        # A vector env steps all its copies, however few are wanted.
        return self._pool.source.lanes or self._pool.groups(min(wanted, _EPISODE_WAVE))[0]

    def episodes(
        self, policy: Policy, count: int, horizon: int, rng: np.random.Generator
    ) -> Episodes:
        wave = Wave(self._pool, policy, count, rng, raw=True)
        self._finish(wave, horizon)
        ends = wave.lockstep
        return Episodes.of(wave.rollouts, ~ends.terminated, ends.observations, ends.successes)

    def _finish(self, wave: Wave, horizon: int) -> None:
        try:
            wave.extend(horizon)
        finally:
            self._pool.take_back(wave.lockstep)

    def release(self) -> None:
        while self._held:
            self._pool.take_back(self._held.popitem()[1].lockstep)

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
            {name: np.concatenate([part.rows[name] for part in parts]) for name in parts[0].rows},
            np.sum([part.successes for part in parts], axis=0),
        )

    def _play(self, task: Task, number: int, count: int, horizon: int) -> tuple[list[Wave], Array]:
        """The rollouts, in several waves where open envs are few, and their cached lengths."""
        request, key = task.request, (task.block.number, number)
        rng, waves = request.rng(*key), []
        if len(groups := self._pool.groups(count)) > 1:
            # A stream for each, so that a short rollout stays a prefix of a long one.
            for size, stream in zip(groups, rng.spawn(len(groups)), strict=True):
                waves.append(Wave(self._pool, task.policy, size, stream))
                self._finish(waves[-1], horizon)
            return waves, np.zeros(count, dtype=np.int64)
        wave = self._held.pop(key, None)
        if wave and not (request.reached and np.array_equal(wave.policy.x, task.policy.x)):
            self._pool.take_back(wave.lockstep)
            wave = None
        wave = wave or Wave(self._pool, task.policy, count, rng)
        cached = wave.rollouts.lengths.copy()
        if request.extendable and self.holds(request):
            wave.extend(horizon)
            self._held[key] = wave
            if not wave.lockstep.alive:
                self._pool.take_back(wave.lockstep)
        else:
            self._finish(wave, horizon)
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
        picks = (
            (np.arange(wanted) + np.arange(wanted) * 0.6180339887 % 1) * (len(times) / wanted)
        ).astype(int)
        times, lanes = times[picks], lanes[picks]
        rows = {
            "observations": rollouts.observations[times, lanes],
            "time": times,
            "returns": returns[times, lanes],
        }
        totals = np.array([rollouts.rewards.sum(), returns[0].sum()])
        said = np.concatenate([wave.lockstep.successes for wave in waves])
        successes = np.array([np.isfinite(said).sum(), np.nansum(said)])
        return Outcome(np.array(gradients), rollouts.lengths, cached, totals, rows, successes)
