"""Prints the seconds of one step: `one_step.py ASE|OpenMM MODEL FRAMES`."""

import sys
import timeit
from collections.abc import Callable

import ase.io
import numpy as np
from ase import Atoms


def in_ase(model: str, atoms: Atoms) -> Callable[[], object]:
    from torchmlip.ase import MLIPCalculator

    atoms.calc = MLIPCalculator(model, "cpu")

    def step() -> np.ndarray:
        atoms.positions[0, 0] += 1e-6
        return atoms.get_forces()

    return step


def in_openmm(model: str, atoms: Atoms) -> Callable[[], object]:
    import openmm
    from openmm import app
    from torchmlip.openmm import create_system

    topology = app.Topology()
    residue = topology.addResidue("ALL", topology.addChain())
    for symbol in atoms.symbols:
        topology.addAtom(symbol, app.Element.getBySymbol(symbol), residue)
    if atoms.pbc.all():
        topology.setPeriodicBoxVectors(atoms.cell.array / 10)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(
        create_system(model, topology), openmm.VerletIntegrator(1e-6), platform
    )
    context.setPositions(atoms.positions / 10)
    return lambda: context.getIntegrator().step(1)


if __name__ == "__main__":
    engine, model_file, frames = sys.argv[1:]
    make = {"ASE": in_ase, "OpenMM": in_openmm}[engine]
    print(min(timeit.repeat(make(model_file, ase.io.read(frames, 0)), number=100, repeat=10)) / 100)
