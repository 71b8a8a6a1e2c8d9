"""One layer of ICTP, and the radial functions of all."""

import math
from typing import cast

from torch import Tensor, nn

from torchmlip.layers.coupled_product import CoupledProductBasis
from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.linear import (
    ElementLinear,
    EquivariantLinear,
    PathNetwork,
    linear_layers,
    perceptron,
)
from torchmlip.layers.product import ProductBasis
from torchmlip.layers.radial import BesselBasis
from torchmlip.models.contract import Statistics
from torchmlip.models.ictp.options import ICTPOptions
from torchmlip.models.ictp.products import cartesian_paths
from torchmlip.models.layer_steps import LayerParts
from torchmlip.models.tensor_product import READOUT_WIDTH
from torchmlip.ops.convolution import Convolution, EdgeWeights, paths_kept_apart
from torchmlip.ops.coupling import even_paths, path_norms, unit_coupling
from torchmlip.ops.exchange import Halo
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.plan.formulas import Arrays
from torchmlip.plan.steps import Plan

GAIN = 1.67653  # on SiLU, as in the authors' model


def layer_ranks(options: ICTPOptions) -> list[tuple[int, int]]:
    """The highest rank of each layer's input and output."""
    between = [options.hidden_l] * (options.layers - 1)
    return list(zip([0, *between], [*between, 0], strict=True))


class RadialFunctions(nn.Module):
    """In the form that `RadialWeights` asks for."""

    def __init__(self, options: ICTPOptions, smoothing_length: float) -> None:
        super().__init__()
        self.basis = BesselBasis(options.n_radial, options.cutoff, smoothing_length)
        counts = [len(even_paths(rank, options.l_max)) for rank, _ in layer_ranks(options)]
        self.networks = nn.ModuleList(
            PathNetwork(options.n_radial, count, options.channels, gain=GAIN) for count in counts
        )

    def forward(self, lengths: Tensor, pairs: Tensor) -> list[Tensor]:
        basis = self.basis(lengths)
        return [network(basis) for network in self.networks]

    def formulas(self, arrays: Arrays, lengths: Tensor, gains: list[float]) -> list[RadialFormula]:
        basis, networks = (
            arrays.of(self.basis(lengths)[None]),
            cast("list[PathNetwork]", self.networks),
        )
        return [
            RadialFormula(x.formula(basis) * gain) for x, gain in zip(networks, gains, strict=True)
        ]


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
        # The kernel's harmonics are (−1)^l √(2l + 1) T_l: the paper's u points to the centre.
        factors = [(-1) ** l2 / math.sqrt(2 * l2 + 1) for _, l2, _ in triples]
        couplings = [
            unit_coupling(*triple) * (factor * norm / statistics.mean_neighbors)
            for triple, factor, norm in zip(triples, factors, path_norms(triples), strict=True)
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

    def parts(self, plan: Plan, radial: RadialFormula) -> LayerParts:
        to_factors, mix, up, skip = (
            x.formula(plan) for x in (self.linear, self.mix, self.up, self.skip)
        )
        head, counts = linear_layers(self.head), self.linear.apply_to.counts
        return LayerParts(
            self.convolution, radial, to_factors, self.product, mix, head, up, skip, counts
        )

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
