"""One structure through real LAMMPS or OpenMM, with the results in ASE's units and signs."""

import ase.io
import numpy as np
import pytest
from ase import units

from support.programs import run, succeeded
from support.structures import ELEMENTS

LAMMPS_BAR = 1 / 1.6021765e6  # eV/Å³, by LAMMPS's own constant
VOIGT = [0, 1, 2, 5, 4, 3]  # LAMMPS's order to ASE's
EXTRAPOLATION = "\nfix far all pair 1 mlip extrapolation 0"


class Partial(dict):
    """The results of an engine that is known not to give some."""

    def __init__(self, lacks, **results):
        super().__init__(results)
        self.lacks = {*lacks, "extrapolation"} - results.keys()


TOTALS_ONLY = ("energies", "stress", "stresses")


def lammps_system(atoms, types, box_options=""):
    """Input lines that make `atoms`, whose cell must be lower triangular, off the origin."""
    origin = np.array([-1.3, 0.4, 2.1])
    cell = atoms.cell.array
    bounds = " ".join(
        f"{low} {low + size}" for low, size in zip(origin, cell.diagonal(), strict=True)
    )
    lines = [
        "boundary " + " ".join("p" if periodic else "f" for periodic in atoms.pbc),
        f"region box prism {bounds} {cell[1, 0]} {cell[2, 0]} {cell[2, 1]}",
        f"create_box {len(types)} box {box_options}",
        "mass * 1.0",
    ]
    for symbol, position in zip(
        atoms.symbols, atoms.get_positions(wrap=True) + origin, strict=True
    ):
        lines.append(
            f"create_atoms {types.index(symbol) + 1} single {' '.join(map(str, position))}"
        )
    return "\n".join(lines)


def run_lammps(folder, script, ranks=1, env=None, options=(), program=("lmp",)):
    (folder / "in.test").write_text(script)
    launcher = ["mpirun", "-np", ranks] if ranks > 1 else []
    return run(*launcher, *program, *options, "-in", "in.test", cwd=folder, env=env, timeout=400)


def snapshot(name, columns=""):
    """Input lines that save the atoms with the energy and forces of the last step."""
    return f"""write_dump all custom {name}.dump id element x y z fx fy fz {columns} &
modify element {" ".join(ELEMENTS)} sort id format float %.17g
print "$(pe:%.17g)" file {name}.energy
"""


def read_snapshot(folder, name):
    atoms = ase.io.read(folder / f"{name}.dump", format="lammps-dump-text")
    energy = np.loadtxt(folder / f"{name}.energy")
    return atoms, Partial(TOTALS_ONLY, energy=energy, forces=atoms.get_forces())


def lammps_results(folder, jobs, ranks=1, unit_style="metal", stress=True, program=("lmp",)):
    """The results of each (atoms, types, pair commands), all from one start of LAMMPS.

    Pair commands that end with `EXTRAPOLATION` also get that.
    """
    computes = (
        "compute stress all stress/atom NULL virial\ncompute pressure all pressure NULL virial"
    )
    pressure = " ".join(f"$(c_pressure[{k}]:%.17g)" for k in range(1, 7))
    script = ""
    for index, (atoms, types, pair_commands) in enumerate(jobs):
        own_columns = " c_stress[*]" * stress + " f_far" * (EXTRAPOLATION in pair_commands)
        script += f"""
clear
units {unit_style}
{lammps_system(atoms, types)}
{pair_commands}
compute energy all pe/atom
{computes * stress}
thermo_style custom pe {"c_pressure[*]" * stress}
dump all all custom 1 atoms.{index} id fx fy fz c_energy{own_columns}
dump_modify all sort id format float %.17g
run 0 post no
print "$(pe:%.17g) {pressure * stress}" file totals.{index}
"""
    succeeded(run_lammps(folder, script, ranks, program=program))
    results = []
    for index, (atoms, _, pair_commands) in enumerate(jobs):
        totals = np.loadtxt(folder / f"totals.{index}", ndmin=1)
        columns = np.loadtxt(folder / f"atoms.{index}", skiprows=9, ndmin=2)
        found = {"energy": totals[0], "forces": columns[:, 1:4], "energies": columns[:, 4]}
        if EXTRAPOLATION in pair_commands:
            found["extrapolation"] = columns[:, -1]
        results.append(Partial(() if stress else ("stress", "stresses"), **found))
        if stress:
            results[-1]["stress"] = -totals[1:][VOIGT] * LAMMPS_BAR
            results[-1]["stresses"] = columns[:, 5:][:, VOIGT] * LAMMPS_BAR / atoms.get_volume()
    return results


def pair_lines(model, types, settings="", style="mlip"):
    return f"pair_style {style} {settings}\npair_coeff * * {model} {' '.join(types)}"


def lammps_input(atoms, model):
    return f"units metal\n{lammps_system(atoms, ELEMENTS)}\n{pair_lines(model, ELEMENTS)}"


def topology_of(atoms):
    app = pytest.importorskip("openmm.app")
    topology = app.Topology()
    residue = topology.addResidue("MOL", topology.addChain())
    for symbol in atoms.symbols:
        topology.addAtom(
            symbol, None if symbol == "X" else app.Element.getBySymbol(symbol), residue
        )
    if atoms.pbc.all():
        topology.setPeriodicBoxVectors(atoms.cell.array / 10)
    return topology


def openmm_context(system, platform="Reference"):
    import openmm

    integrator = openmm.VerletIntegrator(0.001)
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform))


def openmm_results(system, atoms, platform="Reference", **parameters):
    return results_in(openmm_context(system, platform), atoms, **parameters)


def results_in(context, atoms, **parameters):
    context.setPositions(atoms.positions / 10)
    if atoms.pbc.all():
        context.setPeriodicBoxVectors(*atoms.cell.array / 10)
    for name, value in parameters.items():
        context.setParameter(name, value)
    state = context.getState(getEnergy=True, getForces=True)
    codata = units.create_units("2018")
    electronvolts = codata["kJ"] / codata["mol"]
    return Partial(
        TOTALS_ONLY,
        energy=state.getPotentialEnergy()._value * electronvolts,
        forces=state.getForces(asNumpy=True)._value * electronvolts / 10,
    )


def ase_results(calculator, atoms):
    calculator.calculate(atoms)
    return dict(calculator.results)


def assert_same_results(found, expected, tolerance=1e-9):
    """All that is expected must be there. Energies get the rounding of their reference part too."""
    assert np.abs(expected["forces"]).max() > 1e-3
    for name in expected.keys() - getattr(found, "lacks", set()) - {"free_energy"}:
        np.testing.assert_allclose(
            found[name], expected[name], rtol=1e-14, atol=tolerance, err_msg=name
        )
