"""Policies of every kind, and their distributions in torch."""

import numpy as np
import torch
from gymnasium import spaces
from support.envs import Toy

import rayopt


def random_x(oracle, seed=0):
    return oracle.x0 + 0.2 * np.random.default_rng(seed).normal(size=oracle.x0.size)


def distribution(oracle, x):
    """The policy in float64 torch, and its parameters."""
    head, network = oracle.architecture.head, oracle.policy(x).network.module().double().eval()
    own = torch.tensor(x[len(x) - len(head.initial) :], requires_grad=True)

    def at(observations):
        out = network(torch.tensor(observations).double())
        if isinstance(head.space, spaces.Box):
            return [
                torch.distributions.Normal(m, s)
                for m, s in zip(
                    (out.tanh() if head.squash else out).T,
                    own.exp() if len(own) else [0.5] * head.width,
                    strict=True,
                )
            ]
        if isinstance(head.space, spaces.MultiBinary):
            return [torch.distributions.Bernoulli(logits=column) for column in out.T]
        return [
            torch.distributions.Categorical(logits=part)
            for part in out.split(head.counts.tolist(), 1)
        ]

    return at, [*network.parameters(), own]


def flat_gradient(value, parameters, **options):
    return torch.cat(
        [
            g.ravel()
            for g in torch.autograd.grad(value, parameters, materialize_grads=True, **options)
        ]
    )


def toy(actions):
    return lambda: Toy(
        actions=actions,
        reward=lambda o, a: float(o[0] * np.sum(a)),
        length=lambda rng: rng.integers(1, 9),
    )


def noisy_module(inputs, outputs):
    torch.manual_seed(0)
    layers = [
        torch.nn.Linear(inputs, 6),
        torch.nn.BatchNorm1d(6),
        torch.nn.Dropout(0.5),
        torch.nn.ELU(),
    ]
    return torch.nn.Sequential(*layers, torch.nn.Linear(6, outputs))


PLANE = rayopt.Dynamics(
    lambda u: (u[0], u[1]),
    lambda s, a, u: ((s[0] + 0.1 * a[0], s[1] + 0.1 * a[1]), -abs(s[0] - s[1]), u[0] < 0.05),
    lambda s: s,
    action_space=spaces.Box(np.float32([0, -3]), np.float32([5, 3])),
)


SETUPS = {
    "kernel, Pendulum": ("Pendulum-v1", {"hidden": (10, 10), "normalize": True}),
    "kernel, odd widths": (
        "Pendulum-v1",
        {"hidden": (7, 13, 5), "activation": "relu", "squash": True, "learn_deviation": False},
    ),
    "kernel, CartPole": ("CartPole-v1", {"discount_weight": False}),
    "kernel, Acrobot": ("Acrobot-v1", {"hidden": ()}),
    "kernel, two actions": (PLANE, {"hidden": (64,), "discount": 1}),
    "Pendulum": ("Pendulum-v1", {"engine": "gymnasium", "activation": "relu", "squash": True}),
    "CartPole": ("CartPole-v1", {"engine": "gymnasium", "discount_weight": False}),
    "clipped Box": (toy(spaces.Box(np.float32([0, -3]), np.float32([5, 3]))), {"deviation": 2}),
    "MultiDiscrete": (toy(spaces.MultiDiscrete([2, 4], start=[-1, 3])), {}),
    "MultiBinary": (toy(spaces.MultiBinary(3)), {}),
    "dropout and batch norm": ("CartPole-v1", {"network": noisy_module(4, 2)}),
}


def train(oracle, steps=3, eta=6, batch_size=16, **options):
    solver = rayopt.BSGD(
        step_size=0.1, batch_size=batch_size, eta=eta, update=rayopt.NaturalGradient()
    )
    return rayopt.minimize(oracle, solver, steps=steps, shards=0, **options)
