"""Tables by pair of elements, and the search for edges shorter than their pair's entry."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchmlip.ops.graph import Graph
from torchmlip.ops.library import Operator, keep_constants


def pair_name(first: str, second: str) -> str:
    return "-".join(sorted([first, second]))


def pair_table(elements: list[str], values: Mapping[str, float], missing: float = 0.0) -> Tensor:
    table = [[values.get(pair_name(a, b), missing) for a in elements] for b in elements]
    return torch.tensor(table, dtype=torch.float64)


def of_edges(table: Tensor, graph: Graph, edges: Tensor) -> Tensor:
    """The entries of a table [elements, elements, ...] for some edges."""
    return table[graph.species[graph.centers[edges]], graph.species[graph.neighbors[edges]]]


class CloseEdges(Operator):
    """Returns the rising indices of the edges below `limits` [elements, elements], in Å."""

    limits: Tensor

    def __init__(self, limits: Tensor) -> None:
        super().__init__()
        keep_constants(self, limits=limits)

    def forward(self, vectors: Tensor, graph: Graph) -> Tensor:
        if self.native:
            if vectors.is_cpu:
                return torch.ops.torchmlip.close_edges(
                    vectors, graph.offsets, graph.neighbors, graph.species, self.limits
                )
        return self.flags(vectors, graph).nonzero()[:, 0]

    def flags(self, vectors: Tensor, graph: Graph) -> Tensor:
        limits = self.limits[graph.species[graph.centers], graph.species[graph.neighbors]]
        return vectors.square().sum(1) < limits.square()
