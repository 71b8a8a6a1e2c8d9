"""MACE's two layers and their readouts."""

from torch import Tensor, nn

from torchmlip.models.contract import Output, Statistics
from torchmlip.models.layer_steps import add_layers
from torchmlip.models.mace.layer import DensityScales, Layer
from torchmlip.models.mace.options import MACEOptions
from torchmlip.models.mace.radial import RadialFunctions
from torchmlip.models.tensor_product import TensorProductNetwork
from torchmlip.nn.edge_weights import RadialWeights
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import Linear, last_weight, linear_layers, perceptron
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.linear import add_to_scalars
from torchmlip.plan.steps import Plan


class MACE(TensorProductNetwork):
    def __init__(self, options: MACEOptions, statistics: Statistics) -> None:
        element_count, channels = len(statistics.elements), options.channels
        functions = RadialFunctions(options, statistics.elements, statistics.smoothing_length)
        radial = RadialWeights(
            functions, element_count, options.cutoff, by_pair=functions.transform is not None
        )
        super().__init__(options, radial)
        self.density = None if functions.density is None else DensityScales(options.cutoff)
        self.embedding = Linear(element_count, channels)
        self.first = Layer(options, statistics, options.first_interaction, 0, options.hidden_l)
        self.first_head = Linear(channels, 1)
        self.halo = Halo()
        self.second = Layer(options, statistics, options.second_interaction, options.hidden_l, 0)
        self.second_head = perceptron([channels, options.readout_width, 1])

    def first_sources(self) -> Tensor:
        """[elements, channels]"""
        return self.embedding.matrix() @ self.first.up.matrices()[0, 0]

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        species = owned_species(graph)
        weights = self.radial(vectors, graph)
        first_scales: Tensor | None = None
        second_scales: Tensor | None = None
        if self.density is not None:
            scales = self.density(vectors, weights[2], graph)
            first_scales, second_scales = scales[:, 0], scales[:, 1]

        sources = self.first_sources().index_select(0, graph.species)[:, None]
        hidden = self.first(sources, vectors, weights[0], graph, first_scales)
        if self.first.skip is not None:
            rows = self.first.skip.of_own_rows(self.embedding.matrix())
            hidden = add_to_scalars(hidden, rows.index_select(0, species))
        scalars = hidden[:, :1]  # of [owned, (L + 1)², channels]

        sources = self.halo(self.second.up(hidden, species), graph)
        last = self.second(sources, vectors, weights[1], graph, second_scales)
        if self.second.skip is not None:
            last = last + self.second.skip(scalars, species)
        return Output((self.first_head(scalars) + self.second_head(last)).flatten())

    def readout_weights(self) -> list[Tensor]:
        return [self.first_head.weight, last_weight(self.second_head)]

    def convolutions(self) -> list[nn.Module]:
        return [self.first.convolution, self.second.convolution]

    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        radial = self.radial.formulas(plan, target)
        if radial is None:
            return False
        layers = [
            self.first.parts(plan, radial[0], [self.first_head]),
            self.second.parts(plan, radial[1], linear_layers(self.second_head)),
        ]
        if self.density is not None:
            scales = self.density.add_steps(plan, radial[2])
            layers = [layer._replace(scale=(scales, n)) for n, layer in enumerate(layers)]
        skip = self.first.skip
        rows = plan.by_element(skip.of_own_rows(self.embedding.matrix())) if skip else None
        add_layers(plan, layers, plan.by_element(self.first_sources()), rows, target)
        return True
