"""The message of a network of scalars and vectors: gather, filter and sum, in one pass."""

import math

import torch
from torch import Tensor

from torchmlip.ops.convolution import Convolution, EdgeWeights, Path
from torchmlip.ops.graph import Graph, sum_by_index


class Message(Convolution):
    """With d the unit vector to the neighbour, and sums over each atom's edges:

    out[0] = Σ filter₀ · source[0]
    out[1:4] = Σ filter₁ · source[1] · √3 d  +  filter₂ · source[2:5], if it `has_vectors`

    It is a convolution of two or three paths, whose kernel takes them all at once.
    """

    def __init__(self, cutoff: float, has_vectors: bool) -> None:
        identity = torch.eye(3, dtype=torch.float64)
        paths = [Path(0, 0, identity[:1, :1, None]), Path(1, 1, identity[None])]
        super().__init__(paths + [Path(2, 1, identity[:, None])] * has_vectors, cutoff)
        self.name = f"message of {len(self.paths)} filters"

    def kernel(self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph) -> Tensor:
        return torch.ops.torchmlip.message(
            source,
            vectors,
            weights.blocks,
            graph.offsets,
            graph.neighbors,
            graph.species,
            weights.pair_tables,
            weights.intervals,
            self.cutoff,
        )

    def trial_tables(self, blocks: Tensor, pair_tables: Tensor) -> EdgeWeights:
        """Its tables have no joint."""
        return EdgeWeights(blocks, pair_tables, 8)

    def reference(
        self, source: Tensor, vectors: Tensor, weights: EdgeWeights, graph: Graph
    ) -> Tensor:
        lengths = torch.linalg.vector_norm(vectors, dim=1)
        filters = self.weights_by_edge(lengths, weights, graph)
        gathered = source.expand(graph.species.size(0), -1, -1).index_select(0, graph.neighbors)
        filtered = gathered[:, :2] * filters[:, :2]
        directed = filtered[:, 1:] * (vectors * (math.sqrt(3.0) / lengths[:, None]))[:, :, None]
        if filters.size(1) == 3:
            directed = directed + gathered[:, 2:] * filters[:, 2:]
        messages = torch.cat([filtered[:, :1], directed], 1)
        return sum_by_index(messages, graph.centers, graph.structures.size(0))
