"""A repulsive core, so that atoms cannot fall into holes where there was no training data."""

from collections.abc import Mapping

import torch
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree

from torchmlip.nn.elements import radii_of
from torchmlip.ops.contacts import pair_table
from torchmlip.ops.repulsion import Repulsion

RANGE_OVER_FLOOR = 1.05  # which is at most 0.945 of the shortest trained distance
LEAST_RANGE = 0.6  # of the covalent radii; frames with closer contacts are helped by the core
SCREENING = [[0.18175, 0.50986, 0.28022, 0.02817], [3.19980, 0.94229, 0.40290, 0.20162]]


def zbl(elements: list[str], cutoff: float, order: int, floors: Mapping[str, float]) -> Repulsion:
    """The screened nuclear repulsion of Ziegler, Biersack and Littmark.

    It fades out smoothly between each pair's floor and its trained distances: within those, a
    network would spend itself on cancelling so steep a function. Without floors, it fades out at
    the sum of the two covalent radii.
    """
    charges = torch.tensor([atomic_numbers[name] for name in elements], dtype=torch.float64)
    radii = radii_of(elements)
    ranges = radii[:, None] + radii
    if floors:
        ranges = torch.maximum(
            RANGE_OVER_FLOOR * pair_table(elements, floors), LEAST_RANGE * ranges
        )
    strengths = 0.5 * Hartree * Bohr * charges[:, None] * charges  # half for each direction
    per_screening_length = (charges[:, None] ** 0.23 + charges**0.23) / 0.46850
    by_pair = torch.stack([ranges.clamp(max=cutoff), strengths, per_screening_length], -1)
    return Repulsion(by_pair, charges.new_tensor(SCREENING), order)
