"""One pass over some frames: what they hold, and whether their units are believable."""

import logging
from array import array
from collections import Counter

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from torchmlip.data.batches import frame_edges
from torchmlip.data.compositions import EnergyTable
from torchmlip.data.energy_zeros import EnergyZeros
from torchmlip.data.frames import Frame
from torchmlip.data.options import option_name
from torchmlip.data.stress_check import StressCheck
from torchmlip.ops.contacts import pair_name

logger = logging.getLogger(__name__)

KINDS = len(chemical_symbols)
NOBLE_GASES = np.array([2, 10, 18, 36, 54, 86, 118])
LARGEST_USUAL_FORCE = 12.0  # eV/Å, RMS; hot dynamics has 2, and kcal/mol multiplies by 23
LOOSEST_USUAL_PACKING = 1.45  # of the radii below; Bohr multiplies by 1.9
RADII = covalent_radii * np.where(np.isin(range(KINDS), NOBLE_GASES), 2, 1)  # those do not bond
LARGEST_USUAL_DENSITY = 0.45  # atoms per Å³; diamond has 0.18
DISSOCIATED = 1e-3  # the local density of an atom with one neighbour at 0.9 of the cutoff

Densities = tuple[float, float, float]


class Survey:
    """Distances are searched up to `reach`, and neighbours counted up to `cutoff`."""

    def __init__(self, cutoff: float, reach: float) -> None:
        self.cutoff, self.reach = cutoff, reach
        self.atoms: Counter[int] = Counter()  # by atomic number
        self.edges = 0
        self.has_periodic_frames = False
        self.energies = EnergyTable()
        self.dissociated = EnergyTable()  # of the frames whose atoms all lie far apart
        self.is_dissociated = array("b")  # for each frame of `energies`
        self.zeros = EnergyZeros()
        self.dimers: set[str] = set()  # the pairs that occur as a frame of two atoms
        # Of ρ = Σ (1 − r / cutoff)³, lone atoms aside: the lowest, highest and highest mean.
        self.densities = (np.inf, 0.0, 0.0)
        self.lone_energies: dict[str, set[float]] = {}
        self.force_sizes = array("f")  # RMS, by frame; NaN without forces
        self.largest_force = 0.0  # of a component
        self._shortest = np.full(KINDS * KINDS, np.inf)
        self._contacts = np.zeros((2, KINDS * KINDS))  # the sum and count of the frames' shortest
        self._shortest_origins: dict[int, str] = {}
        self._squared_forces, self._force_components = 0.0, 0
        self._stresses = StressCheck()

    def add(self, frame: Frame) -> float:
        """Returns the frame's closest contact, as a share of the two covalent radii."""
        atoms, (energy, forces, _) = frame.atoms, frame.labels
        centers, neighbors, vectors = (x.numpy() for x in frame_edges(frame, self.reach))
        lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        first, second = atoms.numbers[centers], atoms.numbers[neighbors]
        pairs = np.minimum(first, second) * KINDS + np.maximum(first, second)
        self._note_contacts(pairs, lengths, frame.origin)
        if len(atoms) == 2 and len(lengths) == 2:
            self.dimers.add(pair_name(*atoms.symbols))
        densities = np.bincount(centers, (1 - lengths / self.cutoff).clip(0) ** 3, len(atoms))
        if len(lengths):
            found = (float(densities.min()), float(densities.max()), float(densities.mean()))
            self.densities = widest(self.densities, found)
        self.atoms.update(atoms.numbers.tolist())
        self.has_periodic_frames |= bool(atoms.pbc.any())
        self.edges += int((lengths < self.cutoff).sum())
        if energy is not None:
            self.energies.add(atoms, energy)
            self.is_dissociated.append(bool(densities.max() < DISSOCIATED))
            if self.is_dissociated[-1]:
                self.dissociated.add(atoms, energy)
            if len(atoms) == 1 and not len(lengths) and is_meant_as_lone(frame):
                self.lone_energies.setdefault(atoms.symbols[0], set()).add(energy)
        self.force_sizes.append(np.nan)
        if forces is not None:
            self.force_sizes[-1] = (np.nansum(forces**2) / forces.size) ** 0.5
            self._squared_forces += float(np.nansum(forces**2))
            self.largest_force = float(np.nanmax(np.abs(forces), initial=self.largest_force))
            self._force_components += int(np.isfinite(forces).sum())
        self._stresses.add(frame)
        contacts = lengths / (covalent_radii[first] + covalent_radii[second])
        contact = float(contacts.min(initial=np.inf))
        self.zeros.add(frame, contact, float(densities.mean()))
        return contact

    def _note_contacts(self, pairs: np.ndarray, lengths: np.ndarray, origin: str) -> None:
        shortest = np.full(KINDS * KINDS, np.inf)
        np.minimum.at(shortest, pairs, lengths)
        present = np.flatnonzero(shortest < np.inf)
        self._contacts[:, present] += [shortest[present], np.ones(len(present))]
        closer = present[shortest[present] < self._shortest[present]]
        self._shortest[closer] = shortest[closer]
        self._shortest_origins.update(dict.fromkeys(closer.tolist(), origin))

    def usual_contacts(self) -> dict[str, float]:
        """In Å, by pair: the mean over the frames of its shortest distance."""
        sums, counts = self._contacts
        return {name_of(pair): sums[pair] / counts[pair] for pair in self._shortest_origins}

    @property
    def force_rms(self) -> float:
        return (self._squared_forces / max(self._force_components, 1)) ** 0.5

    @property
    def mean_neighbors(self) -> float:
        return self.edges / self.atoms.total()

    def shortest_distances(self) -> dict[str, tuple[float, str]]:
        """In Å and with the frame, by pair of elements."""
        found = {
            name_of(pair): (round(float(self._shortest[pair]), 4), origin)
            for pair, origin in self._shortest_origins.items()
        }
        return dict(sorted(found.items()))

    def doubts(self) -> list[str]:
        """Logs a warning for each, too."""
        found = self._stresses.doubts()
        if doubt := self.zeros.contradiction() or self.zeros.doubt():
            found.append(doubt)
        if self.force_rms > LARGEST_USUAL_FORCE:
            found.append(
                f"The forces are unusually large, {self.force_rms:.3g} eV/Å RMS. If they are in "
                f"another unit, such as kcal/mol, give {option_name('energy_unit')}."
            )
        packing = (self._shortest.reshape(KINDS, -1) / np.add.outer(RADII, RADII)).min()
        density = self.mean_neighbors / (4 / 3 * np.pi * self.cutoff**3)
        if LOOSEST_USUAL_PACKING < packing < np.inf or density > LARGEST_USUAL_DENSITY:
            spacing = "close" if density > LARGEST_USUAL_DENSITY else "far apart"
            found.append(
                f"The atoms lie unusually {spacing}. "
                f"If lengths are not in Å, give {option_name('length_unit')}."
            )
        for doubt in found:
            logger.warning(doubt)
        return found


def widest(first: Densities, second: Densities) -> Densities:
    return min(first[0], second[0]), max(first[1], second[1]), max(first[2], second[2])


def name_of(pair: int) -> str:
    return pair_name(*(chemical_symbols[number] for number in divmod(pair, KINDS)))


def is_meant_as_lone(frame: Frame) -> bool:
    """A periodic atom may be the end of a volume scan, whose images the cutoff only just misses."""
    named = frame.config_type.lower().replace("_", "") == "isolatedatom"
    return named or not frame.atoms.pbc.any()
