"""A policy with its parameters set, and its file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rayopt import storage
from rayopt.errors import FolderError
from rayopt.oracle import Array
from rayopt.problems.policy.envs import spaces
from rayopt.problems.policy.models.architecture import Architecture
from rayopt.problems.policy.models.heads import make_head
from rayopt.problems.policy.models.networks import MLP

POLICY = "policy.npz"


class Policy:
    """Call it with one observation, or a batch, for the most likely action."""

    def __init__(self, architecture: Architecture, x: Array) -> None:
        self.architecture, self.head, self.x = architecture, architecture.head, x
        split = len(x) - len(self.head.initial)
        self.network = architecture.network.bind(x[:split])
        #: The head's own parameters: the log of the deviation, where that is learned.
        self.own = x[split:].astype(np.float32)

    @classmethod
    def with_scaling(cls, architecture: Architecture, x: Array) -> "Policy":
        """From parameters that are followed by the shift and the scale of the observations."""
        inputs = len(architecture.shift)
        parameters, shift, scale = np.split(x, [-2 * inputs, -inputs])
        return cls(architecture.rescaled(shift, scale), parameters)

    def __call__(self, observation: Any) -> Any:
        flat = spaces.flatten(self.architecture.observation_space, observation)
        out = self.network(self.architecture.scaled(np.atleast_2d(flat)))
        actions = self.head.action(self.head.mode(out))
        return actions[0] if flat.ndim == 1 else actions

    def module(self) -> Any:
        """The policy as a torch module for batches, with its scaling and clipping."""
        from rayopt.problems.policy.models.export import PolicyModule

        return PolicyModule(self.architecture, self.network.module())

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write `module()` as a program that `torch.export.load` runs without rayopt."""
        from rayopt.problems.policy.models.export import export

        export(self.module(), self.architecture.observation_space, Path(path))

    def fisher(self, rows: Array, weights: Array) -> Callable[[Array], Array]:
        """The product with the Fisher matrix, averaged over scaled observations."""
        out, backward, forward = self.network.linearize(rows)
        weights = (weights / weights.sum()).astype(np.float32)[:, None]
        split = len(self.x) - len(self.own)

        def product(direction: Array) -> Array:
            pulled = backward(weights * self.head.fisher(out, self.own, forward(direction[:split])))
            return np.concatenate([pulled, 2 * direction[split:]])

        return product

    def save(self, folder: Path) -> None:
        design = self.architecture
        meta: dict[str, Any] = {
            "observation_space": spaces.to_json(design.observation_space),
            "action_space": spaces.to_json(self.head.space),
            "head": design.head_settings,
            "network": design.network.describe(),
        }
        if design.clip is not None:  # a reader of format 1 would leave it out
            meta |= {"clip": design.clip, "format": 2}
        arrays = {"x": self.x, "shift": design.shift, "scale": design.scale}
        storage.write_arrays(folder / POLICY, meta, arrays | design.network.arrays())


def load_policy(
    folder: str | os.PathLike[str], *, network: Any = None, last: bool = False
) -> Policy:
    """The policy of a run folder. After `train`, that is the best one seen.

    Args:
        network: A new instance of your torch module, if torch could not export it.
        last: The policy of the last iterate in its place.
    """
    path = Path(folder) / POLICY
    meta, arrays = storage.read_arrays(path)
    try:
        observation_space = spaces.from_json(meta["observation_space"])
        head = make_head(spaces.from_json(meta["action_space"]), **meta["head"])
        stored, body = meta["network"], network
        if stored["name"] == "MLP":
            body = MLP(tuple(stored["sizes"]), stored["activation"])
        else:
            from rayopt.problems.policy.models.torch_network import TorchNetwork

            body = TorchNetwork.restore(stored, arrays, network, len(arrays["shift"]), head.outputs)
        design = Architecture(
            observation_space,
            head,
            meta["head"],
            body,
            arrays["shift"],
            arrays["scale"],
            meta.get("clip"),
        )
        x = storage.read_array(Path(folder) / storage.SOLUTION) if last else arrays["x"]
        return Policy(design, x) if len(x) == len(arrays["x"]) else Policy.with_scaling(design, x)
    except KeyError as error:
        raise FolderError(f"{path} is damaged: it lacks {error}") from error
