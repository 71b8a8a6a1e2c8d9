"""Keeping a network away from distances far below those that it was trained on.

There it could outweigh the repulsive core and leave a hole. So below a floor for each pair of
elements, the length that the network sees levels off, and the core alone goes on rising.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchmlip.ops.graph import Graph
from torchmlip.ops.library import Operator, keep_constants


def pair_name(first: str, second: str) -> str:
    return "-".join(sorted([first, second]))


def pair_table(elements: list[str], values: Mapping[str, float], missing: float = 0.0) -> Tensor:
    table = [[values.get(pair_name(a, b), missing) for a in elements] for b in elements]
    return torch.tensor(table, dtype=torch.float64)


class Lifted(NamedTuple):
    vectors: Tensor  # [edges, 3], for the network
    close: Tensor  # the edges that were changed
    jacobians: Tensor  # [close, 3, 3], symmetric


def pull_back(lifted: Lifted, gradients: Tensor) -> Tensor:
    """From gradients by the lifted vectors to those by the actual ones."""
    changed = (lifted.jacobians * gradients[lifted.close][:, None]).sum(2)
    return gradients.index_copy(0, lifted.close, changed)


class ContactFloors(Operator):
    """A length r below the floor f becomes f − w tanh((f − r) / w), with w = `depth` × f.

    Args:
        floors: In Å, by pair, as "H-O". Other pairs have none.
    """

    floors: Tensor

    def __init__(self, elements: list[str], floors: dict[str, float]) -> None:
        super().__init__()
        self.depth = 0.05
        keep_constants(self, floors=pair_table(elements, floors))

    def close_edges(self, vectors: Tensor, graph: Graph) -> Tensor:
        if self.native:
            if vectors.is_cpu:
                return torch.ops.torchmlip.close_edges(
                    vectors, graph.offsets, graph.neighbors, graph.species, self.floors
                )
        floors = self.floors[graph.species[graph.centers], graph.species[graph.neighbors]]
        return (vectors.square().sum(1) < floors.square()).nonzero()[:, 0]

    def forward(self, vectors: Tensor, graph: Graph) -> Lifted | None:
        """None if no edge is below its floor."""
        close = self.close_edges(vectors, graph)
        if close.numel() == 0:
            return None
        species = graph.species
        floors = self.floors[species[graph.centers[close]], species[graph.neighbors[close]]][
            :, None
        ]
        lengths = torch.linalg.vector_norm(vectors[close], dim=1, keepdim=True)
        units = vectors[close] / lengths
        sunk = torch.tanh((floors - lengths) / (self.depth * floors))
        seen = floors * (1 - self.depth * sunk)
        across, along = (seen / lengths)[:, None], (1 - sunk.square())[:, None]
        identity = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
        jacobians = across * identity + (along - across) * units[:, None] * units[:, :, None]
        return Lifted(vectors.index_copy(0, close, seen * units), close, jacobians)
