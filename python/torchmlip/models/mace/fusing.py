"""MACE as one fused operator."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchmlip.models.fused import FusedNetwork, ResidualLayer, fuse_residual_layers
from torchmlip.models.mace.layer import DensityScales, Layer
from torchmlip.nn.edge_weights import Splines
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import matrices_of
from torchmlip.ops.convolution import Tables
from torchmlip.ops.graph import Graph

if TYPE_CHECKING:
    from torchmlip.models.mace.network import MACE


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


def fuse(network: "MACE", target: FreezeTarget) -> FusedNetwork | None:
    """None if there are no tables."""
    splines = network.radial.splines(target)
    if splines is None:
        return None
    first, second, embedded = network.first, network.second, network.embedding.matrix()
    fused = fuse_residual_layers(
        parts_of(first, splines[0], [network.first_head.matrix()]),
        parts_of(second, splines[1], matrices_of(network.second_head)),
        network.first_sources(),
        0 * embedded if first.skip is None else first.skip.of_own_rows(embedded),
        second.up.matrices(),
        None if second.skip is None else second.skip.matrices(),
        target,
    )
    scales = None if network.density is None else FrozenScales(network.density, splines[2])
    return FusedNetwork(fused, scales)
