"""A crude bond model from tabulated energies. It says roughly what small clusters do.

With x = exp(−β (r − r₀)), an atom's energy is ½ Σ D x² − (Σ (D x)^(4/3))^(3/4). For a dimer that is
Morse's curve of depth D, and with more neighbours each bond weakens, as in a metal.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from ase.data import atomic_numbers
from torch import Tensor

from torchmlip.data.chemistry import bond_energies
from torchmlip.layers.elements import radii_of
from torchmlip.ops.contacts import pair_table
from torchmlip.ops.envelope import envelope
from torchmlip.ops.graph import Graph, sum_by_index

STIFFNESS = 2.8  # β r₀; O-H has 2.2, C-C 2.9 and Cu₂ 3.2
SATURATION = 4 / 3
LONGEST_BOND = 1.0  # Å above the covalent distance
LONGEST_PER_CUTOFF = 0.7
UNBONDED_DECAY = 0.5  # Å: D falls by e where a pair keeps this much farther apart than a bond
LEAST_DEPTH = 0.5  # eV, unless the bond itself is weaker


class BondTerms(NamedTuple):
    """By atom."""

    repulsion: Tensor
    attraction: Tensor
    pulls: Tensor  # Σ β D x, the size of the forces that cancel at a bond's length


class BondModel:
    """`contacts` are the pairs' usual closest distances in the frames, which serve as r₀."""

    def __init__(self, elements: list[str], cutoff: float, contacts: Mapping[str, float]) -> None:
        radii = radii_of(elements)
        covalent, usual = radii[:, None] + radii, pair_table(elements, contacts)
        lengths = torch.where(usual > 0, usual.minimum(covalent + LONGEST_BOND), covalent)
        self.cutoff, self.lengths = cutoff, lengths.clamp(max=LONGEST_PER_CUTOFF * cutoff)
        bonds = torch.from_numpy(bond_energies([atomic_numbers[name] for name in elements]))
        weakened = bonds * torch.exp(-(self.lengths - covalent).clamp(min=0) / UNBONDED_DECAY)
        self.depths = weakened.maximum(bonds.clamp(max=LEAST_DEPTH))

    def terms(self, vectors: Tensor, graph: Graph) -> BondTerms:
        pairs = graph.species[graph.centers], graph.species[graph.neighbors]
        lengths, bonds, depths = vectors.norm(dim=1), self.lengths[pairs], self.depths[pairs]
        fading = envelope(((lengths - bonds) / (self.cutoff - bonds)).clamp(min=0), 3)
        x = torch.exp(STIFFNESS * (1 - lengths / bonds)) * fading

        def summed(values: Tensor) -> Tensor:
            return sum_by_index(values, graph.centers, len(graph.species))

        attraction = (summed((depths * x) ** SATURATION) + 1e-30) ** (1 / SATURATION)
        pulls = summed(STIFFNESS / bonds * depths * x)
        return BondTerms(summed(0.5 * depths * x**2), attraction, pulls)


def rose_curve(stretch: float, stiffness: float) -> np.ndarray:
    """Rose's universal binding curve at a scale of 1 + `stretch`, for a binding energy of 1.

    Returns the energy and its slope by the scale. Real matter has a `stiffness` of 3 to 7.
    """
    a = stiffness * stretch
    return np.array([-(1 + a), stiffness * a]) * np.exp(-a)
