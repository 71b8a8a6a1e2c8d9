"""The distributions of distances: g(r) of a periodic system, and h(r) of a molecule."""

import itertools
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii
from ase.geometry import find_mic

from torchmlip.data.batches import find_edges
from torchmlip.errors import MLIPError

BIN = 0.05  # Å
PERIODIC_RANGE, MOLECULE_RANGE = 6.0, 10.0  # Å
MOST_MOLECULE_ATOMS = 2000
BOND_STRETCH = 1.2  # a bond is shorter than this times the sum of the covalent radii


def is_isolated(atoms: Atoms) -> bool:
    """Also in a periodic cell, if it is small beside the vacuum around it."""
    if not atoms.pbc.any():
        return True
    if len(atoms) > MOST_MOLECULE_ATOMS or atoms.cell.rank < 3:
        return False
    heights = 1 / np.linalg.norm(atoms.cell.reciprocal(), axis=1)
    fractions = np.sort(atoms.get_scaled_positions(), 0)
    gaps = np.diff(fractions, axis=0, append=fractions[:1] + 1).max(0)
    return bool((gaps * heights > PERIODIC_RANGE)[atoms.pbc].all())


class Measured(NamedTuple):
    curves: np.ndarray  # [pairs of elements + 1, bins]; the last is of all atoms
    bonds: np.ndarray  # the lengths of a molecule's


class Distributions:
    """Measures frames that have the elements of `first`.

    Attributes:
        pairs: As "H-O". Those of which `first` has no two atoms are left out.
        bonds: For a molecule, the places of its bonds among all pairs of atoms.
    """

    def __init__(self, first: Atoms, is_molecule: bool) -> None:
        self.is_molecule = is_molecule
        self.range = MOLECULE_RANGE if is_molecule else PERIODIC_RANGE
        self.edges = np.linspace(0, self.range, round(self.range / BIN) + 1)
        self.radii = (self.edges[1:] + self.edges[:-1]) / 2
        self.numbers, counts = np.unique(first.numbers, return_counts=True)
        kinds = itertools.combinations_with_replacement(range(len(counts)), 2)
        self.kinds = [(a, b) for a, b in kinds if a != b or counts[a] > 1 or not is_molecule]
        self.pairs = ["-".join(chemical_symbols[self.numbers[k]] for k in x) for x in self.kinds]
        self.bonds = np.zeros(0, int)
        if is_molecule and not 1 < len(first) <= MOST_MOLECULE_ATOMS:
            raise MLIPError(
                f"Without a periodic cell, 2 to {MOST_MOLECULE_ATOMS:,} atoms can be compared, not "
                f"{len(first):,}. If the system is periodic, save it with its cell."
            )
        if is_molecule:
            one, other, lengths = self.all_pairs(first)
            radii = covalent_radii[first.numbers]
            self.bonds = np.flatnonzero(lengths < BOND_STRETCH * (radii[one] + radii[other]))

    @staticmethod
    def all_pairs(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        one, other = np.triu_indices(len(atoms), 1)
        vectors = atoms.positions[other] - atoms.positions[one]
        return one, other, find_mic(vectors, atoms.cell, atoms.pbc)[1]

    def __call__(self, atoms: Atoms) -> Measured:
        if self.is_molecule:
            one, other, lengths = self.all_pairs(atoms)
        elif atoms.cell.rank < 3:
            raise MLIPError(
                "g(r) needs a volume, and so three cell vectors. Give the missing ones."
            )
        else:
            one, other, vectors = (x.numpy() for x in find_edges(atoms, self.range))
            lengths = np.linalg.norm(vectors, axis=1)
        kinds, bins = np.searchsorted(self.numbers, atoms.numbers), len(self.radii)
        shape = (len(self.numbers), len(self.numbers), bins + 1)
        places = kinds[one], kinds[other], np.minimum(lengths / BIN, bins).astype(int)
        counts = np.bincount(np.ravel_multi_index(places, shape), minlength=np.prod(shape))
        counts = counts.reshape(shape) + counts.reshape(shape).swapaxes(0, 1)
        rows = np.array([*(counts[kind] for kind in self.kinds), counts.sum((0, 1))], float)
        if self.is_molecule:
            scale = BIN * rows.sum(1, keepdims=True)
        else:
            sizes = np.bincount(kinds, minlength=len(self.numbers))
            products = [*(sizes[a] * sizes[b] for a, b in self.kinds), len(atoms) ** 2]
            shells = 4 / 3 * np.pi * np.diff(self.edges**3)
            scale = 2 * np.outer(products, shells) / atoms.get_volume()
        return Measured((rows[:, :bins] / scale).astype(np.float32), lengths[self.bonds])


def difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """∫ |first − second| dr, over the last axis."""
    return BIN * np.abs(first - second).sum(-1)
