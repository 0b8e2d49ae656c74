"""A policy's `Perception` as a torch module, for its export."""

import numpy as np
import torch
from torch import Tensor, nn

from rayopt.core import Array
from rayopt.rl.policies.perception import Eye, Perception, Weights


class _EyeModule(nn.Module):
    """From flat frames to their features."""

    background_: Tensor
    gain_: Tensor

    def __init__(self, eye: Eye, weights: list[tuple[Array, Array]]) -> None:
        super().__init__()
        self.register_buffer("background_", torch.tensor(eye.background))
        self.register_buffer("gain_", torch.tensor(eye.gain))
        network, modules = eye.network, list[nn.Module]()
        for layer, shape, own in zip(network.layers, network.shapes, weights, strict=False):
            below, right, _ = np.subtract(layer.padded(shape), shape).tolist()
            # skip_init leaves the user's random stream alone.
            sizes = shape[2], layer.channels, layer.kernel, layer.stride
            convolution = nn.utils.skip_init(nn.Conv2d, *sizes)
            kernels = own[0].reshape(*layer.kernel, shape[2], -1).transpose(3, 2, 0, 1)
            convolution.load_state_dict(
                {"weight": torch.tensor(kernels), "bias": torch.tensor(own[1])}
            )
            modules += [nn.ZeroPad2d((0, right, 0, below)), convolution, nn.ReLU()]
        self.layers = nn.Sequential(*modules)

    def forward(self, frames: Tensor) -> Tensor:
        maps = (frames.reshape(-1, *self.background_.shape) - self.background_) * self.gain_
        return self.layers(maps.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).flatten(1)


class PerceptionModule(nn.Module):
    """From a state and flat observations to rows."""

    def __init__(self, perception: Perception, weights: Weights) -> None:
        super().__init__()
        self._perception = perception
        self.eyes = nn.ModuleList(map(_EyeModule, perception.eyes, weights))

    def forward(self, state: Tensor, observations: Tensor) -> Tensor:
        parts, frames = self._perception.look(state, observations, torch)
        parts += [eye(own) for eye, own in zip(self.eyes, frames, strict=True)]
        return torch.cat([part for part in parts if part.shape[1]], 1)
