"""ICTP's stack of layers."""

from typing import cast

from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialWeights
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.linear import Linear, last_weight
from torchmlip.models.contract import Output, Statistics
from torchmlip.models.ictp.layer import Layer, RadialFunctions
from torchmlip.models.ictp.options import ICTPOptions
from torchmlip.models.layer_steps import add_layers
from torchmlip.models.tensor_product import TensorProductNetwork
from torchmlip.ops.graph import Graph
from torchmlip.plan.steps import Plan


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

    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        radial = self.radial.formulas(plan, target)
        if radial is None:
            return False
        layers = cast(list[Layer], list(self.layers))
        parts = [layer.parts(plan, tables) for layer, tables in zip(layers, radial, strict=True)]
        sources, rows = map(plan.by_element, layers[0].of_elements(self.embedding.matrix()))
        add_layers(plan, parts, sources, rows, target)
        return True

    def decayed_weights(self) -> list[Tensor]:
        """The maps after the convolution and after the product basis, and that basis's weights."""
        parts = [
            layer.get_submodule(name)
            for layer in self.layers
            for name in ("linear", "product", "mix")
        ]
        return [weight for part in parts for weight in part.parameters()]
