"""The frozen form of the architectures that fit `TwoLayers`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.models.contract import Network, Output
from torchmlip.nn.coupled_product import CoupledProductBasis
from torchmlip.nn.edge_weights import Splines
from torchmlip.nn.first_layer import FirstLayer, cheapest
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.product import ProductBasis
from torchmlip.ops.convolution import Convolution, Tables
from torchmlip.ops.graph import Graph
from torchmlip.ops.two_layers import FrozenLayer, FrozenMap, TwoLayers


def frozen_layer(
    convolution: Convolution,
    splines: Splines,
    matrices: Tensor | None,
    bias: Tensor | None,
    product: ProductBasis | CoupledProductBasis,
    counts: Sequence[int] | None = None,
) -> FrozenLayer:
    """`counts` are those of the map's inputs: by default one of each degree."""
    to_factors = None
    if matrices is not None:
        to_factors = FrozenMap(counts or [1] * matrices.size(1), matrices, bias)
    to_outputs = None
    if isinstance(product, CoupledProductBasis):
        to_outputs = FrozenMap(product.apply_to.counts, product.matrices())
    tables, coefficients = Tables(splines.edge_weights()), product.coefficients()
    return FrozenLayer(
        convolution, tables, to_factors, product.polynomial, coefficients, to_outputs
    )


def frozen_readouts(
    mixes: tuple[Tensor, Tensor], rows: Tensor, from_first: Tensor, from_second: Tensor
) -> tuple[FrozenMap, FrozenMap]:
    """Each layer's mix, merged with the matrices from its scalars to the hidden units.

    `rows` [elements, channels] are added to the first layer's scalars after its mix.
    """
    bias = (rows[:, None] @ from_first[:, 0])[:, 0]
    return FrozenMap([1], mixes[0][:, :1] @ from_first, bias), FrozenMap(
        [1], mixes[1] @ from_second
    )


class ResidualLayer(NamedTuple):
    """A layer of MACE or ICTP: convolution, `to_factors`, product, `mix`, and a head on scalars."""

    convolution: Convolution
    splines: Splines
    to_factors: Tensor  # [elements or 1, Σ counts, channels, product channels]
    counts: Sequence[int]
    product: ProductBasis | CoupledProductBasis
    mix: Tensor
    head: list[Tensor]  # one matrix in the first layer; two around a SiLU in the second


def fuse_residual_layers(
    first: ResidualLayer,
    second: ResidualLayer,
    sources: Tensor,
    rows: Tensor,
    up: Tensor,
    skip: Tensor | None,
    target: FreezeTarget,
) -> TwoLayers:
    """Every run of linear maps becomes one map, or part of a table.

    Args:
        sources: The first layer's, by element.
        rows: What is added to the first layer's scalars, by element.
        up: From the first layer's output to the second's source.
        skip: From the first layer's scalars to the second's, by element.
    """
    form = cheapest(FirstLayer(first.splines, sources, first.to_factors), target)
    layers = (
        frozen_layer(first.convolution, form.splines, form.matrices, None, first.product),
        frozen_layer(
            second.convolution,
            second.splines,
            second.to_factors,
            None,
            second.product,
            second.counts,
        ),
    )
    to_source = FrozenMap([1] * up.size(1), first.mix @ up, rows @ up[0, 0])
    # The hidden units are the second head's, then one for the linear first head.
    inner, outer = second.head
    skipped = 0 * inner[None, None] if skip is None else skip @ inner
    from_scalars = torch.cat([skipped, first.head[0].expand(len(skipped), 1, -1, 1)], -1)
    from_last = nn.functional.pad(inner, [0, 1])
    readouts = frozen_readouts((first.mix, second.mix), rows, from_scalars, from_last)
    output_weights = torch.block_diag(outer.T, outer.new_ones(1, 1))
    return TwoLayers(layers, to_source, readouts, output_weights, form.sources)


class FusedNetwork(Network):
    """`scales(vectors, graph)` gives a factor for each owned atom and layer."""

    def __init__(self, layers: TwoLayers, scales: nn.Module | None = None) -> None:
        super().__init__(layers.halo_width)
        self.layers = layers
        self.scales = scales

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        scales: Tensor | None = None
        if self.scales is not None:
            scales = self.scales(vectors, graph)
        energies, gradients = self.layers(vectors, graph, scales)
        return Output(energies, None, gradients)
