"""A repulsive core, so that atoms cannot fall into holes where there was no training data."""

import torch
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr, Hartree

from torchmlip.ops.repulsion import Repulsion

SCREENING = [[0.18175, 0.50986, 0.28022, 0.02817], [3.19980, 0.94229, 0.40290, 0.20162]]


def zbl(elements: list[str], cutoff: float, order: int) -> Repulsion:
    """The screened nuclear repulsion of Ziegler, Biersack and Littmark.

    It fades out smoothly at the sum of the two covalent radii, or at the cutoff if that is shorter.
    """
    numbers = [atomic_numbers[element] for element in elements]
    charges = torch.tensor(numbers, dtype=torch.float64)
    radii = torch.from_numpy(covalent_radii[numbers])
    ranges = (radii[:, None] + radii).clamp(max=cutoff)
    strengths = 0.5 * Hartree * Bohr * charges[:, None] * charges  # half for each direction
    per_screening_length = (charges[:, None] ** 0.23 + charges**0.23) / 0.46850
    by_pair = torch.stack([ranges, strengths, per_screening_length], -1)
    return Repulsion(by_pair, charges.new_tensor(SCREENING), order)
