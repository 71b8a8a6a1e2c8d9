import json
import os

import pytest
from support.devices import needs_no_gpu
from support.programs import PATH, run, succeeded
from torchmlip.cli import doctor

pytest.importorskip("lammps")


def program(folder, name, body):
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)


def test_this_installation_is_healthy():
    report = json.loads(succeeded(run("mlip", "doctor", "--json")).stdout)
    working = {finding["name"] for finding in report["findings"] if finding["status"] == "ok"}
    assert report["healthy"]
    assert working >= {"torch", "kernels", "LAMMPS", "MPI"}


def test_wrong_variables_are_found(tmp_path):
    env = {"TORCHMLIP_ISA": "neon", "OMP_NUM_THREADS": "999", "TORCHMLIP_TORCH_DIR": str(tmp_path)}
    process = run("mlip", "doctor", env=env)
    assert process.returncode == 1
    assert "Traceback" not in process.stdout + process.stderr
    for fix in ("Unset TORCHMLIP_ISA", "Set it to a number from 1", "Unset TORCHMLIP_TORCH_DIR"):
        assert fix in process.stdout


@pytest.mark.parametrize(
    ("name", "body", "found"),
    [
        ("mpirun", 'shift 2; "$@"; "$@"', "starts separate copies of lmp"),
        ("lmp", "echo \"ERROR: Unrecognized pair style 'torchmlip'\"; exit 1", "Unrecognized pair"),
    ],
)
def test_a_foreign_program_first_on_the_path_is_found(tmp_path, monkeypatch, name, body, found):
    program(tmp_path, name, body)
    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), PATH]))
    (problem,) = (finding for finding in doctor.examine_lammps() if finding.status == "problem")
    assert found in problem.found
    assert "first on PATH" in problem.fix


def test_another_torch_is_found(monkeypatch):
    monkeypatch.setattr(doctor, "installed", lambda _: "2.1.0+cpu")
    (problem,) = doctor.examine_torch()
    assert problem.status == "problem"
    assert "and not 2.1.0+cpu. Run: pip install 'torch==2." in problem.fix


@needs_no_gpu
def test_trying_a_gpu_that_is_not_there():
    process = run("mlip", "doctor", "--gpu")
    assert process.returncode == 1
    assert process.stderr.startswith("Error: There is no usable GPU")
