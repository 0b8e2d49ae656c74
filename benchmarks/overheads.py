"""What a step of `minimize` costs in this process, beside the oracle's own work.

python benchmarks/overheads.py [empty | default | torch]
"""

import copy
import statistics
import sys
from functools import partial

import common

import rayopt

TURNS = 7
_EMPTY = """
import time, numpy as np, rayopt
ones = np.ones(10)
oracle = rayopt.FunctionOracle(lambda x, eta, size, rng: ones, ones)
solver = rayopt.BSGD(eta=1, batch_size=32, step_size=1e-3)
for steps in (100, 2000):
    start = time.perf_counter()
    rayopt.minimize(oracle, solver, steps=steps, shards=0)
print(1e3 * (time.perf_counter() - start) / steps)
"""
_DEFAULT = """
import time, numpy as np, rayopt
def gradient(x, eta, size, rng):
    return x - 1 + rng.normal(size=(eta, size, 10)).mean(axis=(0, 1)) + 1 / eta
oracle = rayopt.FunctionOracle(gradient, np.zeros(10), eta=rayopt.Grid(1, 256))
for work in (1e4, 1e6):
    start = time.perf_counter()
    rayopt.minimize(oracle, max_work=work, shards=0)
print(1e3 * (time.perf_counter() - start))
"""


def record_turns(name, **sides):
    """The last side is the yardstick. Each ratio is of one turn, so both met the same noise."""
    turns = [[measure() for measure in sides.values()] for _ in range(TURNS)]
    columns = {f"{side}_ms": [turn[i] for turn in turns] for i, side in enumerate(sides)}
    common.record(name, **columns, ratio=[turn[0] / turn[-1] for turn in turns])


def record_script(name, script):
    runs = [common.process([sys.executable, "-c", script]) for _ in range(TURNS)]
    common.record(name, ms=[float(run.output) for run in runs])


def torch_steps():
    import torch
    from torch import nn

    def nested(module, eta, size, generator):
        """The square of a mean over η noisy copies of each input."""
        inputs = torch.randn(size, 32, generator=generator)
        seen = inputs + torch.randn(eta, size, 32, generator=generator)
        return ((module(seen).mean(dim=0) - inputs[:, :4].sin()) ** 2).mean()

    def unrolled(module, eta, size, generator):
        """The cost of steering a state for η steps: many small calls into torch."""
        state, cost = torch.randn(size, 32, generator=generator), 0
        for _ in range(eta):
            state = 0.9 * state + module(state).repeat(1, 8)
            cost = cost + (state**2).mean()
        return cost

    def plain(loss, eta, threads):
        torch.set_num_threads(threads)
        own, generator = copy.deepcopy(module), torch.Generator().manual_seed(0)
        adam = torch.optim.Adam(own.parameters(), lr=1e-3)
        for _ in range(steps):
            adam.zero_grad()
            loss(own, eta, size, generator).backward()
            adam.step()

    def ours(loss, eta, blocks):
        solver = rayopt.BSGD(eta=eta, batch_size=size, step_size=1e-3, update=rayopt.Adam())
        oracle = rayopt.TorchOracle(module, loss)
        rayopt.minimize(oracle, solver, steps=steps, shards=0, blocks=blocks)

    def milliseconds(*call):
        return 1e3 * statistics.median(common.timings(partial(*call), 1)) / steps

    torch.manual_seed(0)
    layers = [nn.Linear(32, 128), nn.Tanh(), nn.Linear(128, 128), nn.Tanh(), nn.Linear(128, 4)]
    module, size, steps = nn.Sequential(*layers), 128, 100
    for loss, eta in [(nested, 8), (unrolled, 6)]:
        record_turns(
            f"torch {loss.__name__}",
            rayopt=partial(milliseconds, ours, loss, eta, None),
            in_one_block=partial(milliseconds, ours, loss, eta, 1),
            plain_on_two_threads=partial(milliseconds, plain, loss, eta, 2),
            plain=partial(milliseconds, plain, loss, eta, 1),
        )


if __name__ == "__main__":
    empty = partial(record_script, "empty step", _EMPTY)
    default = partial(record_script, "default run", _DEFAULT)
    common.choose({"empty": empty, "default": default, "torch": torch_steps})
