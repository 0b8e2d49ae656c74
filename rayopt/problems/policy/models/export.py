"""A policy as a torch program that needs nothing but torch."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces as gym_spaces

from rayopt import storage
from rayopt.problems.policy.envs import spaces
from rayopt.problems.policy.models.architecture import Architecture
from rayopt.problems.policy.models.heads import Categorical, Gaussian
from rayopt.problems.policy.models.torch_network import trace


def _flatten(space: Any, batch: Any) -> Any:
    if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        return torch.cat([_flatten(child, batch[key]) for key, child in spaces.children(space)], 1)
    rows = batch.reshape(batch.shape[0], -1)
    if isinstance(space, gym_spaces.Box | gym_spaces.MultiBinary):
        return rows.float()
    entries = enumerate(spaces.categories(space))
    return torch.cat(
        [rows[:, i, None] == torch.arange(a, a + n) for i, (a, n) in entries], 1
    ).float()


def _example(space: Any) -> Any:
    if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        parts = {key: _example(child) for key, child in spaces.children(space)}
        return parts if isinstance(space, gym_spaces.Dict) else tuple(parts.values())
    return torch.from_numpy(np.zeros((2, *space.shape), dtype=space.dtype))


class PolicyModule(torch.nn.Module):
    """A batch of observations, laid out as a Gymnasium vector env gives them, to actions."""

    first_: torch.Tensor

    def __init__(self, design: Architecture, network: Any) -> None:
        super().__init__()
        self._head, self._clip = design.head, design.clip
        self._space, self.network = design.observation_space, network
        self._dtype = torch.from_numpy(np.zeros(0, dtype=self._head.space.dtype)).dtype
        arrays = {"shift": design.shift, "scale": design.scale}
        for name in ("centre", "half", "low", "high", "first"):
            if hasattr(self._head, name):
                arrays[name] = getattr(self._head, name)
        for name, array in arrays.items():
            self.register_buffer(f"{name}_", torch.tensor(array))

    def forward(self, observations: Any) -> Any:
        head: Any = self._head
        rows = (_flatten(self._space, observations) - self.shift_) * self.scale_
        rows = rows.clamp(-self._clip, self._clip) if self._clip else rows
        out = self.network(rows.to(next(self.network.parameters()).dtype)).detach()
        if isinstance(head, Gaussian):
            values = self.half_ * (out.tanh() if head.squash else out) + self.centre_
            values = values.clamp(self.low_, self.high_)
            values = values if self._dtype.is_floating_point else values.round()
        elif isinstance(head, Categorical):
            groups = out.split(head.counts.tolist(), 1)
            values = torch.stack([group.argmax(1) for group in groups], 1) + self.first_
        else:
            values = out > 0
        return values.to(self._dtype).reshape(-1, *head.space.shape)


def export(module: PolicyModule, observation_space: Any, path: Path) -> None:
    program = trace(module, _example(observation_space))
    # Without these checks the program takes observations of any numeric type.
    for node in list(program.graph.nodes):
        if node.target is torch.ops.aten._assert_tensor_metadata.default:
            program.graph.erase_node(node)
    storage.write_atomic(path, lambda file: torch.export.save(program, file))
