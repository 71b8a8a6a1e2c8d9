"""ICTP's layers and readouts."""

import math
from typing import cast

from torch import Tensor, nn

from torchmlip.models.contract import Network, Output, Statistics
from torchmlip.models.ictp.fusing import fuse
from torchmlip.models.ictp.options import ICTPOptions
from torchmlip.models.ictp.products import cartesian_paths
from torchmlip.nn.coupled_product import CoupledProductBasis
from torchmlip.nn.edge_weights import RadialWeights
from torchmlip.nn.freezing import FreezeTarget
from torchmlip.nn.linear import ElementLinear, EquivariantLinear, Linear, PathNetwork, perceptron
from torchmlip.nn.product import ProductBasis
from torchmlip.nn.radial import BesselBasis
from torchmlip.ops.convolution import Convolution, EdgeWeights, paths_kept_apart
from torchmlip.ops.coupling import even_paths, unit_coupling
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species

GAIN = 1.67653  # on SiLU, as in the authors' model
READOUT_WIDTH = 16


def layer_ranks(options: ICTPOptions) -> list[tuple[int, int]]:
    """The highest rank of each layer's input and output."""
    between = [options.hidden_l] * (options.layers - 1)
    return list(zip([0, *between], [*between, 0], strict=True))


class RadialFunctions(nn.Module):
    """In the form that `RadialWeights` asks for."""

    def __init__(self, options: ICTPOptions) -> None:
        super().__init__()
        self.basis = BesselBasis(options.n_radial, options.cutoff)
        counts = [len(even_paths(rank, options.l_max)) for rank, _ in layer_ranks(options)]
        self.networks = nn.ModuleList(
            PathNetwork(options.n_radial, count, options.channels, gain=GAIN) for count in counts
        )

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        basis = self.basis(lengths)
        return [network(basis) for network in self.networks]


class Layer(nn.Module):
    """The first takes a row for each element, so it needs no exchange."""

    def __init__(self, options: ICTPOptions, statistics: Statistics, index: int) -> None:
        super().__init__()
        input_rank, output_rank = layer_ranks(options)[index]
        element_count, channels = len(statistics.elements), options.channels
        product_channels = options.product_channels or channels
        self.is_first = index == 0
        self.up = EquivariantLinear([1] * (input_rank + 1), channels)
        self.halo = Halo()

        triples = even_paths(input_rank, options.l_max)
        ends = [l3 for _, _, l3 in triples]
        # The kernel's harmonics are (−1)^l √(2l + 1) T_l: the paper's u points to the centre.
        factors = [(-1) ** l2 / math.sqrt((2 * l2 + 1) * ends.count(l3)) for _, l2, l3 in triples]
        couplings = [
            unit_coupling(*triple) * (factor / statistics.mean_neighbors)
            for triple, factor in zip(triples, factors, strict=True)
        ]
        paths, counts = paths_kept_apart(couplings)
        self.convolution = Convolution(paths, options.cutoff)
        self.linear = EquivariantLinear(counts, channels, outputs=product_channels)

        basis = cartesian_paths(options.l_max, output_rank, options.correlation, options.symmetric)
        kind = CoupledProductBasis if options.coupled else ProductBasis
        self.product = kind(basis, options.l_max, element_count, product_channels)
        self.mix = EquivariantLinear([1] * (output_rank + 1), product_channels, outputs=channels)
        self.skip = ElementLinear(element_count, channels, min(input_rank, output_rank))
        self.skipped_components = (min(input_rank, output_rank) + 1) ** 2
        is_last = index == options.layers - 1
        self.head = perceptron([channels, READOUT_WIDTH, 1] if is_last else [channels, 1], GAIN)

    def of_elements(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The first layer's sources and skip terms, from the embedding [elements, channels]."""
        return rows @ self.up.matrices()[0, 0], self.skip.of_own_rows(rows)

    def forward(
        self, hidden: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> tuple[Tensor, Tensor]:
        """The features [owned, components, channels] and this layer's share of the energies."""
        species = owned_species(graph)
        if self.is_first:
            sources, skipped = self.of_elements(hidden)
            sources = sources.index_select(0, graph.species)[:, None]
            skipped = skipped.index_select(0, species)[:, None]
        else:
            sources = self.halo(self.up(hidden, species), graph)
            skipped = self.skip(hidden[:, : self.skipped_components], species)
        factors = self.linear(self.convolution(sources, vectors, weights, graph), species)
        hidden = self.mix(self.product(factors, species), species)
        if skipped.size(1) < hidden.size(1):
            skipped = nn.functional.pad(skipped, [0, 0, 0, hidden.size(1) - skipped.size(1)])
        hidden = hidden + skipped
        return hidden, self.head(hidden[:, 0])


class ICTP(Network):
    def __init__(self, options: ICTPOptions, statistics: Statistics) -> None:
        super().__init__(halo_width=(options.hidden_l + 1) ** 2 * options.channels)
        self.density_scale = options.density_scale
        element_count = len(statistics.elements)
        self.radial = RadialWeights(
            RadialFunctions(options), element_count, options.cutoff, by_pair=False
        )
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

    def calibrate_(self, vectors: Tensor, graph: Graph) -> None:
        convolutions = [cast(Layer, layer).convolution for layer in self.layers]
        self.radial.calibrate_(convolutions, lambda: self(vectors, graph), self.density_scale)

    def frozen(self, target: FreezeTarget) -> nn.Module:
        return fuse(self, target) or super().frozen(target)
