"""PACE's two layers and their readouts."""

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialFormula, RadialWeights
from torchmlip.layers.freezing import FreezeTarget
from torchmlip.layers.linear import (
    ElementLinear,
    EquivariantLinear,
    Linear,
    last_weight,
    linear_layers,
    perceptron,
)
from torchmlip.layers.product import ProductBasis, product_paths
from torchmlip.models.contract import Output, Statistics
from torchmlip.models.layer_steps import LayerParts, add_layers
from torchmlip.models.pace.options import PACEOptions
from torchmlip.models.pace.radial import (
    RadialFunctions,
    booster_width,
    pair_gate,
    spread_gate,
)
from torchmlip.models.tensor_product import READOUT_WIDTH, TensorProductNetwork
from torchmlip.ops.channels import to_weight_blocks
from torchmlip.ops.convolution import Convolution, EdgeWeights, Path
from torchmlip.ops.coupling import clebsch_gordan, even_paths, path_norms
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.library import keep_constants
from torchmlip.ops.linear import add_to_scalars
from torchmlip.plan.steps import Plan, padded


class Layer(nn.Module):
    """Density, three copies of it, their product basis, and a mix of its channels."""

    def __init__(
        self, options: PACEOptions, statistics: Statistics, source_degree: int, output_degree: int
    ) -> None:
        super().__init__()
        element_count, channels = len(statistics.elements), options.channels
        self.divide_by_count = options.norm == "count"
        divisor = 1.0 if self.divide_by_count else statistics.mean_neighbors
        degrees = even_paths(source_degree, options.l_max)
        paths = [
            Path(l1**2, l3**2, clebsch_gordan(l1, l2, l3) * (norm / divisor))
            for (l1, l2, l3), norm in zip(degrees, path_norms(degrees), strict=True)
        ]
        self.convolution = Convolution(paths, options.cutoff)
        copies = 3 if options.self_interaction == "separate" else 1
        self.self_interaction = (
            EquivariantLinear([1] * (options.l_max + 1), channels, copies, options.si_bias)
            if copies == 3
            else None
        )
        products = product_paths(options.l_max, output_degree)
        self.product = ProductBasis(products, options.l_max, element_count, channels, copies)
        self.mix = EquivariantLinear([1] * (output_degree + 1), channels)

    def forward(
        self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> Tensor:
        density = self.convolution(source, vectors, weights, graph)
        if self.divide_by_count:
            density = density / graph.offsets.diff().clamp(min=1)[:, None, None]
        species = owned_species(graph)
        if self.self_interaction is not None:
            density = self.self_interaction(density, species)
        return self.mix(self.product(density, species), species)

    def parts(self, plan: Plan, radial: RadialFormula, head: nn.Sequential) -> LayerParts:
        linear, bias = self.self_interaction, None
        if linear is not None and linear.bias is not None:  # each copy is padded on its own
            width = padded(channels := len(linear.bias) // 3)
            copies = plan.of(linear.bias).reshaped(3, channels).padded(1, 0, width)
            bias = copies.reshaped(1, 3 * width)
        to_factors, mix = linear.formula(plan) if linear else None, self.mix.formula(plan)
        maps = linear_layers(head)
        return LayerParts(self.convolution, radial, to_factors, self.product, mix, maps, bias=bias)


class FirstSkip(nn.Module):
    """The element embedding and the first layer's skip map: together, one row for each element."""

    def __init__(self, element_count: int, channels: int) -> None:
        super().__init__()
        self.embedding = Linear(element_count, channels)
        self.skip = ElementLinear(element_count, channels)

    def forward(self) -> Tensor:
        return self.skip.of_own_rows(self.embedding.matrix())


class PACE(TensorProductNetwork):
    unit_source: Tensor

    def __init__(self, options: PACEOptions, statistics: Statistics) -> None:
        element_count, channels = len(statistics.elements), options.channels
        # With booster=both, the second layer's weights depend on the atoms' features too.
        has_gate = options.booster == "both"
        radial = RadialWeights(
            RadialFunctions(options, element_count, statistics.smoothing_length),
            element_count,
            options.cutoff,
            smooth=options.pair_envelope and not has_gate,
        )
        super().__init__(options, radial)
        self.second_gate = pair_gate(2 * channels, booster_width(options)) if has_gate else None
        self.first = Layer(options, statistics, 0, options.hidden_l)
        self.first_skip = FirstSkip(element_count, channels)
        self.first_head = perceptron([channels, READOUT_WIDTH, 1])
        self.halo = Halo()
        self.second = Layer(options, statistics, options.hidden_l, 0)
        self.second_skip = ElementLinear(element_count, channels)
        self.second_head = perceptron([channels, READOUT_WIDTH, 1])
        keep_constants(self, unit_source=torch.ones(1, 1, channels, dtype=torch.float64))

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        species = owned_species(graph)
        first_weights, second_weights = self.radial(vectors, graph)
        hidden = self.first(self.unit_source, vectors, first_weights, graph)
        hidden = add_to_scalars(hidden, self.first_skip().index_select(0, species))
        scalars = hidden[:, :1]  # of [owned, (L + 1)², channels]

        sources = self.halo(hidden, graph)
        if self.second_gate is not None:
            ends = torch.cat([sources[graph.neighbors, 0], sources[graph.centers, 0]], 1)
            gate = spread_gate(self.second_gate(ends), hidden.size(2))
            second_weights = EdgeWeights(second_weights.blocks * to_weight_blocks(gate[:, None]))
        last = self.second(sources, vectors, second_weights, graph)
        last = last + self.second_skip(scalars, species)
        return Output((self.first_head(scalars) + self.second_head(last)).flatten())

    def readout_weights(self) -> list[Tensor]:
        return [last_weight(self.first_head), last_weight(self.second_head)]

    def convolutions(self) -> list[nn.Module]:
        return [self.first.convolution, self.second.convolution]

    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        radial = None if self.first.divide_by_count else self.radial.formulas(plan, target)
        if radial is None:
            return False
        first = self.first.parts(plan, radial[0], self.first_head)
        second = self.second.parts(plan, radial[1], self.second_head)
        layers = [first, second._replace(skip=self.second_skip.formula(plan))]
        add_layers(plan, layers, None, plan.by_element(self.first_skip()), target)
        return True
