"""A solute by the model, in classical water. Needs openmm-ml (pip install openmmml).

Usage: python mixed.py MODEL.pt SOLUTE.pdb [STEPS]
"""

import sys

import openmm
from openmm import app, unit
from openmmml import MLPotential

SEED = 1


def main(model: str, solute: str, steps: str = "10000") -> None:
    pdb = app.PDBFile(solute)
    field = app.ForceField("amber14/protein.ff14SB.xml", "amber14/tip3p.xml")
    solvated = app.Modeller(pdb.topology, pdb.positions)
    solvated.addSolvent(field, boxSize=(2.0, 2.0, 2.0))
    classical = field.createSystem(solvated.topology, app.PME, 0.9 * unit.nanometer)

    potential = MLPotential("mlip", modelPath=model, returnEnergyType="interaction_energy")
    atoms = list(range(pdb.topology.getNumAtoms()))
    system = potential.createMixedSystem(solvated.topology, classical, atoms)

    integrator = openmm.LangevinMiddleIntegrator(300, 1 / unit.picosecond, 0.5 * unit.femtosecond)
    integrator.setRandomNumberSeed(SEED)
    simulation = app.Simulation(solvated.topology, system, integrator)
    simulation.context.setPositions(solvated.positions)
    simulation.minimizeEnergy(maxIterations=200)
    simulation.context.setVelocitiesToTemperature(300, SEED)
    interval = max(1, int(steps) // 10)
    simulation.reporters.append(
        app.StateDataReporter(sys.stdout, interval, True, potentialEnergy=True, temperature=True)
    )
    simulation.step(int(steps))


if __name__ == "__main__":
    main(*sys.argv[1:])
