"""How far a structure lies from the training frames, for a model that TorchScript runs.

cpp/engine/structure.cpp measures the same for the engine.
"""

import torch
from torch import Tensor, nn

from torchmlip.models.contract import Statistics
from torchmlip.ops.contacts import pair_table
from torchmlip.ops.extent import Extent
from torchmlip.ops.graph import Graph


def shortest_distances(statistics: Statistics, elements: list[str], cutoff: float) -> Tensor:
    """A pair that never met in training has the cutoff; with no record, all are 0."""
    known = statistics.shortest_distances
    return pair_table(elements, known, cutoff if known else 0.0)


class Excursions(nn.Module):
    """Returns a structure's `Extent`, with the edge given as its two atoms and its length."""

    def __init__(self, statistics: Statistics, cutoff: float) -> None:
        super().__init__()
        self.extent = Extent(shortest_distances(statistics, statistics.elements, cutoff), cutoff)

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        found = self.extent(vectors, graph)
        contact = found.new_zeros([3])
        if float(found[0]) > 1:
            edge = int(found[1])
            ends = torch.stack([graph.centers[edge], graph.neighbors[edge]]).double()
            contact = torch.cat(
                [ends, torch.linalg.vector_norm(vectors[edge], dim=0, keepdim=True)]
            )
        return torch.cat([found, contact])
