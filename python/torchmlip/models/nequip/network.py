"""NequIP's stack of layers."""

from typing import cast

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialWeights
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.linear import Linear, normal_parameter
from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.nequip.irreps import layer_shapes
from torchmlip.models.nequip.layer import Layer
from torchmlip.models.nequip.options import NequIPOptions
from torchmlip.models.nequip.planning import add_layers
from torchmlip.models.nequip.radial import RadialFunctions
from torchmlip.ops.convolution import Convolution
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.plan.steps import Plan, Term


class NequIP(Network):
    element_scales: Tensor  # of the atoms' energies; ones unless a model is imported

    def __init__(self, options: NequIPOptions, statistics: Statistics) -> None:
        shapes, element_count = layer_shapes(options), len(statistics.elements)
        super().__init__(max(x.components * x.channels for shape in shapes for x in shape.outputs))
        self.options = options
        self.radial = RadialWeights(
            RadialFunctions(options, shapes, statistics.smoothing_length),
            element_count,
            options.cutoff,
            by_pair=False,
            joint=options.switch_start,
            zeros=2 if options.switch_start else 3,
        )
        self.embedding = normal_parameter(element_count, options.channels[0])
        self.layers = nn.ModuleList(Layer(x, options, statistics.mean_neighbors) for x in shapes)
        self.head = Linear(options.channels[0], 1)
        self.register_buffer("element_scales", torch.ones(element_count, dtype=torch.float64))

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        weights, species = self.radial(vectors, graph), owned_species(graph)
        features = [self.embedding.index_select(0, species)[:, None]]
        for layer in self.layers:
            own, weights = weights[: len(features)], weights[len(features) :]
            features = layer(features, vectors, own, graph)
        return Output(self.head(features[0]).flatten() * self.element_scales[species])

    def calibrate_(self, vectors: Tensor, graph: Graph) -> None:
        if (size := self.options.density_scale) is not None:
            convolutions = [x for x in self.modules() if isinstance(x, Convolution)]
            self.radial.calibrate_(convolutions, lambda: self(vectors, graph), size)

    def descriptor_modules(self) -> list[nn.Module]:
        return list(self.layers)

    def readout_weights(self) -> list[Tensor]:
        return [self.head.weight]

    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        radial = self.radial.formulas(plan, target)
        if radial is None:
            return False
        layers = list(zip(cast(list[Layer], self.layers), layer_shapes(self.options), strict=True))
        scalars = add_layers(plan, layers, radial, plan.by_element(self.embedding), target)
        head = self.head.formula(plan).reshaped(1, 1, *self.head.weight.shape)
        if (self.element_scales != 1).any():
            head = head.contract("elcd,e->elcd", plan.by_element(self.element_scales))
        one = torch.ones(1, dtype=torch.float64)
        plan.readout(plan.linear("energies", [Term(scalars, head)]), 0 * one, one)
        return True
