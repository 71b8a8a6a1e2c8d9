"""A model trained on PBE, plus D3. Usage: python dispersion.py MODEL.pt SYSTEM.pdb [STEPS]

It needs `pip install dftd3`.
"""

import sys

import openmm
from ase import Atoms, units
from dftd3.ase import DFTD3
from openmm import app, unit
from torchmlip.openmm import create_system

CUTOFFS = {"disp2": 20.0, "cn": 15.0}  # Å, as in `dispersion/d3 bj pbe 20 15`
KILOJOULE_PER_MOLE = units.kJ / units.mol  # eV


def d3_force(topology: app.Topology) -> openmm.Force:
    """With Becke and Johnson's damping, and without the three-body term."""
    periodic = topology.getPeriodicBoxVectors() is not None
    atoms = Atoms([atom.element.atomic_number for atom in topology.atoms()], pbc=periodic)
    atoms.calc = DFTD3(method="pbe", damping="d3bj", realspace_cutoff=CUTOFFS)

    def compute(state: openmm.State) -> tuple[float, object]:
        atoms.positions = state.getPositions(asNumpy=True).value_in_unit(unit.angstrom)
        if periodic:
            atoms.cell = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.angstrom)
        forces = atoms.get_forces() * units.nm / KILOJOULE_PER_MOLE
        return atoms.get_potential_energy() / KILOJOULE_PER_MOLE, forces

    force = openmm.PythonForce(compute)
    force.setUsesPeriodicBoundaryConditions(periodic)
    return force


def main(model: str, structure: str, steps: str = "1000") -> None:
    pdb = app.PDBFile(structure)
    system = create_system(model, pdb.topology)
    system.addForce(d3_force(pdb.topology))
    integrator = openmm.LangevinMiddleIntegrator(300, 1 / unit.picosecond, 0.5 * unit.femtosecond)
    simulation = app.Simulation(pdb.topology, system, integrator)
    simulation.context.setPositions(pdb.positions)
    simulation.context.setVelocitiesToTemperature(300)
    interval = max(1, int(steps) // 10)
    simulation.reporters.append(
        app.StateDataReporter(sys.stdout, interval, True, potentialEnergy=True, temperature=True)
    )
    simulation.step(int(steps))


if __name__ == "__main__":
    main(*sys.argv[1:])
