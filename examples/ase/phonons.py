"""Relax silicon's cell, then draw its phonons to phonons.png. Usage: python phonons.py MODEL.pt"""

import sys
import tempfile

from ase import units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.phonons import Phonons
from matplotlib.figure import Figure
from torchmlip.ase import MLIPCalculator

TERAHERTZ = units._e / units._hplanck / 1e12  # in one eV


def main(model: str) -> None:
    atoms = bulk("Si", a=5.43)
    atoms.calc = MLIPCalculator(model)
    BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-3, steps=100)
    print(f"Lattice constant: {(4 * atoms.get_volume()) ** (1 / 3):.4f} Å")

    with tempfile.TemporaryDirectory() as cache:
        phonons = Phonons(atoms, atoms.calc, supercell=(4, 4, 4), delta=0.02, name=cache)
        phonons.run()
        phonons.read(acoustic=True)
    path = atoms.cell.bandpath("GXKGL", npoints=150)
    frequencies = TERAHERTZ * phonons.band_structure(path.kpts, verbose=False)
    print(f"At Γ: {' '.join(f'{value:.2f}' for value in frequencies[0])} THz")

    along, ticks, labels = path.get_linear_kpoint_axis()
    axes = Figure(layout="constrained").subplots()
    axes.plot(along, frequencies, color="C0")
    axes.set(xticks=ticks, xticklabels=[name.replace("G", "Γ") for name in labels], ylabel="THz")
    axes.figure.savefig("phonons.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
