"""Linear maps over channels. Entries start as N(0, 1) and are divided by √fan-in when applied."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchmlip.ops.library import keep_constants
from torchmlip.ops.linear import ChannelMap, add_to_scalars
from torchmlip.ops.matrix_product import Multiplier
from torchmlip.plan.formulas import Arrays, Formula
from torchmlip.plan.steps import padded

ACTIVATION_GAIN = 1.679  # gives SiLU of a standard normal variable a mean square of 1


def normal_parameter(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(shape, dtype=torch.float64))


class Linear(Multiplier):
    """A map of scalars, without bias. `gain` multiplies its input."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = normal_parameter(inputs, outputs)
        self.scale = gain / math.sqrt(inputs)

    def matrix(self) -> Tensor:
        return self.weight * self.scale

    def formula(self, arrays: Arrays) -> Formula:
        return arrays.of(self.weight) * self.scale

    def forward(self, x: Tensor) -> Tensor:
        return self.times(x, self.weight, self.scale)


def perceptron(widths: Sequence[int], gain: float = ACTIVATION_GAIN) -> nn.Sequential:
    """Linear maps with a scaled SiLU between them. Without biases, it maps zero to zero."""
    layers: list[nn.Module] = [Linear(widths[0], widths[1])]
    for inputs, outputs in pairwise(widths[1:]):
        layers += [nn.SiLU(), Linear(inputs, outputs, gain)]
    return nn.Sequential(*layers)


def last_weight(layers: nn.Module) -> Tensor:
    """Of a `perceptron`."""
    return [*layers.parameters()][-1]


def linear_layers(layers: nn.Sequential) -> list[Linear]:
    return [layer for layer in layers if isinstance(layer, Linear)]


class PathNetwork(nn.Module):
    """Maps [..., inputs] to [..., paths, channels]."""

    def __init__(
        self,
        inputs: int,
        paths: int,
        channels: int,
        hidden: Sequence[int] = (64, 64, 64),
        gain: float = ACTIVATION_GAIN,
    ) -> None:
        super().__init__()
        self.layers = perceptron([inputs, *hidden, paths * channels], gain)
        self.shape = [paths, channels]

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x).unflatten(-1, self.shape)

    def formula(self, x: Formula) -> Formula:
        return self.formula_after_first(x @ linear_layers(self.layers)[0].formula(x.arrays))

    def formula_after_first(self, x: Formula) -> Formula:
        """From the output of the first map."""
        for layer in linear_layers(self.layers)[1:]:
            x = x.apply("silu") @ layer.formula(x.arrays)
        return x.reshaped(*x.shape[:-1], *self.shape)


class EquivariantLinear(nn.Module):
    """`copies` maps side by side, with a matrix for each of the `counts[l]` inputs of degree l.

    Maps [atoms, inputs, channels] to [atoms, components, copies × outputs]. By default there are as
    many outputs as channels.
    """

    scales: Tensor

    def __init__(
        self,
        counts: Sequence[int],
        channels: int,
        copies: int = 1,
        bias: bool = False,
        outputs: int | None = None,
    ) -> None:
        super().__init__()
        outputs = outputs or channels
        self.apply_to = ChannelMap(counts)
        self.weight = normal_parameter(sum(counts), copies, channels, outputs)
        self.bias = nn.Parameter(torch.zeros(copies * outputs).double()) if bias else None
        fan_in = [[[count * channels]] for count in counts for _ in range(count)]
        keep_constants(self, scales=torch.tensor([fan_in]).double().rsqrt())

    def matrices(self) -> Tensor:
        """[1, Σ counts, channels, copies × outputs]"""
        return self.weight.transpose(1, 2).flatten(2) * self.scales

    def formula(self, arrays: Arrays) -> Formula:
        """Of `matrices`. If there are several copies, each is padded to whole blocks."""
        count, copies, channels, outputs = self.weight.shape
        outputs = padded(outputs) if copies > 1 else outputs
        scaled = arrays.of(self.weight).contract("ncio,n->nico", self.scales.flatten())
        return scaled.padded(-1, 0, outputs).reshaped(1, count, channels, copies * outputs)

    def of_own_rows(self, rows: Tensor) -> Tensor:
        """As that of `ElementLinear`."""
        return rows @ self.matrices()[0, 0]

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        mixed = self.apply_to(x, self.matrices(), species)
        return mixed if self.bias is None else add_to_scalars(mixed, self.bias[None])


class ElementLinear(nn.Module):
    """A map of [atoms, components, channels] with one matrix for each element and degree."""

    def __init__(self, element_count: int, channels: int, max_degree: int = 0) -> None:
        super().__init__()
        self.apply_to = ChannelMap([1] * (max_degree + 1))
        self.weight = normal_parameter(element_count, max_degree + 1, channels, channels)
        self.scale = 1 / math.sqrt(channels * element_count)

    def matrices(self) -> Tensor:
        return self.weight * self.scale

    def formula(self, arrays: Arrays) -> Formula:
        return arrays.by_element(self.weight) * self.scale

    def of_own_rows(self, rows: Tensor) -> Tensor:
        """[elements, channels]: each element's row of scalars through that element's matrix."""
        return (rows[:, None] @ self.weight[:, 0])[:, 0] * self.scale

    def forward(self, x: Tensor, species: Tensor) -> Tensor:
        return self.apply_to(x, self.matrices(), species)
