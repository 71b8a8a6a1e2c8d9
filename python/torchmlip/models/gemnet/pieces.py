"""GemNet's dense layers and scaling factors."""

import math

import torch
from torch import Tensor, nn

from torchmlip.models.gemnet.options import GemNetOptions
from torchmlip.ops.activation import Activation


def standardised(inputs: int, outputs: int) -> Tensor:
    """Orthogonal, then with mean 0 and variance 1 / inputs into each output."""
    matrix = nn.init.orthogonal_(torch.empty(inputs, outputs, dtype=torch.float64))
    return (matrix - matrix.mean(0)) / (matrix.std(0) * math.sqrt(inputs))


class Map(nn.Module):
    def __init__(self, inputs: int, outputs: int, bias: bool = False) -> None:
        super().__init__()
        self.weight = nn.Parameter(standardised(inputs, outputs))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=torch.float64)) if bias else None

    def forward(self, x: Tensor, factor: Tensor | None = None) -> Tensor:
        """Of factor · x. On the weights, that costs no pass over the edges."""
        weight = self.weight if factor is None else self.weight * factor
        if self.bias is not None:
            return torch.addmm(self.bias, x, weight)
        return x @ weight


def activation(factor: float = 1.0) -> Activation:
    return Activation(factor / 0.6)


class Dense(nn.Module):
    """factor · σ(x W), with σ = SiLU / 0.6."""

    def __init__(self, inputs: int, outputs: int, bias: bool, factor: float = 1.0) -> None:
        super().__init__()
        self.linear = Map(inputs, outputs, bias)
        self.activation = activation(factor)

    def forward(self, x: Tensor, factor: Tensor | None = None) -> Tensor:
        return self.activation(self.linear(x, factor))


class Residual(nn.Module):
    """factor · (x + D(D(x))) / √2"""

    def __init__(self, width: int, bias: bool, factor: float = 1.0) -> None:
        super().__init__()
        self.share = factor / math.sqrt(2)
        self.first, self.second = Dense(width, width, bias), Dense(width, width, bias, self.share)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x)).add_(x, alpha=self.share)


def deep_stack(width: int, bias: bool, factor: float = 1.0) -> nn.Sequential:
    """factor · Res(Res(D(x)))"""
    return nn.Sequential(
        Dense(width, width, bias), Residual(width, bias), Residual(width, bias, factor)
    )


def variance(rows: Tensor) -> float:
    return float(rows.flatten(0, -2).var(0).mean()) if rows.size(0) > 1 else 0.0


class Scale(nn.Module):
    """A constant that gives x the variance of `reference` in the untrained model.

    A pass with `is_fitting` set fits each factor as it gets there, and so after all those upstream.
    """

    factor: Tensor

    def __init__(self, options: GemNetOptions) -> None:
        super().__init__()
        self.is_norm = options.scaling == "rms_norm"
        self.is_fitting = False
        self.register_buffer("factor", torch.ones((), dtype=torch.float64))

    def forward(self, x: Tensor, reference: Tensor) -> Tensor:
        x, factor = self.in_parts(x, reference)
        return x if factor is None else x * factor

    def in_parts(self, x: Tensor, reference: Tensor) -> tuple[Tensor, Tensor | None]:
        """With any factor left for the map that follows."""
        if self.is_norm:
            return x * (x.square().mean(-1, keepdim=True) + 1e-8).rsqrt(), None
        if not torch.jit.is_scripting():
            # Data without triplets, or of equivalent atoms only, has nothing to fit to.
            if (
                self.is_fitting
                and variance(x) > 1e-9 * float(x.square().mean())
                and variance(reference) > 0
            ):
                self.factor.fill_(math.sqrt(variance(reference) / variance(x)))
        return x, self.factor
