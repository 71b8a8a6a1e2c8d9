"""One layer of MACE."""

import torch
from torch import Tensor, nn

from torchmlip.models.contract import Statistics
from torchmlip.models.layer_steps import LayerParts, convolution_fields
from torchmlip.models.mace.options import Interaction, MACEOptions
from torchmlip.nn.edge_weights import RadialFormula
from torchmlip.nn.linear import ElementLinear, EquivariantLinear, Linear
from torchmlip.nn.product import ProductBasis, product_paths
from torchmlip.ops.convolution import Convolution, EdgeWeights, Path, paths_kept_apart
from torchmlip.ops.coupling import clebsch_gordan, even_paths
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.library import keep_constants
from torchmlip.plan.steps import Plan


class Layer(nn.Module):
    """All of a layer but the residual skip, which the network adds."""

    def __init__(
        self,
        options: MACEOptions,
        statistics: Statistics,
        kind: Interaction,
        source_degree: int,
        output_degree: int,
    ) -> None:
        super().__init__()
        element_count, channels, l_max = len(statistics.elements), options.channels, options.l_max
        scale = 1.0 if kind.startswith("density") else 1 / statistics.mean_neighbors
        self.degrees = even_paths(source_degree, l_max)
        paths, counts = paths_kept_apart([clebsch_gordan(*d) * scale for d in self.degrees])
        self.up = EquivariantLinear([1] * (source_degree + 1), channels)
        self.convolution = Convolution(paths, options.cutoff)
        self.linear = EquivariantLinear(counts, channels)
        is_residual = kind.endswith("residual")
        self.by_element = None if is_residual else ElementLinear(element_count, channels, l_max)
        self.skip = ElementLinear(element_count, channels) if is_residual else None
        self.product = ProductBasis(
            product_paths(l_max, output_degree, options.correlation), l_max, element_count, channels
        )
        self.mix = EquivariantLinear([1] * (output_degree + 1), channels)

    def parts(self, plan: Plan, radial: RadialFormula, head: list[Linear]) -> LayerParts:
        counts, to_factors = self.linear.apply_to.counts, self.linear.formula(plan)
        if self.by_element is not None:
            degrees = [degree for degree, count in enumerate(counts) for _ in range(count)]
            to_factors = to_factors @ self.by_element.formula(plan).take(1, degrees)
        mix, up = self.mix.formula(plan), self.up.formula(plan)
        skip = self.skip.formula(plan) if self.skip else None
        return LayerParts(
            self.convolution, radial, to_factors, self.product, mix, head, up, skip, counts
        )

    def forward(
        self,
        source: Tensor,
        vectors: Tensor,
        weights: EdgeWeights,
        graph: Graph,
        scales: Tensor | None,
    ) -> Tensor:
        species = owned_species(graph)
        x = self.linear(self.convolution(source, vectors, weights, graph), species)
        if scales is not None:
            x = x * scales[:, None, None]
        if self.by_element is not None:
            x = self.by_element(x, species)
        return self.mix(self.product(x, species), species)


class DensityScales(nn.Module):
    """[owned, 2]: one over 1 + each layer's density, which is a learned count of neighbours."""

    ones: Tensor

    def __init__(self, cutoff: float) -> None:
        super().__init__()
        self.convolution = Convolution([Path(0, 0, clebsch_gordan(0, 0, 0))], cutoff)
        keep_constants(self, ones=torch.ones(1, 1, 2, dtype=torch.float64))

    def forward(self, vectors: Tensor, weights: EdgeWeights, graph: Graph) -> Tensor:
        return 1 / (1 + self.convolution(self.ones, vectors, weights, graph)[:, 0])

    def add_steps(self, plan: Plan, radial: RadialFormula) -> str:
        fields = convolution_fields(plan, self.convolution, radial)
        return plan.activation(
            plan.step("convolution", "counts", **fields), "reciprocal", shift=1.0
        )
