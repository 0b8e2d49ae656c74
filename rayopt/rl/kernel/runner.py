"""Running the kernel: laying out its arrays, and reading rollouts back from them."""

import math
from typing import NamedTuple

import numpy as np

from rayopt.core import Array
from rayopt.rl.kernel.arguments import Baseline, KernelJob
from rayopt.rl.kernel.dynamics import Dynamics
from rayopt.rl.kernel.entry import announced, floats, load_kernel, net_of
from rayopt.rl.kernel.layout import LANES, OBSERVATION, aligned
from rayopt.rl.policies.policy import Policy
from rayopt.rl.rollouts import Rollouts

_NO_BASELINE = Baseline(floats([]), floats(np.zeros((0, 0))), 0.0, 0.0, 1e-30, 1.0, 1.0)


class Tiles(NamedTuple):
    """`size` rollouts, as far as they have been simulated. `KernelJob` describes the arrays."""

    size: int
    keys: Array
    recorded: Array
    lengths: Array
    lanes: Array
    tape: Array

    def with_room(self, steps: int) -> "Tiles":
        if self.tape.shape[1] >= steps:
            return self
        tape = aligned((len(self.tape), steps, *self.tape.shape[2:]), np.float32)
        tape[:, : self.tape.shape[1]] = self.tape
        return self._replace(tape=tape)

    def steps(self) -> Array:
        """The length of each rollout."""
        return self.lengths.ravel()[: self.size].astype(np.int64)


class Kernel:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        #: The numbers that are recorded of a step.
        self.width = dynamics.observation_size + dynamics.action_size + 1
        self._scratch: dict[str, Array] = {}

    def __reduce__(self) -> tuple[type["Kernel"], tuple[Dynamics]]:
        return Kernel, (self.dynamics,)

    def prepare(self, policy: Policy) -> None:
        with announced():  # on no rollouts
            self.run(policy, self.tiles(np.random.default_rng(0), 0, 1, record=False), [1])

    def release(self) -> None:
        self._scratch = {}

    def _space(self, name: str, *shape: int) -> Array:
        """Scratch rows, kept between blocks because fresh pages are slow to touch."""
        size = math.prod(shape) * LANES
        if len(self._scratch.get(name, ())) < size:
            self._scratch[name] = aligned((size,), np.float32)
        return self._scratch[name][:size].reshape(*shape, LANES)

    def tiles(self, rng: np.random.Generator, size: int, steps: int, *, record: bool) -> Tiles:
        """Rollouts that have yet to start. Unless it is to `record` them, all share one tape."""
        count, height = math.ceil(size / LANES), OBSERVATION + self.width - 1
        lanes = aligned((count if record else 1, height + self.dynamics.state_size, LANES), float)
        shape = (len(lanes), steps, self.width)
        tape = aligned((*shape, LANES), np.float32) if record else self._space("tape", *shape)
        keys = np.asarray(rng.bit_generator.random_raw((count, 2, LANES)))
        recorded, lengths = np.zeros(count, np.int64), np.zeros((count, LANES), np.float32)
        return Tiles(size, keys, recorded, lengths, lanes, tape)

    def run(
        self,
        policy: Policy,
        tiles: Tiles,
        horizons: list[int],
        baseline: Baseline = _NO_BASELINE,
        tables: Array | None = None,
        *,
        gradients: bool = False,
        rows: int = 0,
    ) -> KernelJob:
        """Simulate up to the last of `horizons`. The job comes back with its outputs filled in."""
        from rayopt.rl.kernel.simulation import CHUNK, EXTRA_ROWS

        dynamics, net = self.dynamics, net_of(policy)
        # An odd stride keeps the time steps of one unit out of each other's cache sets.
        stride = (net.units + net.learned + EXTRA_ROWS) | 1
        tables = floats(np.zeros((1, 3, horizons[-1]))) if tables is None else tables
        job = KernelJob(
            dynamics.compiled[0].address, dynamics.compiled[1].address, *tiles,
            np.array(horizons), tables,
            np.zeros((len(horizons) * gradients, len(policy.x))),
            self._space("units", horizons[-1], stride), self._space("deltas", CHUNK, stride),
            np.zeros(2), np.zeros((rows, dynamics.observation_size + 2), dtype=np.float32),
        )  # fmt: skip
        filled = load_kernel()(net, baseline, job)
        return job._replace(rows=job.rows[:filled])

    def rollouts(self, tiles: Tiles) -> list[Rollouts]:
        """The recorded rollouts of each tile."""
        inputs, found = self.dynamics.observation_size, []
        for tile, tape in enumerate(tiles.tape):
            count = min(LANES, tiles.size - tile * LANES)
            steps = tape[:, :, :count].swapaxes(1, 2)
            lengths = tiles.lengths[tile, :count].astype(np.int64)
            found.append(
                Rollouts(steps[..., :inputs], steps[..., inputs:-1], steps[..., -1], lengths)
            )
        return found
