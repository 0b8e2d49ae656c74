"""A torch module's trainable parameters as one flat array."""

import copy
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rayopt.core import Array, SettingsError, TorchModule


class FlatModule:
    """A private copy of a module in evaluation mode, unless it is to keep its own."""

    def __init__(
        self,
        module: TorchModule,
        name: str,
        names: list[str] | None = None,
        keep_mode: bool = False,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise SettingsError(f"{name} must be a torch.nn.Module, got {type(module).__name__}")
        self.template = copy.deepcopy(module).cpu()
        for part in () if keep_mode else self.template.modules():
            part.training = False  # an exported module refuses eval()
        self.names = names or [n for n, p in self.template.named_parameters() if p.requires_grad]
        if not self.names:
            raise SettingsError(f"{name} has no trainable parameters")
        self._first = self.parameters(self.template)
        self.dtype, self._sizes = self._first[0].dtype, [p.numel() for p in self._first]

    def parameters(self, module: nn.Module) -> list[Tensor]:
        return [module.get_parameter(name) for name in self.names]

    def initial(self) -> Array:
        return flat(self._first)

    def split(self, x: Array) -> list[Tensor]:
        pieces = zip(torch.tensor(x).split(self._sizes), self._first, strict=True)
        return [piece.view_as(p).to(p.dtype) for piece, p in pieces]

    def at(self, x: Array) -> nn.Module:
        """A new module with the parameters x."""
        module = copy.deepcopy(self.template)
        self.put(self.parameters(module), x)
        return module

    def put(self, parameters: list[Tensor], x: Array) -> None:
        for parameter, value in zip(parameters, self.split(x), strict=True):
            parameter.data = value


def pulled(
    parameters: list[Tensor], out: Tensor, cotangent: Tensor | None, **options: bool
) -> Sequence[Tensor]:
    """The gradients of ⟨out, cotangent⟩, which are zero for unused parameters."""
    return torch.autograd.grad(out, parameters, cotangent, materialize_grads=True, **options)


def flat(tensors: Iterable[Tensor], out: Array | None = None) -> Array:
    # NumPy has no bfloat16.
    plain = (t.float() if t.dtype is torch.bfloat16 else t for t in tensors)
    arrays = [t.numpy(force=True) for t in plain]
    return np.concatenate(arrays, axis=None, out=out, dtype=np.float64 if out is None else None)
