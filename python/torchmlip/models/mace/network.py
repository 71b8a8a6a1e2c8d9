"""MACE's two layers and their readouts."""

from torch import Tensor, nn

from torchmlip.models.contract import Output, Statistics
from torchmlip.models.fused import FusedNetwork, fuse_residual_layers
from torchmlip.models.mace.fusing import FrozenScales, parts_of
from torchmlip.models.mace.layer import DensityScales, Layer
from torchmlip.models.mace.options import MACEOptions
from torchmlip.models.mace.radial import RadialFunctions
from torchmlip.models.tensor_product import TensorProductNetwork
from torchmlip.nn.edge_weights import RadialWeights
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import Linear, last_weight, matrices_of, perceptron
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.linear import add_to_scalars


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

    def fused(self, target: FreezeTarget) -> nn.Module | None:
        splines = self.radial.splines(target)
        if splines is None:
            return None
        first, second, embedded = self.first, self.second, self.embedding.matrix()
        fused = fuse_residual_layers(
            parts_of(first, splines[0], [self.first_head.matrix()]),
            parts_of(second, splines[1], matrices_of(self.second_head)),
            self.first_sources(),
            0 * embedded if first.skip is None else first.skip.of_own_rows(embedded),
            second.up.matrices(),
            None if second.skip is None else second.skip.matrices(),
            target,
        )
        scales = None if self.density is None else FrozenScales(self.density, splines[2])
        return FusedNetwork(fused, scales)
