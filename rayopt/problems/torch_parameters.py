"""A torch module's trainable parameters as one flat array."""

import copy
from typing import Any

import numpy as np
import torch

from rayopt.errors import SettingsError
from rayopt.oracle import Array


class FlatModule:
    """A private copy of a module in evaluation mode, unless it is to keep its own."""

    def __init__(
        self, module: Any, name: str, *, names: list[str] | None = None, keep_mode: bool = False
    ) -> None:
        if not isinstance(module, torch.nn.Module):
            raise SettingsError(f"{name} must be a torch.nn.Module, got {type(module).__name__}")
        self.template = copy.deepcopy(module).cpu()
        for part in () if keep_mode else self.template.modules():
            part.training = False  # an exported module refuses eval()
        self.names = names or [n for n, p in self.template.named_parameters() if p.requires_grad]
        if not self.names:
            raise SettingsError(f"{name} has no trainable parameters")
        self.dtype = self.parameters(self.template)[0].dtype

    def parameters(self, module: Any) -> list[Any]:
        return [module.get_parameter(name) for name in self.names]

    def initial(self) -> Array:
        return flat(self.parameters(self.template))

    def split(self, x: Array) -> list[Any]:
        shapes = self.parameters(self.template)
        pieces = torch.tensor(x).split([p.numel() for p in shapes])
        return [piece.view_as(p).to(p.dtype) for piece, p in zip(pieces, shapes, strict=True)]

    def at(self, x: Array) -> Any:
        """A new module with the parameters x."""
        module = copy.deepcopy(self.template)
        self.put(module, x)
        return module

    def put(self, module: Any, x: Array) -> None:
        for parameter, value in zip(self.parameters(module), self.split(x), strict=True):
            parameter.data = value

    def backward(self, module: Any, out: Any, cotangent: Any, **options: Any) -> Any:
        """The gradients of ⟨out, cotangent⟩, which are zero for unused parameters."""
        parameters = self.parameters(module)
        return torch.autograd.grad(out, parameters, cotangent, materialize_grads=True, **options)


def flat(tensors: Any) -> Array:
    return np.concatenate([t.detach().double().numpy().ravel() for t in tensors])
