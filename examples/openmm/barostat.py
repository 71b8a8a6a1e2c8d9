"""A box of water at 300 K and 1 bar. Usage: python barostat.py MODEL.pt [STEPS]"""

import sys

import openmm
from openmm import app, unit
from torchmlip.openmm import create_system

SEED = 1


def main(model: str, steps: str = "10000") -> None:
    water = app.Modeller(app.Topology(), [])
    water.addSolvent(app.ForceField("tip3p.xml"), boxSize=(1.3, 1.3, 1.3))  # only to place them
    system = create_system(model, water.topology)
    system.addForce(openmm.MonteCarloBarostat(1 * unit.bar, 300, 10))
    integrator = openmm.LangevinMiddleIntegrator(300, 5 / unit.picosecond, 0.5 * unit.femtosecond)
    integrator.setRandomNumberSeed(SEED)
    simulation = app.Simulation(water.topology, system, integrator)
    simulation.context.setPositions(water.positions)
    simulation.context.setVelocitiesToTemperature(300, SEED)

    interval = max(1, int(steps) // 10)
    simulation.reporters.append(
        app.StateDataReporter(sys.stdout, interval, True, temperature=True, density=True)
    )
    simulation.step(int(steps))


if __name__ == "__main__":
    main(*sys.argv[1:])
