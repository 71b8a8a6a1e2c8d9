"""The perfect crystal: its cell, equation of state and elastic constants."""

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_strain
from ase.units import GPa

from torchmlip.properties.subject import Subject, Values
from torchmlip.properties.symmetry import standard_cell, symmetry_of

VOLUME_RATIOS = np.linspace(0.94, 1.06, 9)
STRAIN = 0.005


def cell(subject: Subject) -> Values:
    atoms = subject.atoms
    return {
        "space_group": str(symmetry_of(atoms).international),
        "lattice_lengths": atoms.cell.lengths().tolist(),
        "lattice_angles": atoms.cell.angles().tolist(),
        "volume_per_atom": atoms.get_volume() / len(atoms),
        "energy_per_atom": subject.energy_per_atom,
    }


def deformed(atoms: Atoms, matrix: np.ndarray) -> Atoms:
    copy = atoms.copy()
    copy.set_cell(atoms.cell @ matrix, scale_atoms=True)
    return copy


def equation_of_state(subject: Subject) -> Values:
    """Birch and Murnaghan's third-order form is a cubic in x = (V / V₀)^(−2/3)."""
    atoms, energies = standard_cell(subject.atoms, primitive=True), []
    for ratio in VOLUME_RATIOS:
        start = deformed(atoms, ratio ** (1 / 3) * np.eye(3))
        relaxed = subject.relaxed(start, "a scaled cell", with_cell=True, keep_volume=True)
        energies.append(subject.energy(relaxed) / len(atoms) - subject.energy_per_atom)
    volume = atoms.get_volume() / len(atoms)
    cubic = np.polynomial.Polynomial.fit(VOLUME_RATIOS ** (-2 / 3), energies, 3)
    second, third = cubic.deriv(2)(1.0), cubic.deriv(3)(1.0)
    return {
        "bulk_modulus": float(4 / 9 * second / volume / GPa),
        "bulk_modulus_derivative": float(4 + 2 / 3 * third / second),
        "equation_of_state": {"volumes": (volume * VOLUME_RATIOS).tolist(), "energies": energies},
    }


def elastic_constants(subject: Subject) -> Values:
    """In the Cartesian axes of the given cell, with the atoms relaxed at each strain."""
    atoms = standard_cell(subject.atoms, primitive=True, as_oriented=True)

    def stress(strain: np.ndarray) -> np.ndarray:
        strained = deformed(atoms, voigt_6_to_full_3x3_strain(strain))
        return subject.relaxed(strained, "a strained cell").get_stress()

    slopes = np.array([stress(x) - stress(-x) for x in STRAIN * np.eye(6)]) / (2 * STRAIN * GPa)
    constants = (slopes + slopes.T) / 2
    if np.linalg.eigvalsh(constants)[0] <= 0:
        subject.note("The elastic constants are not positive definite: the crystal is unstable.")
    return {"elastic_constants": constants.tolist()}
