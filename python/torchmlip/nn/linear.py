"""Linear maps over channels. Entries start as N(0, 1) and are divided by √fan-in when applied."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchmlip.nn.freezing import Freezable, FreezeTarget
from torchmlip.ops.library import keep_constants


def normal_parameter(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape, dtype=torch.float64))


class Linear(nn.Module):
    """A map of scalars, without bias. `gain` multiplies its input."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = normal_parameter(inputs, outputs)
        self.scale = gain / math.sqrt(inputs)

    def matrix(self) -> Tensor:
        return self.weight * self.scale

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix()


def perceptron(widths: list[int], gain: float) -> nn.Sequential:
    """Linear maps with `gain` · SiLU between them. Without biases, it maps zero to zero."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += (
            [nn.SiLU(), Linear(inputs, outputs, gain)] if layers else [Linear(inputs, outputs)]
        )
    return nn.Sequential(*layers)


def mix_channels(x: Tensor, matrices: Tensor) -> Tensor:
    """[atoms, components, inputs] times [components, inputs, outputs]."""
    return torch.bmm(x.transpose(0, 1), matrices).transpose(0, 1)


class EquivariantLinear(Freezable):
    """`copies` maps side by side, each with one matrix for each degree.

    Maps [atoms, components, channels] to [atoms, components, copies × channels].
    """

    degrees: Tensor

    def __init__(self, max_degree: int, channels: int, copies: int = 1, bias: bool = False) -> None:
        super().__init__()
        self.weight = normal_parameter(max_degree + 1, copies, channels, channels)
        self.bias = nn.Parameter(torch.zeros(copies * channels).double()) if bias else None
        degrees = torch.arange(max_degree + 1)
        keep_constants(self, degrees=degrees.repeat_interleave(2 * degrees + 1))

    def matrices(self) -> Tensor:
        """[components, channels, copies × channels]"""
        by_degree = self.weight.transpose(1, 2).flatten(2) / math.sqrt(self.weight.size(2))
        return by_degree.index_select(0, self.degrees)

    def forward(self, x: Tensor) -> Tensor:
        mixed = mix_channels(x, self.matrices())
        return mixed if self.bias is None else add_to_scalars(mixed, self.bias[None])

    def frozen(self, target: FreezeTarget) -> nn.Module:
        return FrozenEquivariantLinear(self.matrices(), self.bias)


class FrozenEquivariantLinear(nn.Module):
    matrices: Tensor

    def __init__(self, matrices: Tensor, bias: Tensor | None = None) -> None:
        super().__init__()
        keep_constants(self, matrices=matrices.detach())
        self.bias = bias

    def forward(self, x: Tensor) -> Tensor:
        mixed = mix_channels(x, self.matrices)
        return mixed if self.bias is None else add_to_scalars(mixed, self.bias[None])


def add_to_scalars(features: Tensor, scalars: Tensor) -> Tensor:
    """Adds [atoms, channels] to component 0 of [atoms, components, channels]."""
    return features + torch.nn.functional.pad(scalars[:, None], [0, 0, 0, features.size(1) - 1])


class ElementLinear(nn.Module):
    """A map of scalars with one matrix for each element."""

    def __init__(self, element_count: int, channels: int) -> None:
        super().__init__()
        self.weight = normal_parameter(element_count, channels, channels)
        self.scale = 1 / math.sqrt(channels * element_count)

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        for_all = (x * self.scale) @ self.weight  # [elements, atoms, outputs]
        return for_all.gather(0, species[None, :, None].expand(1, -1, for_all.size(2)))[0]
