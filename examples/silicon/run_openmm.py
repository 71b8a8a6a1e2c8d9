"""Continue in OpenMM from the last frame of in.nve, and compare the three engines' forces there.

Usage: python run_openmm.py MODEL.pt final.dump [STEPS]
"""

import sys

import ase.io
import numpy as np
import openmm
from openmm import app, unit
from torchmlip.ase import MLIPCalculator
from torchmlip.openmm import create_system

ELECTRONVOLT = unit.elementary_charge * unit.volt * unit.AVOGADRO_CONSTANT_NA


def total_energy(context: openmm.Context) -> float:
    state = context.getState(getEnergy=True)
    return (state.getPotentialEnergy() + state.getKineticEnergy()) / ELECTRONVOLT


def main(model: str, dump: str, steps: str = "500") -> None:
    atoms = ase.io.read(dump, format="lammps-dump-text")
    topology = app.Topology()
    residue = topology.addResidue("SI", topology.addChain())
    for symbol in atoms.symbols:
        topology.addAtom(symbol, app.Element.getBySymbol(symbol), residue)
    topology.setPeriodicBoxVectors(atoms.cell.array * unit.angstrom)

    system = create_system(model, topology)
    integrator = openmm.VerletIntegrator(1 * unit.femtosecond)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(atoms.positions * unit.angstrom)

    in_ase = MLIPCalculator(model).get_forces(atoms)
    forces = context.getState(getForces=True).getForces(asNumpy=True)
    in_openmm = forces.value_in_unit(unit.kilojoule_per_mole / unit.angstrom)
    in_openmm = in_openmm / ELECTRONVOLT.value_in_unit(unit.kilojoule_per_mole)
    for engine, found in (("LAMMPS", atoms.get_forces()), ("OpenMM", in_openmm)):
        print(
            f"{engine} forces differ from ASE's by at most {np.abs(found - in_ase).max():.1e} eV/Å"
        )

    context.setVelocitiesToTemperature(1000 * unit.kelvin, 1)
    before = total_energy(context)
    integrator.step(int(steps))
    change = 1000 * (total_energy(context) - before) / len(atoms)
    backend = type(system.getForce(0)).__name__
    print(f"OpenMM ({backend}) ran {steps} steps; the total energy moved {change:+.3f} meV/atom")


if __name__ == "__main__":
    main(*sys.argv[1:])
