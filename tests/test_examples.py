import re

import pytest
from support.programs import REPOSITORY, run, succeeded


def test_the_demo(tmp_path):
    pytest.importorskip("lammps")
    pytest.importorskip("openmm")
    folder = tmp_path / "with space"
    printed = succeeded(
        run("bash", REPOSITORY / "examples/silicon/demo.sh", folder, 0.15, 60)
    ).stdout
    differences = re.findall(r"(LAMMPS|OpenMM) forces differ from ASE's by at most (\S+)", printed)
    assert [float(value) < 1e-4 for _, value in differences] == [True, True]
    assert re.search(r"NVE at \d+ K for 0.06 ps: drift -?\d", printed)
    assert f"The report is {folder}/run/report.html" in printed
    assert (folder / "run/report.html").exists()
