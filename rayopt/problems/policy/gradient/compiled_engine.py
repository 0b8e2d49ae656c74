"""The engine that runs compiled dynamics: it lays out the kernel's arrays and reads them back."""

import math
from typing import Any

import numpy as np

from rayopt.oracle import Array, Block, Request
from rayopt.problems.policy.compiled.caching import lean_loading
from rayopt.problems.policy.compiled.dynamics import Dynamics
from rayopt.problems.policy.compiled.entry import (
    Baseline,
    Job,
    announced,
    floats,
    load_kernel,
    net_of,
    without_chance,
)
from rayopt.problems.policy.compiled.layout import ALIVE, LANES, OBSERVATION, aligned
from rayopt.problems.policy.gradient.engine import Outcome, Task
from rayopt.problems.policy.gradient.episodes import Episodes
from rayopt.problems.policy.gradient.estimator import Estimator, Rollouts
from rayopt.problems.policy.gradient.values import Quadratic, time_terms
from rayopt.problems.policy.models.policy import Policy

#: The most rollouts in a block by default.
BLOCK = 4096
#: The most memory that the recorded rollouts of a whole batch may take during a search.
HELD_BYTES = 2**28
#: In that budget, the length of a rollout of an env with no time limit.
_UNLIMITED_STEPS = 2048


class CompiledEngine:
    name = "compiled"

    def __init__(self, dynamics: Dynamics, estimator: Estimator, gradients: bool) -> None:
        """It serves `run` if it has `gradients`, and else `episodes`."""
        self._dynamics, self._estimator, self._gradients = dynamics, estimator, gradients
        self._width = dynamics.observation_size + dynamics.action_size + 1
        self._scratch: dict[str, Array] = {}
        #: Whether the kernel takes the gradient too.
        self._fused = estimator.baseline != "network"

    def __reduce__(self) -> Any:
        return CompiledEngine, (self._dynamics, self._estimator, self._gradients)

    def block_count(self, batch_size: int) -> int:
        # A tile costs the same however few of its lanes are used.
        return max(
            math.ceil(batch_size / BLOCK), min(math.ceil(batch_size / LANES), 8), min(batch_size, 2)
        )

    def holds(self, request: Request) -> bool:
        steps = self._estimator.time_limit or _UNLIMITED_STEPS
        return 4 * request.batch_size * steps * self._width <= HELD_BYTES

    def prepare(self, policy: Policy) -> None:
        with announced(), lean_loading():  # on a block of no rollouts
            self.simulate(
                Task(Request((), 0, 0, 0), Block(0, 0), {}, policy, [1], [], 0), record=False
            )

    def release(self) -> None:
        self._scratch = {}

    def _space(self, name: str, *shape: int) -> Array:
        """Scratch rows, kept between blocks because fresh pages are slow to touch."""
        size = math.prod(shape) * LANES
        if len(self._scratch.get(name, ())) < size:
            self._scratch[name] = aligned((size,), np.float32)
        return self._scratch[name][:size].reshape(*shape, LANES)

    def simulate(self, task: Task, *, record: bool, likely: bool = False) -> tuple[Job, Array, int]:
        """Run the kernel. Return its arrays, the cached lengths, and the rows filled."""
        from rayopt.problems.policy.compiled.kernel import CHUNK, EXTRA_ROWS

        request, dynamics, estimator = task.request, self._dynamics, self._estimator
        net = net_of(task.policy, raw=not self._gradients)
        value = Quadratic(**request.context) if estimator.baseline == "state" else Quadratic()
        horizons = sorted({estimator.horizon(eta) for eta in [*task.etas, task.top]})
        steps, tiles = horizons[-1], math.ceil(task.block.size / LANES)
        tables = np.zeros((len(horizons), 3, steps), dtype=np.float32)
        for table, horizon in zip(tables, horizons, strict=True):
            time = np.arange(horizon)
            terms = time_terms(time, horizon, estimator.discount) @ value.time
            table[:, :horizon] = estimator.weights(time), estimator.span(horizon - time), terms
        tables[:, 0][tables[:, 0] < 1e-20] = 0  # denormal numbers are very slow

        x, held = task.cache.pop(("tiles", task.block.number), (None, None))
        if request.reached and held and np.array_equal(x, task.policy.x):
            keys, recorded, lengths, lanes, tape = held
            if tape.shape[1] < steps:
                tape = aligned((tiles, steps, self._width, LANES), np.float32)
                tape[:, : held[-1].shape[1]] = held[-1]
        else:
            keys = request.rng(task.block.number).bit_generator.random_raw((tiles, 2, LANES))
            recorded, lengths = (
                np.zeros(tiles, dtype=np.int64),
                np.zeros((tiles, LANES), dtype=np.float32),
            )
            height = OBSERVATION + self._width - 1 + dynamics.state_size
            lanes = aligned((tiles if record else 1, height, LANES), np.float64)
            shape = (len(lanes), steps, self._width)
            tape = aligned((*shape, LANES), np.float32) if record else self._space("tape", *shape)
        # An odd stride keeps the time steps of one unit out of each other's cache sets.
        stride = (net.units + net.learned + EXTRA_ROWS) | 1
        job = Job(
            dynamics.compiled[0].address, dynamics.compiled[1].address,
            task.block.size, keys, recorded, lengths, lanes, tape,
            np.array(horizons), tables,
            np.zeros((len(horizons) if self._fused else 0, len(task.policy.x))),
            self._space("units", steps, stride), self._space("deltas", CHUNK, stride),
            np.zeros(2), np.zeros((task.rows, dynamics.observation_size + 2), dtype=np.float32),
        )  # fmt: skip
        low, high = value.bounds.tolist()
        shrinkage = estimator.shrinkage(request.context)
        baseline = Baseline(
            floats(value.linear),
            floats(value.quadratic),
            low,
            high,
            shrinkage,
            estimator.discount,
            estimator.decay(request.context),
        )
        cached = lengths.ravel()[: job.size].astype(np.int64)
        filled = load_kernel(self._gradients)(without_chance(net) if likely else net, baseline, job)
        if request.extendable and self.holds(request):
            task.cache["tiles", task.block.number] = (
                task.policy.x,
                (keys, recorded, lengths, lanes, tape),
            )
        return job, cached, filled

    def run(self, task: Task) -> Outcome:
        request, estimator, fused = task.request, self._estimator, self._fused
        # The kernel knows no importance weights and no value network, so NumPy takes those
        # gradients on its rollouts.
        rest = [(task.policy, eta, None) for eta in task.etas if not fused]
        weighted = [(policy, eta, task.policy) for policy, eta in task.others]
        record = bool(rest or weighted) or (request.extendable and self.holds(request))
        job, cached, filled = self.simulate(task, record=record)
        levels = job.horizons.tolist()
        gradients = [job.gradients[levels.index(estimator.horizon(e))] for e in task.etas if fused]
        for policy, eta, behaviour in [*rest, *weighted]:
            parts = [
                estimator.gradient(policy, r, eta, request.context, behaviour)
                for r in self.rollouts(job)
            ]
            gradients.append(np.sum(parts, axis=0))
        lengths = np.minimum(job.lengths.ravel()[: job.size].astype(np.int64), levels[-1])
        picked = job.rows[:filled]
        rows = {
            "observations": picked[:, :-2],
            "time": picked[:, -2].astype(int),
            "returns": picked[:, -1],
        }
        return Outcome(np.array(gradients), lengths, cached, job.returns, rows)

    def wave(self, wanted: int) -> int:
        return min(wanted, LANES)

    def episodes(
        self,
        policy: Policy,
        count: int,
        horizon: int,
        rng: np.random.Generator,
        likely: bool = False,
    ) -> Episodes:
        request = Request((), count, int(rng.integers(2**63)), 0)
        task = Task(request, Block(0, count), {}, policy, [horizon], [], 0)
        job = self.simulate(task, record=True, likely=likely)[0]
        lanes, inputs = job.lanes[0, :, :count], self._dynamics.observation_size
        last = lanes[OBSERVATION : OBSERVATION + inputs].T
        return Episodes.of(self.rollouts(job)[0], lanes[ALIVE] != 0, last, np.full(count, np.nan))

    def rollouts(self, job: Job) -> list[Rollouts]:
        """The recorded rollouts of each tile."""
        inputs, found = self._dynamics.observation_size, []
        for tile, tape in enumerate(job.tape):
            count = min(LANES, job.size - tile * LANES)
            steps = tape[:, :, :count].swapaxes(1, 2)
            lengths = job.lengths[tile, :count].astype(np.int64)
            found.append(
                Rollouts(steps[..., :inputs], steps[..., inputs:-1], steps[..., -1], lengths)
            )
        return found
