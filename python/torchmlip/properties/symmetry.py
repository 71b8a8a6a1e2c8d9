"""The cells and symmetries of a relaxed crystal, through spglib."""

import warnings
from typing import Any

import numpy as np
import spglib
from ase import Atoms

TOLERANCE = 0.02  # Å


def call_spglib(function: Any, atoms: Atoms, **options: bool) -> Any:
    cell = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
    with warnings.catch_warnings():  # of a change to how it reports errors
        warnings.simplefilter("ignore", DeprecationWarning)
        return function(cell, symprec=TOLERANCE, **options)


def symmetry_of(atoms: Atoms) -> Any:
    return call_spglib(spglib.get_symmetry_dataset, atoms)


def standard_cell(atoms: Atoms, primitive: bool = False, as_oriented: bool = False) -> Atoms:
    """The conventional or the primitive cell. `as_oriented` keeps the Cartesian axes."""
    cell, fractions, numbers = call_spglib(
        spglib.standardize_cell, atoms, to_primitive=primitive, no_idealize=as_oriented
    )
    return Atoms(numbers, scaled_positions=fractions, cell=cell, pbc=True)


def repeats_for(atoms: Atoms, width: float) -> np.ndarray:
    """The copies along each cell vector that put opposite faces `width` Å apart."""
    return np.ceil(width * atoms.cell.reciprocal().lengths()).astype(int)
