"""Warnings for ASE and OpenMM when a run leaves the trained region.

pair_style/pair_mlip_region.cpp does the same for LAMMPS, with the same limits. The watch compiles
to TorchScript, because a `TorchForce` runs without Python.
"""

from typing import Any

import torch
from ase.data import chemical_symbols
from torch import Tensor, nn

from torchmlip.models.contract import Statistics
from torchmlip.ops.contacts import pair_table
from torchmlip.ops.extent import Extent
from torchmlip.ops.graph import Graph

# The excess over the trained limit from which a run is outside, and far outside. The rows are the
# shortest distance, the highest and the lowest local density, and the highest mean density.
SEVERITIES = [[0.05, 0.15], [0.15, 0.4], [0.25, 0.6], [0.05, 0.25]]
CONSEQUENCES = [
    "The model is extrapolating.",
    "That is far outside the training data: do not trust this part of the run.",
]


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


def in_thousandths(value: float) -> str:
    whole, rest = divmod(int(1000 * value + 0.5), 1000)
    return str(whole) + "." + str(1000 + rest)[1:]


class RegionWatch(nn.Module):
    """Words each kind and severity of excursion once.

    Args:
        metadata: Of the model file.
    """

    def __init__(self, metadata: dict[str, Any]) -> None:
        super().__init__()
        densities: list[float] = metadata.get("trained_densities") or [0.0, torch.inf, torch.inf]
        self.lowest, self.highest, self.highest_mean = densities
        self.severities, self.consequences = SEVERITIES, CONSEQUENCES
        self.symbols = list(chemical_symbols)
        self.warned = [0] * len(SEVERITIES)

    def name(self, place: float, numbers: Tensor, indices: Tensor | None) -> str:
        atom = int(place)
        index = atom if indices is None else int(indices[atom])
        return f"{index} ({self.symbols[int(numbers[atom])]})"

    def forward(self, extent: Tensor, numbers: Tensor, indices: Tensor | None = None) -> list[str]:
        """`extent` is from `Excursions`, and `indices` are the atoms' numbers in the engine."""
        values: list[float] = extent.tolist()
        closeness, _, highest, densest, lowest, loneliest, mean, first, second, length = values
        is_dilute = lowest < self.lowest and len(numbers) > 1
        excesses = [
            1 - 1 / max(closeness, 1.0),
            highest / self.highest - 1,
            1 - lowest / self.lowest if is_dilute else 0.0,
            mean / self.highest_mean - 1,
        ]
        messages: list[str] = []
        for kind, excess in enumerate(excesses):
            outside, far = self.severities[kind]
            severity = int(excess > outside) + int(excess > far)
            if severity > self.warned[kind]:
                self.warned[kind] = severity
                amount = f"{int(100 * excess + 0.5)}% {'below' if kind == 2 else 'above'}"
                found = f"The mean density is {amount} that of any training frame."
                if kind == 0:
                    found = (
                        f"Atoms {self.name(first, numbers, indices)} and "
                        f"{self.name(second, numbers, indices)} are {in_thousandths(length)} Å "
                        "apart, closer than in any training frame "
                        f"({in_thousandths(length * closeness)})."
                    )
                elif kind < 3:
                    atom = self.name(densest if kind == 1 else loneliest, numbers, indices)
                    found = (
                        f"The local density around atom {atom} is {amount} that of any "
                        "training frame."
                    )
                messages.append(found + " " + self.consequences[severity - 1])
        return messages
