"""ICTP's stack of layers, and its form as one fused operator."""

from typing import cast

from torch import Tensor, nn

from torchmlip.models.contract import Output, Statistics
from torchmlip.models.fused import FusedNetwork, ResidualLayer, fuse_residual_layers
from torchmlip.models.ictp.layer import Layer, RadialFunctions
from torchmlip.models.ictp.options import ICTPOptions
from torchmlip.models.tensor_product import TensorProductNetwork
from torchmlip.nn.edge_weights import RadialWeights
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import Linear, last_weight, matrices_of
from torchmlip.ops.graph import Graph


class ICTP(TensorProductNetwork):
    def __init__(self, options: ICTPOptions, statistics: Statistics) -> None:
        element_count = len(statistics.elements)
        functions = RadialFunctions(options, statistics.smoothing_length)
        radial = RadialWeights(functions, element_count, options.cutoff, by_pair=False)
        super().__init__(options, radial)
        self.embedding = Linear(element_count, options.channels)
        self.layers = nn.ModuleList(Layer(options, statistics, n) for n in range(options.layers))

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        weights = self.radial(vectors, graph)
        hidden = self.embedding.matrix()
        energies = hidden.new_zeros(1)
        for index, layer in enumerate(self.layers):
            hidden, share = layer(hidden, vectors, weights[index], graph)
            energies = energies + share
        return Output(energies.flatten())

    def readout_weights(self) -> list[Tensor]:
        return [last_weight(layer.get_submodule("head")) for layer in self.layers]

    def convolutions(self) -> list[nn.Module]:
        return [cast(Layer, layer).convolution for layer in self.layers]

    def fused(self, target: FreezeTarget) -> nn.Module | None:
        splines = self.radial.splines(target) if len(self.layers) == 2 else None
        if splines is None:
            return None
        layers = cast(list[Layer], list(self.layers))
        first, second = (
            ResidualLayer(
                layer.convolution,
                tables,
                layer.linear.matrices(),
                layer.linear.apply_to.counts,
                layer.product,
                layer.mix.matrices(),
                matrices_of(layer.head),
            )
            for layer, tables in zip(layers, splines, strict=True)
        )
        sources, rows = layers[0].of_elements(self.embedding.matrix())
        up, skip = layers[1].up.matrices(), layers[1].skip.matrices()
        return FusedNetwork(fuse_residual_layers(first, second, sources, rows, up, skip, target))
