"""A policy as a torch program that needs nothing but torch, or as an ONNX model."""

import contextlib
import importlib.util
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces as gym_spaces
from torch import Tensor, nn

from rayopt.core import SettingsError, storage
from rayopt.rl.envs import masks, spaces
from rayopt.rl.envs.spaces import Space
from rayopt.rl.policies import masking
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.composite import Composite
from rayopt.rl.policies.heads import Categorical, Gaussian, Head
from rayopt.rl.policies.perception import Weights
from rayopt.rl.policies.torch_network import trace
from rayopt.rl.policies.torch_perception import PerceptionModule


def _flatten(space: Space, batch: Any) -> Tensor:
    if isinstance(space, gym_spaces.Tuple | gym_spaces.Dict):
        return torch.cat([_flatten(child, batch[key]) for key, child in spaces.children(space)], 1)
    rows = batch.reshape(batch.shape[0], -1)
    if not isinstance(space, gym_spaces.Discrete | gym_spaces.MultiDiscrete):
        return rows.float()
    entries = enumerate(spaces.categories(space))
    return torch.cat(
        [rows[:, i, None] == torch.arange(a, a + n) for i, (a, n) in entries], 1
    ).float()


class _Mode(nn.Module):
    """From the outputs of a head that has no parts, to its most likely actions."""

    first_: Tensor
    centre_: Tensor
    half_: Tensor
    low_: Tensor
    high_: Tensor

    def __init__(self, head: Head) -> None:
        super().__init__()
        self._head = head
        self._dtype = torch.from_numpy(np.zeros(0, dtype=head.space.dtype)).dtype
        names = ("centre", "half", "low", "high") if isinstance(head, Gaussian) else ()
        for name in ("first",) if isinstance(head, Categorical) else names:
            self.register_buffer(f"{name}_", torch.tensor(vars(head)[name]))

    def forward(self, out: Tensor) -> Tensor:
        head = self._head
        if isinstance(head, Gaussian):
            values = self.half_ * (out.tanh() if head.squash else out) + self.centre_
            values = values.clamp(self.low_, self.high_)
            values = values if self._dtype.is_floating_point else values.round()
        elif isinstance(head, Categorical):
            groups = out.split(head.counts.tolist(), 1)
            values = torch.stack([group.argmax(1) for group in groups], 1) + self.first_
        else:
            values = out > 0
        return values.to(self._dtype).reshape(-1, *spaces.shape_of(head.space))


class _Acting(nn.Module):
    columns_: Tensor
    shift_: Tensor
    scale_: Tensor

    def __init__(self, design: Architecture, network: nn.Module, eyes: Weights) -> None:
        super().__init__()
        self._design, self.network = design, network
        self.perception = design.perception and PerceptionModule(design.perception, eyes)
        self._heads = design.head.parts if isinstance(design.head, Composite) else [design.head]
        self.modes = nn.ModuleList(map(_Mode, self._heads))
        arrays = {"shift": design.shift, "scale": design.scale, "columns": design.mask_columns}
        for name, array in arrays.items():
            self.register_buffer(f"{name}_", torch.tensor(array))

    def _act(self, observations: Any, state: Tensor | None, mask: Tensor | None) -> Any:
        design = self._design
        rows = _flatten(design.observation_space, observations)
        if self.perception:
            rows = self.perception(rows[:, :0] if state is None else state, rows)
        rows = (rows - self.shift_) * self.scale_
        rows = rows.clamp(-design.clip, design.clip) if design.clip else rows
        out = self.network(rows.to(next(self.network.parameters()).dtype)).detach()
        if mask is None and design.mask_place == "observation":
            parts = masks.parts_of(design.head.space, observations[masks.KEY])
            mask = torch.cat([part.reshape(part.shape[0], -1) for _, part in parts], 1)
        if mask is not None:
            legal = torch.nn.functional.pad(mask.flatten(1).to(out.dtype), (0, 1), value=1.0)
            lowered, raised = (legal.index_select(1, self.columns_[i]) for i in range(2))
            out = out + float(masking.FAR) * (lowered - raised)
        shares = out.split([head.outputs for head in self._heads], 1)
        actions = iter([mode(share) for mode, share in zip(self.modes, shares, strict=True)])
        return spaces.mapped(lambda _: next(actions), design.head.space)


class PolicyModule(_Acting):
    """A batch of observations, laid out as a Gymnasium vector env gives them, to actions."""

    def forward(self, observations: Any, mask: Tensor | None = None) -> Any:
        return self._act(observations, None, mask)


class RememberingModule(_Acting):
    """The same with a row of state for each env, to the actions and the next state."""

    #: One row of zeros, with which each episode starts.
    initial_state: Tensor

    def __init__(self, design: Architecture, network: nn.Module, eyes: Weights) -> None:
        super().__init__(design, network, eyes)
        assert design.perception
        self._after = design.perception.after
        self.register_buffer("initial_state", torch.zeros(1, design.perception.state_size))

    def forward(
        self, observations: Any, state: Tensor, mask: Tensor | None = None
    ) -> tuple[Any, Tensor]:
        design, actions = self._design, self._act(observations, state, mask)
        rows = _flatten(design.observation_space, observations)
        return actions, self._after(state, rows, _flatten(design.head.space, actions), torch)


def export(module: nn.Module, design: Architecture, path: Path) -> None:
    """The file's ending says which kind to write."""
    onnx = path.suffix.lower() == ".onnx"

    def example(space: Space) -> Tensor:
        kind = np.float32 if onnx and np.dtype(space.dtype).kind == "f" else space.dtype
        return torch.from_numpy(np.zeros((2, *spaces.shape_of(space)), dtype=kind))

    inputs = {"observation": spaces.mapped(example, design.observation_space)}
    outputs = _names("action", spaces.mapped(id, design.head.space))
    if isinstance(module, RememberingModule):
        inputs["state"] = module.initial_state.repeat(2, 1)
        outputs.append("next_state")
    if design.mask_place in ("info", "method"):
        inputs["mask"] = torch.ones(2, design.width - len(design.shift), dtype=torch.bool)
    if onnx:
        model = _onnx(module, inputs, outputs)
        storage.write_atomic(path, lambda file: file.write(model))
        return
    program = trace(module, *inputs.values())
    # Without these checks the program takes observations of any numeric type.
    for node in list(program.graph.nodes):
        if node.target is torch.ops.aten._assert_tensor_metadata.default:
            program.graph.erase_node(node)
    storage.write_atomic(path, lambda file: torch.export.save(program, file))


def _onnx(module: nn.Module, inputs: dict[str, Any], outputs: list[str]) -> bytes:
    if not importlib.util.find_spec("onnxscript"):
        raise SettingsError("an ONNX file needs an extra: pip install onnx onnxscript")
    with _quiet():
        exported: Any = torch.onnx.export(
            trace(module, *inputs.values()),
            input_names=[name for key, value in inputs.items() for name in _names(key, value)],
            output_names=outputs,
            dynamo=True,
            verbose=False,
        )
    return exported.model_proto.SerializeToString()


def _names(prefix: str, nested: Any) -> list[str]:
    if not isinstance(nested, dict | tuple):
        return [prefix]
    parts = nested.items() if isinstance(nested, dict) else enumerate(nested)
    return [name for key, part in parts for name in _names(f"{prefix}.{key}", part)]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporter talks of its own deprecations, and of packages that the policy does not use."""
    log = logging.getLogger("torch.onnx")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            yield
    finally:
        log.setLevel(level)
