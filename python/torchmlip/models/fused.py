"""The frozen form of the architectures that fit `TwoLayers`."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchmlip.models.contract import Network, Output
from torchmlip.nn.edge_weights import Splines
from torchmlip.nn.product import ProductBasis
from torchmlip.ops.convolution import Convolution, Tables
from torchmlip.ops.graph import Graph
from torchmlip.ops.two_layers import FrozenLayer, FrozenMap, TwoLayers


def frozen_layer(
    convolution: Convolution,
    splines: Splines,
    matrices: Tensor | None,
    bias: Tensor | None,
    product: ProductBasis,
    counts: Sequence[int] | None = None,
) -> FrozenLayer:
    """`counts` are those of the map's inputs: by default one of each degree."""
    to_factors = None
    if matrices is not None:
        to_factors = FrozenMap(counts or [1] * matrices.size(1), matrices, bias)
    tables = Tables(splines.edge_weights())
    return FrozenLayer(convolution, tables, to_factors, product.polynomial, product.coefficients())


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
