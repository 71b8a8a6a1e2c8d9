"""A structure with the calculator that describes it, and the relaxations that properties use."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, LBFGS

Values = dict[str, Any]  # as in the JSON

TIGHT_FORCE, LOOSE_FORCE = 5e-4, 5e-3  # eV/Å; for geometries, and for energies alone
MOST_STEPS = 1000
MOST_ATOMS_FOR_BFGS = 60  # it diagonalises a Hessian in each step
LONE_BOX = 15.0  # Å


class Subject:
    """`atoms` is the given structure, relaxed. `notes` collects what a reader must know."""

    def __init__(self, atoms: Atoms, calculator: BaseCalculator) -> None:
        self.calculator = calculator
        self.notes: list[str] = []
        bare = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
        self.atoms = self.relaxed(bare, "the structure", with_cell=bool(atoms.pbc.all()))
        self.energy_per_atom = self.energy(self.atoms) / len(atoms)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def attached(self, atoms: Atoms) -> Atoms:
        copy = atoms.copy()
        copy.calc = self.calculator
        return copy

    def energy(self, atoms: Atoms) -> float:
        return float(self.attached(atoms).get_potential_energy())

    def lone_energy(self, symbol: str) -> float:
        return self.energy(Atoms([symbol], cell=[LONE_BOX] * 3, pbc=self.atoms.pbc))

    def relaxed(
        self,
        atoms: Atoms,
        what: str,
        force: float = TIGHT_FORCE,
        with_cell: bool = False,
        keep_volume: bool = False,
    ) -> Atoms:
        atoms = self.attached(atoms)
        moved: Any = FrechetCellFilter(atoms, constant_volume=keep_volume) if with_cell else atoms
        optimizer = BFGS if len(atoms) <= MOST_ATOMS_FOR_BFGS else LBFGS
        if not optimizer(moved, logfile=None, maxstep=0.1).run(force, MOST_STEPS):
            left = np.linalg.norm(moved.get_forces(), axis=1).max()
            self.note(f"The relaxation of {what} did not converge: {left:.2g} eV/Å is left.")
        return atoms


def cohesive_energy(subject: Subject) -> Values:
    symbols = subject.atoms.get_chemical_symbols()
    lone = sum(subject.lone_energy(name) * symbols.count(name) for name in sorted(set(symbols)))
    return {"cohesive_energy": lone / len(symbols) - subject.energy_per_atom}
