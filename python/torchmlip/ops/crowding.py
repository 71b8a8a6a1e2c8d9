"""How closely each atom is surrounded, as a count of neighbours at their floors."""

import torch
from torch import Tensor

from torchmlip.ops.contacts import pair_table
from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.library import Operator, keep_constants

MARGIN = 0.6  # of the floor: how far above it a neighbour starts to count


class Crowding(Operator):
    """A neighbour at r adds ((range − r) / margin)³: 1 at its floor, and 0 from the range on.

    Args:
        floors: In Å, by pair, as "H-O". Other pairs do not count.
        cutoff: No range is longer, since no edge is.
    """

    by_pair: Tensor  # [elements, elements, 2]: range and 1 / margin

    def __init__(self, elements: list[str], floors: dict[str, float], cutoff: float) -> None:
        super().__init__()
        table = pair_table(elements, floors)
        ranges = ((1 + MARGIN) * table).clamp(max=cutoff)
        rates = torch.where(table > 0, 1 / (MARGIN * table), 0.0)
        keep_constants(self, by_pair=torch.stack([ranges, rates], -1))

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        """[owned]"""
        if self.native:
            if vectors.is_cpu:
                return torch.ops.torchmlip.crowding(
                    vectors, graph.offsets, graph.neighbors, graph.species, self.by_pair
                )
        depths, _ = self.depths(vectors, graph)
        return sum_by_index(depths**3, graph.centers, graph.structures.size(0))

    def gradients(self, vectors: Tensor, graph: Graph) -> Tensor:
        """Of each edge's centre's crowding, [edges, 3]."""
        depths, rates = self.depths(vectors, graph)
        return (-3 * rates * depths**2)[:, None] * torch.nn.functional.normalize(vectors, dim=1)

    def depths(self, vectors: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """How far each edge lies within its range, in margins, and 1 / margin."""
        pair = self.by_pair[graph.species[graph.centers], graph.species[graph.neighbors]]
        within = (pair[:, 0] - torch.linalg.vector_norm(vectors, dim=1)).clamp(min=0)
        return within * pair[:, 1], pair[:, 1]
