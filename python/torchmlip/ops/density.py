"""The local density: a smooth count of each atom's neighbours."""

import torch
from torch import Tensor

from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.library import Operator, keep_constants


class Density(Operator):
    """A neighbour at r adds (rate × (range − r))³, and nothing from the range on.

    Args:
        ranges: [elements, elements], in Å.
        rates: Likewise, in 1/Å.
    """

    by_pair: Tensor

    def __init__(self, ranges: Tensor, rates: Tensor) -> None:
        super().__init__()
        keep_constants(self, by_pair=torch.stack([ranges, rates], -1))

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        """[owned]. The operator has no gradient, so it serves only where none is needed."""
        if self.native:
            if vectors.is_cpu and not vectors.requires_grad:
                return torch.ops.torchmlip.local_density(
                    vectors, graph.offsets, graph.neighbors, graph.species, self.by_pair
                )
        depths, _ = self.depths(vectors, graph)
        return sum_by_index(depths**3, graph.centers, graph.structures.size(0))

    def gradients(self, vectors: Tensor, graph: Graph) -> Tensor:
        """Of the density at each edge's centre, [edges, 3]."""
        depths, rates = self.depths(vectors, graph)
        return (-3 * rates * depths**2)[:, None] * torch.nn.functional.normalize(vectors, dim=1)

    def depths(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """rate × (range − r) for each edge, and the rate."""
        pair = self.by_pair[graph.species[graph.centers], graph.species[graph.neighbors]]
        within = (pair[:, 0] - torch.linalg.vector_norm(vectors, dim=1)).clamp(min=0)
        return within * pair[:, 1], pair[:, 1]


def local_density(element_count: int, cutoff: float) -> Density:
    """ρ = Σ (1 − r / cutoff)³, which bounds the trained region."""
    ranges = torch.full([element_count] * 2, cutoff, dtype=torch.float64)
    return Density(ranges, 1 / ranges)
