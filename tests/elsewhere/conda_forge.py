"""The steps for conda of docs/installation.md, and the tests of OpenMM with its TorchForce."""

import json
import re

from support.programs import run, succeeded


def test_the_environment_builds_trains_and_runs_both_engines(from_conda_forge, clone, tmp_path):
    prefix = from_conda_forge("-f", clone / "environment.yml")

    def inside(*command, cwd=clone):
        variables = {"LAMMPS_PLUGIN_PATH": str(tmp_path / "plugin"), "PYTHONPATH": ""}
        variables |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        words = ["micromamba", "run", "-p", prefix, *command]
        return succeeded(run(*words, cwd=cwd, env=variables, timeout=3600)).stdout

    inside("pip", "install", "--no-build-isolation", ".")
    inside("mlip", "build-plugin", "lmp", "-o", tmp_path / "plugin")
    findings = json.loads(inside("mlip", "doctor", "--json"))["findings"]
    working = {finding["name"] for finding in findings if finding["status"] == "ok"}
    assert working >= {"kernels", "LAMMPS", "MPI", "mpi4py", "OpenMM", "TorchForce"}

    inside("pip", "install", "pytest", "hypothesis")
    tests = ["tests/training/test_training.py", "tests/engines/test_torchforce_file.py"]
    tests += ["tests/physics/test_same_everywhere.py::test_openmm_equals_ase"]
    summary = inside("python", "-m", "pytest", "-v", "-m", "not extended", *tests)
    assert re.search(r"test_openmm_equals_ase\[.*torchforce.*\] PASSED", summary)
