"""Many frames as a few long arrays, so that a pass over a data set costs little for each frame."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from ase import Atoms

from torchmlip.data.frames import FIXED, KINETIC_STRESS, Frame, Labels

BLOCK_ATOMS = 2048
BY_ATOM = ("numbers", "positions", "forces", "fixed")


@dataclass
class Block:
    """In eV and Å. NaN stands for no label."""

    sizes: np.ndarray  # [frames], atoms
    numbers: np.ndarray  # [atoms]
    positions: np.ndarray  # [atoms, 3]
    forces: np.ndarray  # [atoms, 3]
    fixed: np.ndarray  # [atoms]: those that the calculation held in place
    cells: np.ndarray  # [frames, 3, 3]
    pbc: np.ndarray  # [frames, 3]
    energies: np.ndarray  # [frames]
    stresses: np.ndarray  # [frames, 3, 3]
    is_kinetic: np.ndarray  # [frames]: whether the stress includes the atoms' motion
    weights: np.ndarray  # [frames, 3], of the labels
    files: np.ndarray  # [frames], str
    places: np.ndarray  # [frames], in the file, from 1
    config_types: np.ndarray  # [frames], str
    extras: np.ndarray  # [frames]: None, or the file's other keys and its other columns

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> np.ndarray:
        """Each atom's frame."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Zero where there is no stress, as in `volume_of`."""
        return np.abs(np.linalg.det(self.cells)) * self.pbc.any(1)

    def total(self, by_atom: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_atom, self.starts)

    def largest(self, by_atom: np.ndarray) -> np.ndarray:
        """NaN only where all of a frame's values are."""
        return np.fmax.reduceat(by_atom, self.starts)

    def has_labels(self) -> np.ndarray:
        """[frames, 3]"""
        firsts = (self.energies, self.largest(self.forces[:, 0]), self.stresses[:, 0, 0])
        return ~np.isnan(np.stack(firsts, 1))

    def drop_labels_(self, unwanted: np.ndarray) -> None:
        """[frames, 3]"""
        self.energies[unwanted[:, 0]] = np.nan
        self.forces[unwanted[self.owners, 1]] = np.nan
        self.stresses[unwanted[:, 2]] = np.nan

    def select(self, wanted: np.ndarray) -> Self:
        if wanted.all():
            return self
        atoms = wanted[self.owners]
        names = (field.name for field in fields(self))
        return type(self)(*(getattr(self, n)[atoms if n in BY_ATOM else wanted] for n in names))

    def origin(self, index: int | np.integer) -> str:
        return f"{self.files[index]}, frame {self.places[index]}"

    def frame(self, index: int | np.integer) -> Frame:
        own = slice(self.starts[index], self.starts[index] + self.sizes[index])
        info: dict[str, Any]
        info, columns = self.extras[index] or ({"config_type": self.config_types[index]}, {})
        atoms = Atoms(
            numbers=self.numbers[own],
            positions=self.positions[own],
            cell=self.cells[index],
            pbc=self.pbc[index],
            info=info,
        )
        atoms.arrays.update({k: x for k, x in columns.items() if k not in atoms.arrays})
        if self.fixed[own].any():
            atoms.arrays[FIXED] = self.fixed[own].copy()
        if self.is_kinetic[index]:
            atoms.info[KINETIC_STRESS] = True
        energy, forces, stress = self.energies[index], self.forces[own], self.stresses[index]
        labels = Labels(
            None if np.isnan(energy) else float(energy),
            None if np.isnan(forces[:, 0]).all() else forces.copy(),
            None if np.isnan(stress[0, 0]) else stress.copy(),
        )
        return Frame(atoms, labels, self.origin(index), tuple(self.weights[index].tolist()))

    def frames(self) -> Iterator[Frame]:
        return map(self.frame, range(len(self)))


def as_objects(values: list[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))
