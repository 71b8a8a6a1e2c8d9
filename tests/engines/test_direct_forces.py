"""Each engine warns of a model that is not conservative, and refuses what needs a pressure."""

import logging

import pytest
from ase.calculators.calculator import PropertyNotImplementedError
from support.engines import lammps_input, run_lammps, topology_of
from support.programs import succeeded
from support.structures import triclinic
from torchmlip.ase import MLIPCalculator

THERMOSTAT = "velocity all create 300 1\ntimestep 0.0001\nfix heat all nvt temp 300 300 0.1\n"


@pytest.fixture
def direct(model_file):
    return model_file("leignn-direct")


@pytest.mark.parametrize("thermo", ["", "thermo_style custom step temp pe vol"])
def test_lammps_runs_with_a_thermostat_and_warns(direct, tmp_path, thermo):
    minimise = "unfix heat\nmin_style fire\nminimize 0 1e-3 2 2"
    script = f"{lammps_input(triclinic(), direct)}\n{THERMOSTAT}{thermo}\nrun 3\n{minimise}"
    printed = succeeded(run_lammps(tmp_path, script)).stdout
    assert "not conservative. Energy will drift" in printed
    assert ("nan" in printed) == (thermo == "")


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("fix 1 all npt temp 300 300 0.1 iso 0 0 1\nrun 1", "fix 1 (npt)"),
        ("fix 1 all box/relax iso 0\nminimize 0 0 1 1", "fix 1 (box/relax)"),
        ("compute s all stress/atom NULL\nrun 0", "compute s (stress/atom)"),
        ("compute p all pressure NULL virial\nrun 0", "compute p (pressure)"),
        ("thermo_style custom step press\nrun 0", "Remove press"),
        ("thermo_style custom step pxx\nrun 5 post no", "Remove press"),
        ("minimize 0 0 1 1", "min_style fire"),
    ],
)
def test_lammps_refuses(direct, tmp_path, lines, named):
    process = run_lammps(tmp_path, f"{lammps_input(triclinic(), direct)}\n{lines}")
    assert process.returncode != 0
    assert named in process.stdout.partition("ERROR")[2]


def test_ase_warns_and_gives_no_stress(direct, caplog):
    atoms = triclinic()
    with caplog.at_level(logging.WARNING):
        atoms.calc = MLIPCalculator(direct)
    assert "not conservative" in caplog.text
    assert atoms.get_forces().any()
    with pytest.raises(PropertyNotImplementedError, match="conservative"):
        atoms.get_stress()


def test_openmm_warns_and_refuses_a_barostat(direct, caplog):
    openmm = pytest.importorskip("openmm")
    from torchmlip.openmm import create_system

    def run(system):
        integrator = openmm.LangevinMiddleIntegrator(300, 1, 1e-4)
        context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
        context.setPositions(atoms.positions / 10)
        integrator.step(10)

    atoms = triclinic().repeat(2)
    with caplog.at_level(logging.WARNING):
        system = create_system(direct, topology_of(atoms), "pythonforce")
    assert "not conservative" in caplog.text
    run(system)
    system.addForce(openmm.MonteCarloBarostat(1, 300, 1))
    with pytest.raises(Exception, match="Remove the barostat"):
        run(system)
