"""Energies per atom by composition, and the energies of the elements that fit them best."""

from array import array
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from torchmlip.data.block import Block


class ElementFit(NamedTuple):
    energies: np.ndarray  # eV, by element; the smallest that fit
    uncertainties: np.ndarray  # standard errors
    is_unique: bool
    residuals: np.ndarray  # eV per atom, by frame


# The sum of its atoms' marks tells a composition from all others.
MARKS = np.random.default_rng(0).integers(0, 2**64, len(chemical_symbols), np.uint64)


class Compositions:
    """Numbers them in the order in which they appear."""

    def __init__(self) -> None:
        self.known: list[np.ndarray] = []  # [2, elements]: atomic numbers and their counts
        self._indices: dict[int, int] = {}

    def indices(self, numbers: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Of some frames, whose atoms follow each other in `numbers`."""
        starts = np.cumsum(sizes) - sizes
        marks = np.add.reduceat(MARKS[numbers], starts).tolist()
        for frame, mark in enumerate(marks):
            if mark not in self._indices:
                own = numbers[starts[frame] : starts[frame] + sizes[frame]]
                self._indices[mark] = len(self.known)
                self.known.append(np.stack(np.unique(own, return_counts=True)).astype(np.int32))
        return np.fromiter(map(self._indices.get, marks), np.int32, len(marks))


class EnergyTable:
    def __init__(self) -> None:
        self._compositions = Compositions()
        self._kinds, self._energies = array("i"), array("d")

    def add(self, atoms: Atoms, energy: float) -> None:
        self._extend(atoms.numbers, np.array([len(atoms)]), np.array([energy]))

    def add_block(self, block: Block, wanted: np.ndarray) -> None:
        if wanted.any():
            numbers = block.numbers[wanted[block.owners]]
            self._extend(numbers, block.sizes[wanted], block.energies[wanted])

    def _extend(self, numbers: np.ndarray, sizes: np.ndarray, energies: np.ndarray) -> None:
        self._kinds.frombytes(self._compositions.indices(numbers, sizes).tobytes())
        self._energies.frombytes((energies / sizes).tobytes())

    @property
    def per_atom(self) -> np.ndarray:
        return np.array(self._energies)

    @property
    def kinds(self) -> np.ndarray:
        """Each frame's row in `shares`."""
        return np.array(self._kinds, dtype=int)

    def shares(self, numbers: list[int]) -> np.ndarray:
        """[compositions, elements]"""
        shares = np.zeros((len(self._compositions.known), len(numbers)))
        columns = np.zeros(len(chemical_symbols), int)
        columns[numbers] = range(len(numbers))
        for row, (present, counts) in enumerate(self._compositions.known):
            shares[row, columns[present]] = counts / counts.sum()
        return shares

    def fit(
        self,
        numbers: list[int],
        start: np.ndarray | None = None,
        used: np.ndarray | None = None,
        freedom: np.ndarray | None = None,
    ) -> ElementFit:
        """Least squares for the changes to `start`, over the `used` frames.

        Where the frames leave a choice, elements with a larger `freedom` change first.
        """
        if not self._kinds:
            return ElementFit(np.zeros(len(numbers)), np.zeros(len(numbers)), False, np.zeros(0))
        shares, kinds = self.shares(numbers), self.kinds
        targets = self.per_atom - (0 if start is None else (shares @ start)[kinds])
        weights = np.ones(len(kinds)) if used is None else used.astype(float)
        freedom = np.ones(len(numbers)) if freedom is None else freedom
        roots = np.sqrt(np.bincount(kinds, weights, len(shares)))
        means = np.bincount(kinds, weights * targets, len(shares)) / np.maximum(roots, 1)
        design = shares * freedom * roots[:, None]
        inverse = freedom[:, None] * np.linalg.pinv(design, 1e-9)
        residuals = targets - (shares @ inverse @ means)[kinds]
        spread = np.sqrt(np.sum(weights * residuals**2) / max(weights.sum() - len(numbers), 1))
        is_unique = np.linalg.matrix_rank(design) == len(numbers)
        return ElementFit(
            inverse @ means, spread * np.linalg.norm(inverse, axis=1), bool(is_unique), residuals
        )
