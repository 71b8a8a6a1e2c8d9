"""A molecule in vacuum at 300 K. Usage: python vacuum.py MODEL.pt MOLECULE.pdb [STEPS]"""

import sys

import openmm
from openmm import app, unit
from torchmlip.openmm import create_system

SEED = 1


def main(model: str, molecule: str, steps: str = "10000") -> None:
    pdb = app.PDBFile(molecule)
    system = create_system(model, pdb.topology, reference_energies=False)
    integrator = openmm.LangevinMiddleIntegrator(300, 1 / unit.picosecond, 0.5 * unit.femtosecond)
    integrator.setRandomNumberSeed(SEED)
    simulation = app.Simulation(pdb.topology, system, integrator)
    simulation.context.setPositions(pdb.positions)
    simulation.minimizeEnergy(maxIterations=20)
    simulation.context.setVelocitiesToTemperature(300, SEED)

    interval = max(1, int(steps) // 10)
    simulation.reporters += [
        app.DCDReporter("vacuum.dcd", interval),
        app.StateDataReporter(sys.stdout, interval, True, potentialEnergy=True, temperature=True),
    ]
    simulation.step(int(steps))


if __name__ == "__main__":
    main(*sys.argv[1:])
