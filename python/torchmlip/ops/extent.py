"""A structure's extremes of distance and density, to compare with those of the training frames."""

import torch
from torch import Tensor

from torchmlip.ops.graph import Graph, sum_by_index
from torchmlip.ops.library import Operator, keep_constants


class Extent(Operator):
    """Returns seven numbers in float64, for a graph with at least one atom.

    They are the largest `shortest` / length and its edge, the highest local density and its atom,
    the lowest and its atom, and the mean. The local density is that of ops/density.py.

    Args:
        shortest: [elements, elements], in Å.
    """

    by_pair: Tensor

    def __init__(self, shortest: Tensor, cutoff: float) -> None:
        super().__init__()
        keep_constants(self, by_pair=torch.stack([torch.full_like(shortest, cutoff), shortest], -1))

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        if self.native:
            if vectors.is_cpu:
                return torch.ops.torchmlip.extent(
                    vectors, graph.offsets, graph.neighbors, graph.species, self.by_pair
                )
        pair = self.by_pair[graph.species[graph.centers], graph.species[graph.neighbors]]
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        closeness = torch.where(lengths < pair[:, 0], pair[:, 1] / lengths, 0.0)
        closest, edge = torch.nn.functional.pad(closeness, [0, 1]).max(0)
        shares = (1 - lengths / pair[:, 0]).clamp(min=0) ** 3
        densities = sum_by_index(shares, graph.centers, graph.structures.size(0))
        highest, densest = densities.max(0)
        lowest, loneliest = densities.min(0)
        found = [closest, edge, highest, densest, lowest, loneliest, densities.mean()]
        return torch.stack([value.double() for value in found])
