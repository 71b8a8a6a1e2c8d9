"""PACE's two layers and their readouts."""

import torch
from torch import Tensor, nn

from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.pace.options import ACTIVATION_GAIN, PACEOptions
from torchmlip.models.pace.radial import (
    RadialFunctions,
    booster_width,
    pair_gate,
    path_norms,
    spread_gate,
)
from torchmlip.nn.edge_weights import RadialWeights
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import (
    ElementLinear,
    EquivariantLinear,
    Linear,
    add_to_scalars,
    perceptron,
)
from torchmlip.nn.product import ProductBasis
from torchmlip.ops.channels import to_blocks
from torchmlip.ops.convolution import Convolution, EdgeWeights, Path
from torchmlip.ops.coupling import clebsch_gordan, even_paths
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.library import keep_constants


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
            EquivariantLinear(options.l_max, channels, copies, options.si_bias)
            if copies == 3
            else nn.Identity()
        )
        self.product = ProductBasis(options.l_max, output_degree, element_count, channels, copies)
        self.mix = EquivariantLinear(output_degree, channels)

    def forward(
        self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> Tensor:
        density = self.convolution(source, vectors, weights, graph)
        if self.divide_by_count:
            density = density / graph.offsets.diff().clamp(min=1)[:, None, None]
        return self.mix(self.product(self.self_interaction(density), owned_species(graph)))


class FirstSkip(nn.Module):
    """The element embedding and the first layer's skip map: together, one row for each element."""

    def __init__(self, element_count: int, channels: int) -> None:
        super().__init__()
        self.embedding = Linear(element_count, channels)
        self.skip = ElementLinear(element_count, channels)

    def forward(self, species: Tensor) -> Tensor:
        rows = self.embedding.matrix()[:, None] @ self.skip.weight
        return (rows[:, 0] * self.skip.scale).index_select(0, species)


class PACE(Network):
    unit_source: Tensor

    def __init__(self, options: PACEOptions, statistics: Statistics) -> None:
        element_count, channels = len(statistics.elements), options.channels
        super().__init__(halo_width=(options.hidden_l + 1) ** 2 * channels)
        # With booster=both, the second layer's weights depend on the atoms' features too.
        has_gate = options.booster == "both"
        self.radial = RadialWeights(
            RadialFunctions(options, element_count),
            element_count,
            options.cutoff,
            smooth=options.pair_envelope and not has_gate,
        )
        self.second_gate = pair_gate(2 * channels, booster_width(options)) if has_gate else None
        self.first = Layer(options, statistics, 0, options.hidden_l)
        self.first_skip = FirstSkip(element_count, channels)
        self.first_head = perceptron([channels, 16, 1], ACTIVATION_GAIN)
        self.halo = Halo()
        self.second = Layer(options, statistics, options.hidden_l, 0)
        self.second_skip = ElementLinear(element_count, channels)
        self.second_head = perceptron([channels, 16, 1], ACTIVATION_GAIN)
        keep_constants(self, unit_source=torch.ones(1, 1, channels, dtype=torch.float64))

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        species = owned_species(graph)
        first_weights, second_weights = self.radial(vectors, graph)
        hidden = self.first(self.unit_source, vectors, first_weights, graph)
        hidden = add_to_scalars(hidden, self.first_skip(species))  # [owned, (L + 1)², channels]
        scalars = hidden[:, 0]

        sources = self.halo(hidden, graph)
        if self.second_gate is not None:
            ends = torch.cat([sources[graph.neighbors, 0], sources[graph.centers, 0]], 1)
            gate = spread_gate(self.second_gate(ends), hidden.size(2))
            second_weights = EdgeWeights(second_weights.blocks * to_blocks(gate[None]))
        last = self.second(sources, vectors, second_weights, graph)[:, 0]
        last = last + self.second_skip(scalars, species)
        return Output((self.first_head(scalars) + self.second_head(last))[:, 0], None)

    def frozen(self, target: FreezeTarget) -> nn.Module:
        # The second head is the only reader of the last mix and skip, so its first map joins them.
        head = self.second_head[0]
        assert isinstance(head, Linear)
        for layer in (self.second.mix, self.second_skip):
            layer.weight = nn.Parameter(layer.weight @ head.matrix(), requires_grad=False)
        self.second_head[0] = nn.Identity()
        return super().frozen(target)
