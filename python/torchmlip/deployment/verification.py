"""Checking an exported model against the trained one, on structures made for the purpose."""

import math
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor, nn

from torchmlip.deployment import torchscript
from torchmlip.models.contract import Statistics
from torchmlip.ops.contacts import pair_name

ATOMS = 24
MOST_ELEMENTS = 6  # in one packing: the engine builds tables for all their pairs
COMPARED = ("energies", "forces")
RUNAWAY_FORCE = 1e12  # eV/Å; below this, an overflow is a fault of the export


def closest_approach(statistics: Statistics, first: str, second: str) -> float:
    """The shortest distance in training, or a bond length for a pair that never met there."""
    bond = covalent_radii[atomic_numbers[first]] + covalent_radii[atomic_numbers[second]]
    return statistics.shortest_distances.get(pair_name(first, second), float(bond))


def probe_structures(statistics: Statistics, elements: list[str], cutoff: float) -> list[Atoms]:
    """Random periodic packings of all elements, about as dense as the training data."""
    generator = np.random.default_rng(0)
    volume_per_atom = 4 / 3 * math.pi * cutoff**3 / max(statistics.mean_neighbors, 4)
    symbols = cycle(elements)
    structures = []
    for _ in range(max(2, math.ceil(len(elements) / MOST_ELEMENTS))):
        chosen = list(islice(cycle(islice(symbols, min(len(elements), MOST_ELEMENTS))), ATOMS))
        side = (ATOMS * volume_per_atom) ** (1 / 3)
        fractions = np.zeros((0, 3))
        while (count := len(fractions)) < ATOMS:
            limits = [
                closest_approach(statistics, chosen[count], other) for other in chosen[:count]
            ]
            trials = generator.random((200, 1, 3))
            distances = side * np.linalg.norm((trials - fractions + 0.5) % 1 - 0.5, axis=2)
            fitting = trials[(distances >= limits).all(1)]
            if len(fitting):
                fractions = np.concatenate([fractions, fitting[0]])
            else:
                side *= 1.05
        structures.append(Atoms(chosen, fractions * side, cell=[side] * 3, pbc=True))
    return structures


def all_results(
    trained: nn.Module, routes: Sequence[Any], packing: Atoms
) -> tuple[dict[str, Tensor], list[dict[str, Tensor]]]:
    """The packing is expanded while the trained model runs away so far that float32 overflows."""
    atoms = packing.copy()
    while True:  # ends, as lone atoms have no force
        tensors = torchscript.structure_tensors(atoms)
        expected, found = trained(*tensors), [torchscript.call(x, *tensors) for x in routes]
        overflows = not all(x[name].isfinite().all() for x in found for name in COMPARED)
        if not (overflows and expected["forces"].abs().max() > RUNAWAY_FORCE):
            return expected, found
        atoms.set_cell(1.03 * atoms.cell.array, scale_atoms=True)


def compare(trained: nn.Module, routes: Sequence[Any], structures: list[Atoms]) -> dict[str, float]:
    """The largest differences, in eV and eV/Å, and the largest force, to judge them by."""
    rows = []
    for packing in structures:
        expected, results = all_results(trained, routes, packing)
        for found in results:
            differences = [found[name] - expected[name] for name in COMPARED]
            rows.append([float(x.abs().max()) for x in (*differences, expected["forces"])])
    names = ("atom_energy_difference", "force_difference", "largest_force")
    return dict(zip(names, np.max(rows, axis=0).tolist(), strict=True))
