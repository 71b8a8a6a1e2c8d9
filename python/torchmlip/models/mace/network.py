"""MACE's layers and their readouts."""

import math
from typing import cast

from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialWeights
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.linear import Linear, linear_layers, perceptron
from torchmlip.models.contract import Output, Statistics
from torchmlip.models.layer_steps import add_layers
from torchmlip.models.mace.layer import DensityScales, Layer
from torchmlip.models.mace.nonlinear import NARROWEST_FEATURE
from torchmlip.models.mace.options import MACEOptions
from torchmlip.models.mace.radial import RadialFunctions
from torchmlip.models.tensor_product import TensorProductNetwork
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.linear import add_to_scalars
from torchmlip.plan.steps import Plan


class MACE(TensorProductNetwork):
    """Stored weights call the last of several layers `second`, whatever lies in the `middle`."""

    def __init__(self, options: MACEOptions, statistics: Statistics) -> None:
        element_count, channels, count = len(statistics.elements), options.channels, options.layers
        functions = RadialFunctions(options, statistics.elements, statistics.smoothing_length)
        radial = RadialWeights(
            functions,
            element_count,
            options.cutoff,
            by_pair=functions.transform is not None or "nonlinear" in options.interactions,
            detail=NARROWEST_FEATURE if "nonlinear" in options.interactions else math.inf,
            zeros=0 if options.jumps_at_cutoff else 3,
        )
        super().__init__(options, radial)
        self.density = DensityScales(options.cutoff, count) if functions.has_densities else None
        self.embedding = Linear(element_count, channels)
        self.first = Layer(options, statistics, 0)
        self.first_head = Linear(channels, 1)
        self.halo = Halo()
        self.middle = nn.ModuleList(Layer(options, statistics, n) for n in range(1, count - 1))
        self.middle_heads = nn.ModuleList(Linear(channels, 1) for _ in self.middle)
        self.second = Layer(options, statistics, count - 1) if count > 1 else None
        self.second_head = perceptron([channels, options.readout_width, 1]) if count > 1 else None

    def layers(self) -> list[Layer]:
        return [self.first, *cast(list[Layer], self.middle), *filter(None, [self.second])]

    def first_sources(self) -> Tensor:
        """[elements, channels]"""
        return self.embedding.matrix() @ self.first.up.matrices()[0, 0]

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        species = owned_species(graph)
        weights = self.radial(vectors, graph)
        scales: list[Tensor | None] = [None for _ in weights]
        if self.density is not None:
            for index, column in enumerate(self.density(vectors, weights[-1], graph).unbind(1)):
                scales[index] = column

        sources = self.first_sources().index_select(0, graph.species)[:, None]
        hidden = self.first(sources, vectors, weights[0], graph, scales[0])
        if self.first.skip is not None:
            rows = self.first.skip.of_own_rows(self.embedding.matrix())
            hidden = add_to_scalars(hidden, rows.index_select(0, species))
        energies = self.first_head(hidden[:, :1])  # of [owned, (L + 1)², channels]

        index = 1
        for layer, head in zip(self.middle, self.middle_heads):  # noqa: B905 (TorchScript)
            sources = self.halo(layer.sources(hidden, species), graph)  # type: ignore[operator]
            output = layer(sources, vectors, weights[index], graph, scales[index])
            hidden = layer.with_skip(output, hidden, species)  # type: ignore[operator]
            energies = energies + head(hidden[:, :1])
            index += 1
        if self.second is not None and self.second_head is not None:
            sources = self.halo(self.second.sources(hidden, species), graph)
            output = self.second(sources, vectors, weights[index], graph, scales[index])
            energies = energies + self.second_head(self.second.with_skip(output, hidden, species))
        return Output(energies.flatten())

    def heads(self) -> list[list[Linear]]:
        """By layer: one map, or two around a SiLU."""
        linear = [[head] for head in (self.first_head, *cast(list[Linear], self.middle_heads))]
        return linear if self.second_head is None else [*linear, linear_layers(self.second_head)]

    def readout_weights(self) -> list[Tensor]:
        return [head[-1].weight for head in self.heads()]

    def convolutions(self) -> list[nn.Module]:
        return [layer.convolution for layer in self.layers()]

    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        radial = self.radial.formulas(plan, target)
        if radial is None:
            return False
        listed = zip(self.layers(), radial, self.heads(), strict=False)
        layers = [layer.parts(plan, tables, head) for layer, tables, head in listed]
        if self.density is not None:
            scales = self.density.add_steps(plan, radial[-1])
            layers = [layer._replace(scale=(scales, n)) for n, layer in enumerate(layers)]
        skip = self.first.skip
        rows = plan.by_element(skip.of_own_rows(self.embedding.matrix())) if skip else None
        add_layers(plan, layers, plan.by_element(self.first_sources()), rows, target)
        return True
