import re
import sys

import numpy as np
import pytest
import torch
import torchmlip
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_input,
    lammps_results,
    pair_lines,
    run_lammps,
)
from support.models import STATISTICS, randomised
from support.programs import run, succeeded
from support.structures import ELEMENTS, corner, triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.build import export

pytest.importorskip("lammps")


def test_types_are_mapped_by_symbol(model_file, tmp_path):
    atoms = triclinic()
    stand_ins = atoms.copy()  # helium marks a second type of hydrogen
    stand_ins.symbols[0] = "He"
    job = (
        stand_ins,
        ["He", "O", "C", "H"],
        pair_lines(model_file(), ["H", "O", "C", "H"], "threads 2"),
    )
    found = lammps_results(tmp_path, [job])[0]
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), atoms))
    log = (tmp_path / "log.lammps").read_text()
    assert "types: 1=H 2=O 3=C 4=H" in log
    assert "threads: 2" in log


def test_a_model_cut_down_to_two_elements(model_file, tmp_path):
    torchmlip.deploy(model_file(), tmp_path / "cut.pt", elements=["O", "C"])
    atoms = triclinic()[triclinic().numbers > 1]
    found = lammps_results(tmp_path, [(atoms, ["C", "O"], pair_lines("cut.pt", ["C", "O"]))])[0]
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), atoms), 1e-6)


@pytest.mark.parametrize("case", ["pace", "contract"])
def test_float32_on_two_ranks(model_file, tmp_path, case):
    path = model_file(case, "float32")
    found = lammps_results(tmp_path, [(triclinic(), ELEMENTS, pair_lines(path, ELEMENTS))], 2)[0]
    assert_same_results(found, ase_results(MLIPCalculator(path), triclinic()), 1e-4)


def test_tiled_communication(model_file, tmp_path):
    lines = f"comm_style tiled\nbalance 0.5 rcb\n{pair_lines(model_file(), ELEMENTS)}"
    found = lammps_results(tmp_path, [(corner(), ELEMENTS, lines)], 3)[0]
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), corner()))


def test_direct_forces_are_passed_on_with_a_warning(tmp_path):
    export(
        randomised({"architecture": "contract", "direct": True}),
        tmp_path / "m.pt",
        "float64",
        ELEMENTS,
    )
    structures = [triclinic(), corner()]
    results = lammps_results(
        tmp_path, [(a, ELEMENTS, pair_lines("m.pt", ELEMENTS)) for a in structures], 4, stress=False
    )
    for atoms, found in zip(structures, results, strict=True):
        assert_same_results(found, ase_results(MLIPCalculator(tmp_path / "m.pt"), atoms))
    assert "not conservative" in (tmp_path / "log.lammps").read_text()


def test_dynamics_conserve_energy_on_any_number_of_ranks(model_file, tmp_path):
    script = f"""{lammps_input(triclinic().repeat((2, 1, 1)), model_file())}
neighbor 0.2 bin
velocity all create 3000 1 loop geom
fix nve all nve
timestep 0.000025
run 0
print "$(etotal:%.17g) $(pe:%.17g)" file energies
run 300
print "$(etotal:%.17g) $(pe:%.17g)" append energies
"""
    runs = []
    for ranks in (1, 2):
        succeeded(run_lammps(tmp_path, script, ranks))
        runs.append(np.loadtxt(tmp_path / "energies"))
    total_change, potential_change = np.abs(runs[0][1] - runs[0][0])
    assert total_change < 1e-3 * potential_change
    np.testing.assert_allclose(runs[1], runs[0], rtol=0, atol=1e-8)


def test_the_log_names_the_set_up_once_and_the_costs_of_a_run(model_file, tmp_path):
    script = lammps_input(triclinic(), model_file()) + "\nrun 2\nrun 2"
    printed = succeeded(run_lammps(tmp_path, script, 2)).stdout
    for part in ("(pace, float64, cutoff 4", "types: 1=H", "device: cpu", "threads:", "kernels:"):
        assert printed.count(part) == 1
    assert len(re.findall(r"model \S+ ms, halo .* 2 exchanges of [1-9]\d* kB", printed)) == 2


def test_missing_masses_are_set_and_given_ones_stay(lammps, model_file):
    script = lammps_input(triclinic(), model_file()).replace("mass * 1.0", "mass 1 2.014")
    lammps.commands_string(script + "\nvelocity all create 300 1\nrun 0")
    assert lammps.extract_atom("mass")[1:4] == [2.014, 12.011, 15.999]


def test_pair_style_again_keeps_the_coefficients(lammps, model_file):
    lammps.commands_string(lammps_input(triclinic(), model_file()) + "\nrun 0")
    whole, threads = lammps.get_thermo("pe"), torch.get_num_threads()
    lammps.commands_string("pair_style mlip threads 3 reference_energies no\nrun 0")
    references = 4 * sum(STATISTICS.reference_energies)
    assert lammps.get_thermo("pe") == pytest.approx(whole - references, abs=1e-9)
    assert torch.get_num_threads() == threads


def test_create_under_mpirun_with_mpi4py(model_file, tmp_path):
    pytest.importorskip("mpi4py")
    (tmp_path / "in.test").write_text(lammps_input(triclinic(), model_file("leignn")) + "\nrun 0")
    (tmp_path / "run.py").write_text("""
from mpi4py import MPI
from torchmlip.lammps import create

world = MPI.COMM_WORLD
for comm in (None, world, world.Split(world.rank)):
    lammps = create(["-screen", "none", "-log", "none"], comm)
    lammps.file("in.test")
    found = world.gather((lammps.extract_setting("world_size"), lammps.get_thermo("pe")))
    lammps.close()
    if world.rank == 0:
        print(*found[1])
""")
    printed = succeeded(run("mpirun", "-np", 2, sys.executable, "run.py", cwd=tmp_path)).stdout
    energy = torchmlip.load(model_file("leignn")).predict(triclinic())["energy"]
    expected = [[2, energy], [2, energy], [1, energy]]
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), expected, rtol=0, atol=1e-9)
