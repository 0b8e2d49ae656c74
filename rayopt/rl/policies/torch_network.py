"""A user's torch module as the policy network."""

import io
import warnings
from collections.abc import Sequence
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rayopt.core import Array, Arrays, Json, SettingsError, TorchModule
from rayopt.problems.torch_parameters import FlatModule, flat, pulled
from rayopt.rl.policies.networks import Linearized

_ROWS_APART = (
    "the rows of a batch are unrelated steps, in another order for the gradient than for the "
    "rollout. To give a policy memory, train with memory=True, or put past observations into the "
    "observation, as gymnasium.wrappers.FrameStackObservation does"
)


def trace(module: nn.Module, *examples: Any) -> torch.export.ExportedProgram:
    """A torch program for any batch size. It holds a graph and arrays, and no pickle."""
    batch = torch.export.Dim("batch")
    shapes = torch.utils._pytree.tree_map(lambda _: {0: batch}, examples)
    program = torch.export.export(module, examples, dynamic_shapes=shapes, strict=False)
    program.example_inputs = None
    return program


class TorchNetwork:
    def __init__(
        self, module: TorchModule, inputs: int, outputs: int, names: list[str] | None = None
    ) -> None:
        self.flat, self.inputs = FlatModule(module, "network", names=names), inputs
        wanted = f"network must map a batch of shape (n, {inputs}) to (n, {outputs})"
        try:
            shape = self.bind(self.flat.initial())(np.zeros((2, inputs), dtype=np.float32)).shape
        except Exception as error:
            if any(isinstance(part, torch.nn.RNNBase) for part in self.flat.template.modules()):
                raise SettingsError(f"network is recurrent: {_ROWS_APART}") from error
            raise SettingsError(f"{wanted}, but it raised {error!r}") from error
        if shape != (2, outputs):
            raise SettingsError(f"{wanted}, but it gave {shape} for n = 2")

    def require_rows_apart(self) -> None:
        rng, start = np.random.default_rng(0), self.flat.initial()
        # Away from the start, where a last layer of zeros would hide everything.
        network = self.bind(start + 0.1 * rng.normal(size=len(start)))
        rows = rng.normal(size=(2, 6, self.inputs)).astype(np.float32)
        rows[1, 3] = rows[0, 2]
        first, second = network(rows[0]), network(rows[1])
        if np.abs(first[2] - second[3]).max() > 1e-3 * np.abs(first).max():
            raise SettingsError(
                "network's output for one row depends on the other rows, on earlier calls or on "
                f"chance, as with an LSTM or with attention across the batch: {_ROWS_APART}"
            )

    def initial(self, seed: int) -> Array:
        return self.flat.initial()

    def bind(self, parameters: Array) -> "BoundModule":
        return BoundModule(self.flat, self.flat.at(parameters))

    def describe(self) -> Json:
        kind = type(self.flat.template).__name__
        return {"name": "torch", "class": kind, "trained": self.flat.names}

    def arrays(self) -> dict[str, Array]:
        state = self.flat.template.state_dict()
        return {f"state/{name}": value.numpy() for name, value in state.items()} | self._program

    @cached_property
    def _program(self) -> dict[str, Array]:
        file = io.BytesIO()
        try:
            example = torch.zeros(2, self.inputs, dtype=self.flat.dtype)
            torch.export.save(trace(self.flat.template, example), file)
        except Exception as error:
            warnings.warn(
                f"torch cannot export this network ({type(error).__name__}), so only its weights "
                "are saved; load them with load_policy(folder, network=...)",
                stacklevel=2,
            )
            return {}
        return {"program": np.frombuffer(file.getvalue(), dtype=np.uint8)}

    @classmethod
    def restore(
        cls, meta: Json, arrays: Arrays, module: TorchModule | None, inputs: int, outputs: int
    ) -> "TorchNetwork":
        if module is None:
            if "program" not in arrays:
                raise SettingsError(
                    f"torch could not export this {meta['class']}, so load_policy needs a new one "
                    "as network=..."
                )
            module = torch.export.load(io.BytesIO(arrays["program"].tobytes())).module()
        network = cls(module, inputs, outputs, meta["trained"])
        state = {k[6:]: torch.tensor(v) for k, v in arrays.items() if k.startswith("state/")}
        network.flat.template.load_state_dict(state)
        return network


class BoundModule:
    def __init__(self, flat_module: FlatModule, module: nn.Module) -> None:
        self._flat, self._module = flat_module, module

    def __call__(self, rows: Array) -> Array:
        with torch.no_grad():
            return np.asarray(
                self._module(torch.tensor(rows, dtype=self._flat.dtype)).float().numpy()
            )

    def tiled(self, count: int) -> "BoundModule":
        return self

    def linearize(self, rows: Array, pieces: int | None = None) -> Linearized:
        parameters = self._flat.parameters(self._module)
        with torch.enable_grad():
            out = self._module(torch.tensor(rows, dtype=self._flat.dtype))

        def backward(delta: Array) -> Array:
            cotangent = torch.tensor(delta, dtype=out.dtype)
            return flat(pulled(parameters, out, cotangent, retain_graph=True))

        @cache
        def transposed() -> tuple[Tensor, Sequence[Tensor]]:
            # The backward pass is linear in its cotangent, so its own backward is the forward map.
            cotangent = torch.zeros_like(out, requires_grad=True)
            return cotangent, pulled(parameters, out, cotangent, create_graph=True)

        def forward(direction: Array) -> Array:
            with torch.enable_grad():
                cotangent, gradients = transposed()
                pairs = zip(gradients, self._flat.split(direction), strict=True)
                product = reduce(torch.add, ((gradient * part).sum() for gradient, part in pairs))
                return np.asarray(
                    torch.autograd.grad(product, cotangent, retain_graph=True)[0].numpy()
                )

        return Linearized(out.detach().float().numpy(), backward, forward)

    def module(self) -> nn.Module:
        return self._module
