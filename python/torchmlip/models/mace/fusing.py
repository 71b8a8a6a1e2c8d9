"""MACE as one fused operator: every run of linear maps becomes one map, or part of a table."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchmlip.models.fused import FusedNetwork, frozen_layer, frozen_readouts
from torchmlip.models.mace.layer import DensityScales, Layer
from torchmlip.nn.edge_weights import Splines
from torchmlip.nn.first_layer import FirstLayer, cheapest
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import matrices_of
from torchmlip.ops.convolution import Tables
from torchmlip.ops.graph import Graph
from torchmlip.ops.two_layers import FrozenMap, TwoLayers

if TYPE_CHECKING:
    from torchmlip.models.mace.network import MACE


class FrozenScales(nn.Module):
    def __init__(self, scales: DensityScales, splines: Splines) -> None:
        super().__init__()
        self.scales, self.tables = scales, Tables(splines.edge_weights())

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        return self.scales(vectors, self.tables(), graph)


def to_factors(layer: Layer) -> Tensor:
    """[elements or 1, paths, channels, channels], from the convolution to the polynomial."""
    if layer.by_element is None:
        return layer.linear.matrices()
    counts = torch.tensor(layer.linear.apply_to.counts)
    return layer.linear.matrices() @ layer.by_element.matrices().repeat_interleave(counts, 1)


def readouts(network: "MACE", rows: Tensor) -> tuple[tuple[FrozenMap, FrozenMap], Tensor]:
    """The hidden units are the second head's, then one for the linear first head."""
    inner, outer = matrices_of(network.second_head)
    skip = network.second.skip
    skipped = 0 * inner[None, None] if skip is None else skip.matrices() @ inner
    linear = network.first_head.matrix().expand(len(skipped), 1, -1, 1)
    from_scalars = torch.cat([skipped, linear], -1)
    mixes = (network.first.mix.matrices(), network.second.mix.matrices())
    maps = frozen_readouts(mixes, rows, from_scalars, nn.functional.pad(inner, [0, 1]))
    return maps, torch.block_diag(outer.T, outer.new_ones(1, 1))


def fuse(network: "MACE", target: FreezeTarget) -> FusedNetwork | None:
    """None if there are no tables."""
    splines = network.radial.splines(target)
    if splines is None:
        return None
    first, second, embedded = network.first, network.second, network.embedding.matrix()
    rows = 0 * embedded if first.skip is None else first.skip.of_own_rows(embedded)
    up = second.up.matrices()
    to_source = FrozenMap(second.up.apply_to.counts, first.mix.matrices() @ up, rows @ up[0, 0])
    scales = None if network.density is None else FrozenScales(network.density, splines[2])
    form = cheapest(FirstLayer(splines[0], network.first_sources(), to_factors(first)), target)
    counts = second.linear.apply_to.counts
    layers = (
        frozen_layer(first.convolution, form.splines, form.matrices, None, first.product),
        frozen_layer(
            second.convolution, splines[1], to_factors(second), None, second.product, counts
        ),
    )
    fused = TwoLayers(layers, to_source, *readouts(network, rows), form.sources)
    return FusedNetwork(fused, scales)
