"""One pass over some frames: what they hold, and whether their units are believable."""

import logging
from array import array
from collections import Counter

import numpy as np
from ase.data import chemical_symbols, covalent_radii

from torchmlip.data.block import Block
from torchmlip.data.compositions import EnergyTable
from torchmlip.data.energy_zeros import EnergyZeros
from torchmlip.data.geometry import KINDS, Geometry
from torchmlip.data.options import option_name
from torchmlip.data.stress_check import StressCheck
from torchmlip.ops.contacts import pair_name

logger = logging.getLogger(__name__)

NOBLE_GASES = np.array([2, 10, 18, 36, 54, 86, 118])
LARGEST_USUAL_FORCE = 12.0  # eV/Å, RMS; hot dynamics has 2, and kcal/mol multiplies by 23
LOOSEST_USUAL_PACKING = 1.45  # of the radii below; Bohr multiplies by 1.9
RADII = covalent_radii * np.where(np.isin(range(KINDS), NOBLE_GASES), 2, 1)  # those do not bond
LARGEST_USUAL_DENSITY = 0.45  # atoms per Å³; diamond has 0.18
DISSOCIATED = 1e-3  # the local density of an atom with one neighbour at 0.9 of the cutoff

Densities = tuple[float, float, float]


class Survey:
    def __init__(self, cutoff: float) -> None:
        self.cutoff = cutoff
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

    def add(self, block: Block, geometry: Geometry) -> None:
        edges, found, lowest, highest, means = geometry.by_frame.T
        self._note_contacts(block, geometry)
        for index in np.flatnonzero((block.sizes == 2) & (found == 2)):
            ends = block.numbers[block.starts[index] :][:2]
            self.dimers.add(pair_name(*(chemical_symbols[number] for number in ends)))
        if (meet := found > 0).any():
            seen = lowest[meet].min(), highest[meet].max(), means[meet].max()
            self.densities = widest(self.densities, tuple(map(float, seen)))  # type: ignore[arg-type]
        self.atoms.update({z: n for z, n in enumerate(np.bincount(block.numbers).tolist()) if n})
        self.has_periodic_frames |= bool(block.pbc.any())
        self.edges += int(edges.sum())

        has_energy, has_forces, _ = block.has_labels().T
        self.energies.add_block(block, has_energy)
        self.dissociated.add_block(block, has_energy & (highest < DISSOCIATED))
        self.is_dissociated.extend((highest < DISSOCIATED)[has_energy].tolist())
        for index in np.flatnonzero(has_energy & ~meet & are_meant_as_lone(block)):
            symbol = chemical_symbols[block.numbers[block.starts[index]]]
            self.lone_energies.setdefault(symbol, set()).add(float(block.energies[index]))

        is_known = ~np.isnan(block.forces[:, 0])
        forces = np.where(is_known[:, None], block.forces, 0.0)
        squares = block.total(np.einsum("ij,ij->i", forces, forces))
        sizes = np.where(has_forces, np.sqrt(squares / (3 * block.sizes)), np.nan)
        self.force_sizes.extend(sizes.clip(max=1e30).tolist())
        self._squared_forces += float(squares.sum())
        self._force_components += 3 * int(is_known.sum())
        self.largest_force = max(self.largest_force, float(np.abs(forces).max()))
        self._stresses.add(block)
        self.zeros.add(block, sizes, geometry.contacts(), means)

    def _note_contacts(self, block: Block, geometry: Geometry) -> None:
        (owners, pairs), lengths = geometry.by_pair[:, :2].T.astype(int), geometry.by_pair[:, 2]
        np.add.at(self._contacts[0], pairs, lengths)
        np.add.at(self._contacts[1], pairs, 1.0)
        for row in np.flatnonzero(lengths < self._shortest[pairs]).tolist():
            if lengths[row] < self._shortest[pair := int(pairs[row])]:
                self._shortest[pair] = lengths[row]
                self._shortest_origins[pair] = block.origin(owners[row])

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
                f"another unit, such as kcal/mol, give {option_name('energy_unit')}; for CP2K, "
                "print them without UNIT."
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


def are_meant_as_lone(block: Block) -> np.ndarray:
    """A periodic atom may be the end of a volume scan, whose images the cutoff only just misses."""
    flags = block.sizes == 1
    for index in np.flatnonzero(flags & block.pbc.any(1)):
        flags[index] = block.config_types[index].lower().replace("_", "") == "isolatedatom"
    return flags
