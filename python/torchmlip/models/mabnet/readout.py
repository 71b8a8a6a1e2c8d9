"""From MABNet's last scalars and tensors to each atom's energy, [owned, 1]."""

from typing import cast

import torch
from torch import Tensor, nn

from torchmlip.models.mabnet.attention import affine
from torchmlip.models.mabnet.options import MABNetOptions
from torchmlip.ops.activation import Activation


class GatedBlock(nn.Module):
    """Without `to_tensors`, it returns the tensors as they came."""

    def __init__(self, inputs: int, outputs: int, norm_eps: float, maps_tensors: bool) -> None:
        super().__init__()
        self.norm_eps = max(norm_eps, 1e-20)  # a bare root has no slope at zero
        self.to_norms = affine(inputs, inputs, False)
        self.to_tensors = affine(inputs, outputs, False) if maps_tensors else None
        self.on_scalars = nn.Sequential(
            affine(2 * inputs, inputs), Activation(), affine(inputs, 2 * outputs)
        )

    def forward(self, scalars: Tensor, tensors: Tensor) -> tuple[Tensor, Tensor]:
        norms = (self.to_norms(tensors).square().sum(1) + self.norm_eps).sqrt()
        both = self.on_scalars(torch.cat([scalars, norms], 1))
        scalars, gates = both.split(both.size(1) // 2, 1)
        if self.to_tensors is not None:
            tensors = gates[:, None] * self.to_tensors(tensors)
        return scalars, tensors


class GatedReadout(nn.Module):
    __jit_unused_properties__ = ("last",)

    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        self.first = GatedBlock(options.channels, options.channels // 2, options.norm_eps, True)
        self.activation = Activation()
        self.second = GatedBlock(options.channels // 2, 1, options.norm_eps, options.idle_weights)

    @property
    def last(self) -> nn.Linear:
        return cast(nn.Linear, self.second.on_scalars[2])

    def forward(self, scalars: Tensor, tensors: Tensor) -> Tensor:
        scalars, tensors = self.first(scalars, tensors)
        return self.second(self.activation(scalars), tensors)[0]


class ScalarReadout(nn.Module):
    __jit_unused_properties__ = ("last",)

    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        half = options.channels // 2
        self.layers = nn.Sequential(affine(options.channels, half), Activation(), affine(half, 1))

    @property
    def last(self) -> nn.Linear:
        return cast(nn.Linear, self.layers[2])

    def forward(self, scalars: Tensor, tensors: Tensor) -> Tensor:
        return self.layers(scalars)
