"""Frames of a run that has broken down. They are very uncertain, and a label is wasted on them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from torchmlip.data.batches import find_edges
from torchmlip.errors import MLIPError

COLLAPSED = 0.55  # of the covalent radii's sum; Cr₂, the shortest bond by this measure, has 0.6
BELOW_TRAINED = 0.85  # of the pair's shortest trained distance
LONE, VAPOUR = 0.2, 0.4  # an atom's local density and their mean, over the usual lowest


def local_densities(atoms: Atoms, cutoff: float) -> np.ndarray:
    centers, _, vectors = (x.numpy() for x in find_edges(atoms, cutoff))
    terms = (1 - np.linalg.norm(vectors, axis=1) / cutoff) ** 3
    return np.bincount(centers, terms, len(atoms))


@dataclass(frozen=True)
class Soundness:
    """What a frame must keep to."""

    cutoff: float
    closest: np.ndarray  # Å, by two atomic numbers
    lowest_density: float  # of any atom in a usual frame

    @classmethod
    def of_model(cls, metadata: Mapping[str, Any], usual: Iterable[Atoms] = ()) -> Self:
        """The `usual` structures stand in for the training frames, whose range creeps outwards."""
        closest = COLLAPSED * np.add.outer(covalent_radii, covalent_radii)
        for pair, distance in metadata["shortest_distances"].items():
            a, b = (atomic_numbers[name] for name in pair.split("-"))
            closest[a, b] = closest[b, a] = min(closest[a, b], BELOW_TRAINED * distance)
        trained = (metadata["trained_densities"] or [0.0])[0]
        cutoff = metadata["cutoff"]
        lowest = min((local_densities(atoms, cutoff).min() for atoms in usual), default=trained)
        return cls(cutoff, closest, lowest)

    def fault_of(self, atoms: Atoms) -> str:
        """Empty for a sound frame."""
        if not len(atoms):
            return "it has no atom"
        if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
            return "a position is not finite"
        try:
            centers, neighbors, vectors = (x.numpy() for x in find_edges(atoms, self.cutoff))
        except MLIPError:
            return "the atoms or the cell have collapsed"
        lengths = np.linalg.norm(vectors, axis=1)
        if (lengths < self.closest[atoms.numbers[centers], atoms.numbers[neighbors]]).any():
            return "two atoms have fallen onto each other"
        densities = np.bincount(centers, (1 - lengths / self.cutoff) ** 3, len(atoms))
        if densities.mean() < VAPOUR * self.lowest_density:
            return "it has evaporated"
        return "an atom has come loose" if densities.min() < LONE * self.lowest_density else ""
