"""The geometry of a relaxed molecule."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from torchmlip.data.batches import find_edges
from torchmlip.properties.subject import Subject, Values

BONDED = 1.25  # in sums of covalent radii
VACUUM = 6.0  # Å; a structure this far from all its images is a molecule in a box


def is_molecule(atoms: Atoms) -> bool:
    unboxed = Atoms(atoms.numbers, atoms.positions)
    return len(find_edges(atoms, VACUUM)[0]) == len(find_edges(unboxed, VACUUM)[0])


def geometry(subject: Subject) -> Values:
    atoms = subject.atoms
    distances, radii = atoms.get_all_distances(), covalent_radii[atoms.numbers]
    bonds = np.argwhere(np.triu(distances < BONDED * np.add.outer(radii, radii), 1))
    names = [f"{symbol}{number}" for number, symbol in enumerate(atoms.symbols, 1)]
    return {
        "symbols": atoms.get_chemical_symbols(),
        "positions": atoms.positions.tolist(),
        "bond_lengths": {f"{names[i]}-{names[j]}": float(distances[i, j]) for i, j in bonds},
        "energy_per_atom": subject.energy_per_atom,
    }
