"""A wall that takes the network's place for atoms far more crowded than any in training.

A network's energy can fall faster with the density than any pair repulsion rises.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.ops.crowding import Crowding
from torchmlip.ops.envelope import envelope
from torchmlip.ops.graph import Graph, owned_species
from torchmlip.ops.library import keep_constants


class Handover(NamedTuple):
    loads: Tensor  # [owned], the crowding over its limit
    kept: Tensor  # [owned], the network's share of the energy
    slopes: Tensor  # [owned], of `kept` by `loads`


class Wall(nn.Module):
    """From a load of 1 to 1 + `width`, an atom's energy passes smoothly to `height` × load."""

    bases: Tensor  # [elements], eV; added to the wall

    def __init__(self, crowding: Crowding, limit: float, height: float) -> None:
        super().__init__()
        self.crowding, self.limit, self.height = crowding, limit, height
        self.width = 0.5
        keep_constants(self, bases=torch.zeros_like(crowding.by_pair[0, :, 0]))

    def forward(self, vectors: Tensor, graph: Graph) -> Handover | None:
        """None if no atom is over the limit."""
        crowding = self.crowding(vectors, graph)
        if crowding.numel() == 0 or float(crowding.max()) <= self.limit:
            return None
        loads = crowding / self.limit
        x = ((loads - 1) / self.width).clamp(0.0, 1.0)
        return Handover(loads, envelope(x, 3), -30 / self.width * (x * (1 - x)) ** 2)

    def blend(
        self, handover: Handover, energies: Tensor, vectors: Tensor, graph: Graph
    ) -> tuple[Tensor, Tensor]:
        """The atoms' energies from the network's, and the gradient through their crowding."""
        loads, kept, slopes = handover
        wall = self.height * loads + self.bases[owned_species(graph)]
        by_crowding = (slopes * (energies - wall) + (1 - kept) * self.height) / self.limit
        gradients = by_crowding[graph.centers, None] * self.crowding.gradients(vectors, graph)
        return kept * energies + (1 - kept) * wall, gradients
