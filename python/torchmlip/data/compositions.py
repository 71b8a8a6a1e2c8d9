"""Energies per atom by composition, and the energies of the elements that fit them best."""

from array import array
from typing import NamedTuple

import numpy as np
from ase import Atoms


class ElementFit(NamedTuple):
    energies: np.ndarray  # eV, by element; the smallest that fit
    uncertainties: np.ndarray  # standard errors
    is_unique: bool
    residuals: np.ndarray  # eV per atom, by frame


class EnergyTable:
    def __init__(self) -> None:
        self._compositions: dict[bytes, int] = {}
        self._kinds, self._energies = array("q"), array("d")

    def add(self, atoms: Atoms, energy: float) -> None:
        key = np.stack(np.unique(atoms.numbers, return_counts=True)).astype(np.int32).tobytes()
        self._kinds.append(self._compositions.setdefault(key, len(self._compositions)))
        self._energies.append(energy / len(atoms))

    @property
    def per_atom(self) -> np.ndarray:
        return np.array(self._energies)

    @property
    def kinds(self) -> np.ndarray:
        """Each frame's row in `shares`."""
        return np.array(self._kinds, dtype=int)

    def shares(self, numbers: list[int]) -> np.ndarray:
        """[compositions, elements]"""
        shares = np.zeros((len(self._compositions), len(numbers)))
        for row, key in enumerate(self._compositions):
            present, counts = np.frombuffer(key, np.int32).reshape(2, -1)
            shares[row, [numbers.index(number) for number in present]] = counts / counts.sum()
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
