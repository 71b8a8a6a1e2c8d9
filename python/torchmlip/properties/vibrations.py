"""Harmonic vibrations by finite differences, through ASE: a crystal's bands, a molecule's modes."""

import tempfile
import warnings

import numpy as np
from ase import units
from ase.phonons import Phonons
from ase.vibrations import Vibrations

from torchmlip.properties.subject import Subject, Values
from torchmlip.properties.symmetry import repeats_for, standard_cell

DISPLACEMENT = 0.01  # Å
SUPERCELL_WIDTH = 13.0  # Å
PATH_POINTS = 200
TERAHERTZ = 1e12 * units._hplanck / units._e  # eV
UNSTABLE_PHONON, UNSTABLE_MODE = -0.1, -30.0  # THz and cm⁻¹; above these lies numerical noise
LINEAR = 1e-4  # the smallest moment of inertia, over the largest


def phonons(subject: Subject) -> Values:
    """In THz, with imaginary frequencies as negative ones."""
    unit = standard_cell(subject.atoms, primitive=True)
    repeats = tuple((repeats_for(unit, SUPERCELL_WIDTH) | 1).tolist())  # odd, so that it is centred
    path = unit.cell.bandpath(npoints=PATH_POINTS)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of a default that odd supercells ignore
        modes = Phonons(unit, subject.calculator, repeats, name=folder, delta=DISPLACEMENT)
        modes.run()
        modes.read(acoustic=True)
    frequencies = np.sort(modes.band_structure(path.kpts, verbose=False), axis=1) / TERAHERTZ
    if frequencies.min() < UNSTABLE_PHONON:
        subject.note(
            f"A phonon is imaginary, {-frequencies.min():.2g}i THz: the crystal is unstable."
        )
    distances, ticks, labels = path.get_linear_kpoint_axis()
    bands = {
        "distances": distances.tolist(),
        "frequencies": frequencies.tolist(),
        "points": [[label, float(tick)] for label, tick in zip(labels, ticks, strict=True)],
    }
    return {"phonon_bands": bands, "highest_phonon": float(frequencies.max())}


def frequencies(subject: Subject) -> Values:
    """In cm⁻¹, without the translations and rotations, and with imaginary ones as negative."""
    atoms = subject.attached(subject.atoms)
    with tempfile.TemporaryDirectory() as folder:
        modes = Vibrations(atoms, name=folder, delta=DISPLACEMENT / 2)
        modes.run()
        found = modes.get_frequencies()
    signed, moments = found.real - found.imag, atoms.get_moments_of_inertia()
    rigid = 5 if moments.min() < LINEAR * moments.max() else 6
    signed = np.sort(signed[np.argsort(np.abs(signed))[rigid:]])
    if signed.min() < UNSTABLE_MODE:
        subject.note(f"A mode is imaginary, {-signed.min():.0f}i cm⁻¹: the geometry is a saddle.")
    return {"frequencies": signed.tolist()}
