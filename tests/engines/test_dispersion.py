"""A model plus D3 is the same in all engines, and the input that `mlip-deploy lammps` writes."""

import runpy

import ase.io
import numpy as np
import pytest
import torchmlip
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.mixing import SumCalculator
from support.engines import LAMMPS_BAR, VOIGT, openmm_results, run_lammps, topology_of
from support.programs import REPOSITORY, run, succeeded
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.lammps_input import write_lammps_input

RESULTS = """
write_dump all custom forces.dump id fx fy fz modify sort id format float %.17g
print "$(pe:%.17g) {}" file totals
""".format(" ".join(f"$(c_virial[{k}]:%.17g)" for k in range(1, 7)))


def water():
    atoms = Atoms(cell=[6.2, 6.2, 6.2], pbc=True)
    for index, corner in enumerate(np.ndindex(2, 2, 2)):
        one = molecule("H2O")
        one.euler_rotate(50 * index, 35 * index, 20 * index)
        one.translate(3.1 * np.array(corner) + 1.5)
        atoms += one
    return atoms


def graphite():
    sites = [[0, 0, 0.25], [1 / 3, 2 / 3, 0.25], [0, 0, 0.75], [2 / 3, 1 / 3, 0.75]]
    cell = [2.46, 2.46, 6.7, 90, 90, 120]
    atoms = Atoms("C4", scaled_positions=sites, cell=cell, pbc=True).repeat((2, 2, 1))
    atoms.rattle(0.05, seed=0)
    return atoms


def in_lammps(folder, ranks=1):
    """Of the input `in.md`, before its first step."""
    start, _, _ = (folder / "in.md").read_text().rpartition("run ")
    virial = "compute virial all pressure NULL virial\nthermo_style custom pe c_virial[*]\nrun 0"
    succeeded(run_lammps(folder, start + virial + RESULTS, ranks))
    energy, *pressure = np.loadtxt(folder / "totals")
    forces = np.loadtxt(folder / "forces.dump", skiprows=9)[:, 1:]
    return energy, forces, -np.array(pressure)[VOIGT] * LAMMPS_BAR


@pytest.mark.parametrize("make", [water, graphite])
def test_the_engines_agree_with_d3(model_file, tmp_path, make):
    dftd3 = pytest.importorskip("dftd3.ase")
    example = runpy.run_path(REPOSITORY / "examples/openmm/dispersion.py")
    model = model_file("nequip")
    ase.io.write(tmp_path / "start.xyz", make())
    atoms = ase.io.read(tmp_path / "start.xyz")
    d3 = dftd3.DFTD3(method="pbe", damping="d3bj", realspace_cutoff={"disp2": 20.0, "cn": 15.0})
    atoms.calc = SumCalculator([MLIPCalculator(model), d3])
    assert d3.get_potential_energy(atoms) < -0.02 * len(atoms)

    options = ["-o", "in.md", "--d3"]
    succeeded(run("mlip-deploy", "lammps", model, "start.xyz", *options, cwd=tmp_path))
    energy, forces, stress = in_lammps(tmp_path, ranks=2)
    system = example["create_system"](model, topology_of(atoms))
    system.addForce(example["d3_force"](topology_of(atoms)))
    for found in ({"energy": energy, "forces": forces}, openmm_results(system, atoms)):
        assert found["energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-6 * len(atoms))
        np.testing.assert_allclose(found["forces"], atoms.get_forces(), atol=1e-6)
    np.testing.assert_allclose(stress, atoms.get_stress(), atol=1e-6)


def test_the_openmm_example_runs(model_file, tmp_path):
    pytest.importorskip("dftd3")
    app, atoms = pytest.importorskip("openmm.app"), water()
    with (tmp_path / "water.pdb").open("w") as file:
        app.PDBFile.writeFile(topology_of(atoms), atoms.positions, file)
    script = REPOSITORY / "examples/openmm/dispersion.py"
    process = succeeded(run("python", script, model_file("nequip"), tmp_path / "water.pdb", 2))
    assert np.isfinite(np.loadtxt(process.stdout.splitlines(), delimiter=",")).sum() == 6


@pytest.mark.parametrize("periodic", [(False, False, False), (True, True, False)])
def test_open_directions_and_odd_paths(model_file, tmp_path, periodic):
    model = tmp_path / "it's #1 $HOME ${x}.pt"
    model.symlink_to(model_file("nequip"))
    atoms = water()
    atoms.pbc = periodic
    ase.io.write(tmp_path / "start.xyz", atoms)
    write_lammps_input(model, tmp_path / "start.xyz", tmp_path / "in.md", 1, 300.0, False)
    energy, forces, _ = in_lammps(tmp_path)
    expected = torchmlip.load(model).predict(ase.io.read(tmp_path / "start.xyz"))
    assert energy == pytest.approx(expected["energy"], abs=1e-7)
    np.testing.assert_allclose(forces, expected["forces"], atol=1e-7)


PARTLY_OCCUPIED = """data_x
_cell_length_a 3
_cell_length_b 3
_cell_length_c 3
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P 1'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
C1 0 0 0 1
O1 0.5 0.5 0.5 0.6
"""


def test_mistakes_are_explained(model_file, tmp_path):
    def write(structure, script="in.md", temperature=300.0):
        paths = tmp_path / structure, tmp_path / script
        write_lammps_input(model_file("nequip"), *paths, 1, temperature, False)

    (tmp_path / "partial.cif").write_text(PARTLY_OCCUPIED)
    ase.io.write(tmp_path / "silicon.cif", bulk("Si"))
    ase.io.write(tmp_path / "diamond.cif", bulk("C"))
    for arguments, message in [
        (["partial.cif"], r"partly occupied \(O 0.6\)"),
        (["silicon.cif"], "does not know Si"),
        (["diamond.cif", "diamond.cif"], "diamond.cif"),
        (["diamond.cif", 'in."md'], "cannot name"),
        (["diamond.cif", "in.md", -1.0], "above 0 K"),
    ]:
        with pytest.raises(MLIPError, match=message):
            write(*arguments)
    assert not list(tmp_path.glob("in.*"))
