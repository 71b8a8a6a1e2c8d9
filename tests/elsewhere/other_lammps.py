"""`mlip build-plugin` for other builds of LAMMPS, and every architecture in each of them."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from support.engines import (
    ase_results,
    assert_same_results,
    lammps_input,
    lammps_results,
    pair_lines,
    run_lammps,
)
from support.models import DEFAULT_CASES, WITHOUT_PLAN
from support.programs import run, succeeded
from support.structures import ELEMENTS, corner, triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.lammps import plugin_folder

OWN_PROGRAMS = [*filter(None, os.environ.get("TORCHMLIP_TEST_LMP", "").split(os.pathsep))]


def assert_right_in(lmp, model_file, folder):
    built = succeeded(run("mlip", "build-plugin", lmp, "-o", folder / "plugin"))
    mpirun = shutil.which("mpirun", path=lmp.parent) or shutil.which("mpirun")
    launcher = [] if "with no MPI" in built.stderr else [mpirun, "-np", 3]
    variables = [f"LAMMPS_PLUGIN_PATH={folder / 'plugin'}"]
    variables += ["OMPI_ALLOW_RUN_AS_ROOT=1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"]
    variables += ["PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe"]
    cases = [(case, triclinic(), "") for case in [*DEFAULT_CASES, WITHOUT_PLAN]]
    cases.append(("pace", corner(), "comm_style tiled\nbalance 0.5 rcb\n"))
    jobs = [
        (atoms, ELEMENTS, start + pair_lines(model_file(case), ELEMENTS, style="torchmlip"))
        for case, atoms, start in cases
    ]
    results = lammps_results(folder, jobs, program=["env", *variables, *launcher, lmp])
    for (case, atoms, _), found in zip(cases, results, strict=True):
        assert_same_results(found, ase_results(MLIPCalculator(model_file(case)), atoms))
    return built.stderr


@pytest.mark.parametrize(
    ("package", "described"),
    [
        ("2025.07.22=cpu*openmpi*", "with Open MPI"),
        ("2025.07.22=cpu*nompi*", "with no MPI"),
        ("2024.08.29=cpu*openmpi*", "LAMMPS 29 Aug 2024"),
    ],
)
def test_from_conda_forge(from_conda_forge, package, described, model_file, tmp_path):
    lmp = from_conda_forge(f"lammps={package}") / "bin/lmp"
    assert described in assert_right_in(lmp, model_file, tmp_path)


def test_an_earlier_update_refuses_our_plugin(model_file, tmp_path):
    """It has the date of ours, and another layout of the class Pair."""
    succeeded(run(sys.executable, "-m", "venv", tmp_path / "venv"))
    succeeded(run(tmp_path / "venv/bin/pip", "install", "lammps[mpi]==2025.7.22.2.0"))
    lmp = tmp_path / "venv/bin/lmp"
    program = ["env", f"LAMMPS_PLUGIN_PATH={plugin_folder()}", lmp]
    refused = run_lammps(tmp_path, lammps_input(triclinic(), model_file()), program=program)
    assert "the headers of another update" in refused.stderr
    assert "Unrecognized pair style" in refused.stdout


@pytest.mark.parametrize("lmp", OWN_PROGRAMS)
def test_one_of_your_own(lmp, model_file, tmp_path):
    assert_right_in(Path(lmp), model_file, tmp_path)
