import sys

import ase.io
import numpy as np
import pytest
import torchmlip
from support.programs import REPOSITORY, run, succeeded
from torchmlip.training.yaml_files import read_config, with_overrides

pytest.importorskip("openmm")
EXAMPLES = REPOSITORY / "examples"


def briefly_trained(frames, folder, epochs):
    ase.io.write(folder / "frames.xyz", frames)
    values = read_config(EXAMPLES / "water/pace.yaml") | {"data": {"train": folder / "frames.xyz"}}
    settings = ["model.channels=16", "model.cutoff=4", f"training.epochs={epochs}"]
    return torchmlip.train(with_overrides(values | {"output": folder / "run"}, settings)).model


@pytest.fixture(scope="module")
def water(real_data, tmp_path_factory):
    frames = ase.io.read(real_data / "water/train.xyz", "::3")
    return briefly_trained(frames, tmp_path_factory.mktemp("water"), 4)


@pytest.fixture(scope="module")
def peptides(real_data, tmp_path_factory):
    frames = ase.io.read(real_data / "spice-dipeptides/train.xyz", ":100")
    return briefly_trained(frames, tmp_path_factory.mktemp("peptides"), 3)


def reported(folder, script, *arguments):
    """The columns of OpenMM's reporter."""
    process = run(sys.executable, EXAMPLES / "openmm" / script, *arguments, cwd=folder)
    return np.loadtxt(succeeded(process).stdout.splitlines(), delimiter=",").T


@pytest.mark.parametrize("script", ["vacuum.py", "mixed.py"])
def test_a_molecule_stays_near_room_temperature(peptides, tmp_path, script):
    if script == "mixed.py":
        pytest.importorskip("openmmml")
    solute = EXAMPLES / "openmm/methylacetamide.pdb"
    steps, _, kelvin = reported(tmp_path, script, peptides, solute, 100)
    assert steps[-1] == 100
    assert 50 < kelvin.mean() < 700


def test_water_under_a_barostat(water, tmp_path):
    _, _, densities = reported(tmp_path, "barostat.py", water, 200)
    assert len(set(densities)) > 1
    assert 0.6 < densities[-1] < 1.3


def test_water_in_both_engines(water, real_data, tmp_path):
    pytest.importorskip("lammps")
    script = [sys.executable, EXAMPLES / "water/run_dynamics.py", "--picoseconds", 0.1]
    printed = succeeded(run(*script, water, real_data / "water/test.xyz", tmp_path)).stdout
    for engine in ("OpenMM", "LAMMPS"):
        assert f"{engine}: 0 O-H bonds broke" in printed
        assert f"{engine}: first O-O peak at 2." in printed
