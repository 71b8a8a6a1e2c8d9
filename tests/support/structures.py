"""Small structures with awkward geometry, made of hydrogen, carbon and oxygen."""

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator

ELEMENTS = ["H", "C", "O"]


def packing(count, cell, seed=0, pbc=True):
    """Random atoms of all elements, at least 1.1 Å apart."""
    generator = np.random.default_rng(seed)
    atoms = Atoms(cell=cell, pbc=True)
    while len(atoms) < count:
        trial = atoms + Atoms(ELEMENTS[len(atoms) % 3], [generator.random(3) @ atoms.cell.array])
        if not atoms or trial.get_distances(-1, range(len(atoms)), mic=True).min() > 1.1:
            atoms = trial
    atoms.pbc = pbc
    return atoms


def triclinic(seed=0):
    return packing(12, [[5.6, 0, 0], [1.1, 5.2, 0], [-0.8, 0.9, 5.4]], seed)


def many():
    """Enough atoms for several tiles and for recomputation. Few neighbours keep them quick."""
    atoms = triclinic().repeat((3, 3, 1))
    atoms.set_cell(1.3 * atoms.cell, scale_atoms=True)
    return atoms


def thin():
    """Each atom has several images of itself within the cutoff."""
    return packing(3, [[2.9, 0, 0], [0.7, 3.1, 0], [0.4, -0.5, 3.6]])


def slab():
    return packing(9, [[4.6, 0, 0], [1.0, 4.8, 0], [0, 0, 5.0]], pbc=[True, True, False])


def ethanol(seed=0):
    atoms = molecule("CH3CH2OH")
    atoms.rattle(0.05, seed=seed)
    return atoms


def corner():
    """A molecule and a lone atom in a box so large that some ranks get no atom."""
    atoms = ethanol() + Atoms("O", [[28, 3, 3]])
    atoms.translate([3.5, 3, 3])
    atoms.cell, atoms.pbc = [40, 40, 40], True
    return atoms


def labelled_alloys(count):
    """Small Cu-Au cells, labelled by ASE's effective-medium theory."""
    frames = []
    for seed in range(count):
        atoms = bulk("Cu", a=3.65 + 0.015 * (seed * 7 % 20), cubic=True).repeat((2, 1, 1))
        atoms.symbols[: 1 + seed % 5] = "Au"
        atoms.rattle(0.1, seed=seed)
        atoms.calc = EMT()
        labels = (atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress())
        atoms.calc = SinglePointCalculator(
            atoms, energy=labels[0], forces=labels[1], stress=labels[2]
        )
        frames.append(atoms)
    return frames


def labelled_clusters(count):
    """The atoms of those cells alone."""
    frames = [
        Atoms(cell.numbers, cell.positions, calculator=EMT()) for cell in labelled_alloys(count)
    ]
    for atoms in frames:
        labels = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
        atoms.calc = SinglePointCalculator(atoms, **labels)
    return frames


def pure_frames(element, count, seed=0):
    """Rattled crystals of one metal, labelled by EMT."""
    frames = []
    for index in range(count):
        atoms = bulk(element, cubic=True).repeat((2, 1, 1))
        atoms.rattle(0.1, seed=seed + index)
        atoms.calc = EMT()
        labels = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
        atoms.calc = SinglePointCalculator(atoms, **labels)
        frames.append(atoms)
    return frames
