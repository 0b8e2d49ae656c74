"""The default solver against Adam with a clip, through simulators whose long unrolls explode.

    python benchmarks/exploding.py [pendulum | hopper]

Each figure is the cost of a step after the same work, as the median and the worst of the seeds.
"""

from functools import partial

import common
import numpy as np
import torch
from unrolled import PROBLEMS

WORK, SEEDS, BATCH = 1_500_000, range(100, 110), 64


def adam(problem, seed, eta):
    policy, generator = problem.network(seed), torch.Generator().manual_seed(seed)
    optimiser = torch.optim.Adam(policy.parameters(), 0.02)
    for _ in range(WORK // (eta * BATCH)):
        optimiser.zero_grad()
        problem.loss(policy, eta, BATCH, generator).backward()
        torch.nn.utils.clip_grad_norm_(policy.parameters(), 1)
        optimiser.step()
    return policy


def default(problem, seed):
    oracle, result = problem.solve(WORK, seed)
    return oracle.module(result.x)


def table(problem):
    torch.set_num_threads(1)
    ways = {f"Adam, η = {eta}": partial(adam, eta=eta) for eta in (16, 32, 64)}
    for name, train in {"nothing set": default, **ways}.items():
        costs = [problem.cost(train(problem, seed)) for seed in SEEDS]
        print(
            f"| {name} | {np.median(costs):.2f} | {max(costs):.2f} |",
            np.round(costs, 2),
            flush=True,
        )


if __name__ == "__main__":
    common.choose({name: partial(table, problem) for name, problem in PROBLEMS.items()})
