"""One layer of MACE."""

import torch
from torch import Tensor, nn

from torchmlip.layers.edge_weights import RadialFormula
from torchmlip.layers.linear import ElementLinear, EquivariantLinear, Linear
from torchmlip.layers.product import ProductBasis, product_paths
from torchmlip.models.contract import Statistics
from torchmlip.models.layer_steps import LayerParts, convolution_fields
from torchmlip.models.mace.nonlinear import Gate
from torchmlip.models.mace.options import MACEOptions
from torchmlip.ops.convolution import Convolution, EdgeWeights, Path, paths_kept_apart
from torchmlip.ops.coupling import clebsch_gordan, even_paths
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.library import keep_constants
from torchmlip.plan.steps import Plan


class Layer(nn.Module):
    """All of a layer but the exchange of its sources and the skip, which the network adds."""

    def __init__(self, options: MACEOptions, statistics: Statistics, index: int) -> None:
        super().__init__()
        element_count, channels, l_max = len(statistics.elements), options.channels, options.l_max
        kind, (source_degree, width) = options.interactions[index], options.sources_of(index)
        output_degree = options.hidden_l if index + 1 < options.layers else 0
        skip_degree = output_degree if index else 0
        scale = 1 / statistics.mean_neighbors if kind in ("plain", "residual") else 1.0
        self.degrees = even_paths(source_degree, l_max)
        paths, counts = paths_kept_apart([clebsch_gordan(*d) * scale for d in self.degrees])
        self.source_rows, self.skip_rows = (source_degree + 1) ** 2, (skip_degree + 1) ** 2
        self.up = EquivariantLinear([1] * (source_degree + 1), channels, outputs=width)
        self.convolution = Convolution(paths, options.cutoff)
        is_gated, is_plain = kind == "nonlinear", kind in ("plain", "density")
        self.linear = None if is_gated else EquivariantLinear(counts, width, outputs=channels)
        self.gate = Gate(counts, source_degree, width, channels) if is_gated else None
        self.by_element = ElementLinear(element_count, channels, l_max) if is_plain else None
        self.skip: ElementLinear | EquivariantLinear | None = None
        if is_gated:
            self.skip = EquivariantLinear([1] * (skip_degree + 1), channels)
        elif not is_plain:
            self.skip = ElementLinear(element_count, channels, skip_degree)
        self.is_agnostic = options.agnostic_product
        self.product = ProductBasis(
            product_paths(l_max, output_degree, options.correlation),
            l_max,
            1 if self.is_agnostic else element_count,
            channels,
        )
        self.mix = EquivariantLinear([1] * (output_degree + 1), channels)

    def parts(self, plan: Plan, radial: RadialFormula, head: list[Linear]) -> LayerParts:
        mix, up = self.mix.formula(plan), self.up.formula(plan)
        skip = self.skip.formula(plan) if self.skip else None
        parts = LayerParts(self.convolution, radial, None, self.product, mix, head, up, skip)
        if self.linear is None:
            return parts._replace(gate=self.gate and self.gate.add_steps)
        counts, to_factors = self.linear.apply_to.counts, self.linear.formula(plan)
        if self.by_element is not None:
            degrees = [degree for degree, count in enumerate(counts) for _ in range(count)]
            to_factors = to_factors @ self.by_element.formula(plan).take(1, degrees)
        return parts._replace(to_factors=to_factors, counts=counts)

    def forward(
        self,
        source: Tensor,
        vectors: Tensor,
        weights: EdgeWeights,
        graph: Graph,
        scales: Tensor | None,
    ) -> Tensor:
        species = owned_species(graph)
        x = self.convolution(source, vectors, weights, graph)
        if self.linear is not None:
            x = self.linear(x, species)
        if scales is not None:
            x = x * scales[:, None, None]
        if self.gate is not None:
            x = self.gate(x, source[: len(species)], species)
        if self.by_element is not None:
            x = self.by_element(x, species)
        return self.mix(self.product(x, 0 * species if self.is_agnostic else species), species)

    def sources(self, hidden: Tensor, species: Tensor) -> Tensor:
        return self.up(first_rows(hidden, self.source_rows), species)

    def with_skip(self, output: Tensor, hidden: Tensor, species: Tensor) -> Tensor:
        if self.skip is not None:
            output = output + self.skip(first_rows(hidden, self.skip_rows), species)
        return output


def first_rows(features: Tensor, count: int) -> Tensor:
    return features if features.size(1) == count else features[:, :count]


class DensityScales(nn.Module):
    """[owned, layers]: one over 1 + each layer's density, a learned count of neighbours."""

    ones: Tensor

    def __init__(self, cutoff: float, layers: int) -> None:
        super().__init__()
        self.convolution = Convolution([Path(0, 0, clebsch_gordan(0, 0, 0))], cutoff)
        keep_constants(self, ones=torch.ones(1, 1, layers, dtype=torch.float64))

    def forward(self, vectors: Tensor, weights: EdgeWeights, graph: Graph) -> Tensor:
        return 1 / (1 + self.convolution(self.ones, vectors, weights, graph)[:, 0])

    def add_steps(self, plan: Plan, radial: RadialFormula) -> str:
        fields = convolution_fields(plan, self.convolution, radial)
        return plan.activation(
            plan.step("convolution", "counts", **fields), "reciprocal", shift=1.0
        )
