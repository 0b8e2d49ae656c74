"""Policies trained through a differentiable simulator, where η is the length of the unroll.

A short unroll is biased, since it does not see what an action leads to. A long one has gradients
that explode. The default solver finds the level between, with no clip and no step size.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import torch

import rayopt

DT, GRID = 0.05, rayopt.Grid(8, 200)


def swing(policy, eta, size, generator):
    """A pendulum that is too weak to lift itself, and must swing up."""
    angle, speed = 2 * torch.rand(2, size, generator=generator) - 1
    angle, speed, total = torch.pi * angle, 4 * speed, 0
    for _ in range(eta):
        torque = policy(torch.stack([angle.cos(), angle.sin(), speed / 4], 1))[:, 0].tanh()
        speed = speed + DT * (15 * angle.sin() + 6 * torque)
        angle = angle + DT * speed
        total = total + 1 - angle.cos() + 0.02 * speed**2
    return total.mean() / eta


def hop(policy, eta, size, generator):
    """A body that should stay near a height of 1.5, and can push only while its leg touches."""
    height, speed = torch.rand(2, size, generator=generator)
    speed, total = 4 * speed - 2, 0
    for _ in range(eta):
        leg = 0.2 * policy(torch.stack([height, speed / 4], 1))[:, 0].tanh()
        speed = speed + DT * ((leg - height).relu() * (200 - 10 * speed) - 10)
        height = height + DT * speed
        total = total + (height - 1.5) ** 2
    return total.mean() / eta


@dataclass
class Problem:
    loss: Callable
    inputs: int

    def network(self, seed):
        torch.manual_seed(seed)
        layers = torch.nn.Linear(self.inputs, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1)
        return torch.nn.Sequential(*layers)

    def cost(self, policy, eta=200):
        """Of a step."""
        return self.loss(policy, eta, 500, torch.Generator().manual_seed(9)).item()

    def solve(self, work, seed):
        oracle = rayopt.TorchOracle(self.network(seed), self.loss, eta=GRID)
        return oracle, rayopt.minimize(oracle, max_work=work, seed=seed, shards=0)


PROBLEMS = {"pendulum": Problem(swing, 3), "hopper": Problem(hop, 2)}


def draw(problem, oracle, result, left, right):
    """Bias and noise by level at the answer, and the levels that the run took."""
    levels, policy = list(GRID), oracle.module(result.x)
    costs = np.array([problem.cost(policy, eta) for eta in levels])
    with rayopt.Sampler(oracle, shards=0, blocks=1) as sampler:
        draws = [
            [sampler.gradient(result.x, eta=eta, batch_size=64) for _ in range(6)] for eta in levels
        ]
    noise = np.sqrt(64 * np.var(draws, axis=1, ddof=1).sum(axis=1))
    left.loglog(levels[:-1], abs(costs - costs[-1])[:-1], "o-", label="bias of the cost")
    left.loglog(levels, noise, "s-", label="noise of a sample's gradient")
    left.axvline(result.history["eta"][-1], color="grey", label="the last η")
    left.set_xlabel("η")
    rayopt.plots.eta(result, ax=right)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=float, default=1.5e6)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    figure, rows = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    for (name, problem), row in zip(PROBLEMS.items(), rows, strict=True):
        oracle, result = problem.solve(arguments.work, arguments.seed)
        before, after = (problem.cost(oracle.module(x)) for x in (oracle.x0, result.x))
        print(f"{name}: from a cost of {before:.2f} to {after:.2f}")
        draw(problem, oracle, result, *row)
        row[0].set_title(name, loc="left")
    rows[0, 0].legend()
    figure.savefig("unrolled.png", dpi=100)
