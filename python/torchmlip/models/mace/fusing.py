"""MACE's parts in the form that the fused operator takes."""

import torch
from torch import Tensor, nn

from torchmlip.models.fused import ResidualLayer
from torchmlip.models.mace.layer import DensityScales, Layer
from torchmlip.nn.edge_weights import Splines
from torchmlip.ops.convolution import Tables
from torchmlip.ops.graph import Graph


class FrozenScales(nn.Module):
    def __init__(self, scales: DensityScales, splines: Splines) -> None:
        super().__init__()
        self.scales, self.tables = scales, Tables(splines.edge_weights())

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        return self.scales(vectors, self.tables(), graph)


def parts_of(layer: Layer, splines: Splines, head: list[Tensor]) -> ResidualLayer:
    counts, to_factors = layer.linear.apply_to.counts, layer.linear.matrices()
    if layer.by_element is not None:
        by_path = layer.by_element.matrices().repeat_interleave(torch.tensor(counts), 1)
        to_factors = to_factors @ by_path
    mix = layer.mix.matrices()
    return ResidualLayer(layer.convolution, splines, to_factors, counts, layer.product, mix, head)
