"""The tests of the kernels, the physics and the engines again, on two stand-in GPUs."""

import re
import sys

import pytest
import stand_in
from support.devices import needs_kernels
from support.programs import REPOSITORY, run, succeeded

pytestmark = needs_kernels
KERNELS = [
    f"tests/ops/test_{x}.py"
    for x in ("angles", "attention", "convolution", "linear", "message", "polynomial")
]
OF_DEFAULTS = ["-m", "not extended"]
IN_LAMMPS = [
    "tests/engines/test_lammps.py::test_types_are_mapped_by_symbol",
    "tests/engines/test_lammps.py::test_tiled_communication",
    "tests/engines/test_lammps.py::test_direct_forces_are_passed_on_with_a_warning",
    "tests/engines/test_lammps_outputs.py::test_hybrids",
    "tests/engines/test_lammps_outputs.py::test_a_committee_moves_by_its_mean_and_reports_its_spread",
]
# The arguments of pytest, whether torch has the GPUs too, and the fewest tests that must pass.
SUITES = {
    "kernels": ([*KERNELS, "-k", "equals_reference or alone or row or strided or few"], True, 30),
    "engine": (["tests/gpu/test_engine.py"], False, 30),
    "torch": (["tests/gpu/test_torch.py"], True, 12),
    "invariants": (["tests/physics/test_invariants.py", *OF_DEFAULTS], True, 100),
    "same everywhere": (["tests/physics/test_same_everywhere.py", *OF_DEFAULTS], True, 50),
    "lammps": (IN_LAMMPS, True, 6),
}


@pytest.mark.parametrize("name", SUITES)
def test_suite(name, tmp_path):
    arguments, with_torch, fewest = SUITES[name]
    gpus = "75 75" if name == "kernels" else "80 80"  # less shared memory makes smaller blocks
    variables = stand_in.environment(with_torch, report=tmp_path / "counts", gpus=gpus)
    options = ["-x", "-s", "-p", "no:cacheprovider", "--basetemp", tmp_path / "inner"]
    variables["TORCHMLIP_TEST_DEVICE"] = "cuda"
    command = [sys.executable, "-m", "pytest", *options, *arguments]
    process = succeeded(run(*command, cwd=REPOSITORY, env=variables, timeout=1800))
    assert int(re.findall(r"(\d+) passed", process.stdout)[-1]) >= fewest
    assert not re.search(
        "differs from its|cannot run on|passed over", process.stdout + process.stderr
    )
    assert any("launch convolution" in path.read_text() for path in tmp_path.glob("counts.*"))
