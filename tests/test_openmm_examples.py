import re
import sys

import ase.io
import numpy as np
import pytest
import torchmlip
from support.programs import REPOSITORY, run, succeeded
from torchmlip.training.yaml_files import read_config, with_overrides

openmm = pytest.importorskip("openmm")
pytest.importorskip("openmm.app")

from torchmlip.openmm import create_system  # noqa: E402

EXAMPLES = REPOSITORY / "examples"
SOLUTE = EXAMPLES / "openmm/methylacetamide.pdb"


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


@pytest.mark.parametrize(
    ("script", "coldest", "hottest"), [("vacuum.py", 100, 450), ("mixed.py", 150, 300)]
)
def test_a_molecule_stays_near_room_temperature(peptides, tmp_path, script, coldest, hottest):
    """From a minimum, half of the starting 300 K goes into the potential energy at first."""
    if script == "mixed.py":
        pytest.importorskip("openmmml")
    steps, energies, kelvin = reported(tmp_path, script, peptides, SOLUTE, 100)
    assert steps[-1] == 100
    assert coldest < kelvin.mean() < hottest
    if script == "vacuum.py":  # in kJ/mol: its bonds hold about 4,900, and kT is 2.5
        assert energies.mean() == pytest.approx(-4900, rel=0.1)
        assert 1 < energies.std() < 15


def test_that_molecule_keeps_its_bonds(peptides):
    pdb = openmm.app.PDBFile(str(SOLUTE))
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.0005)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(create_system(peptides, pdb.topology), integrator)
    context.setPositions(pdb.positions)
    integrator.step(600)
    before = pdb.getPositions(asNumpy=True)._value
    after = context.getState(getPositions=True).getPositions(asNumpy=True)._value
    first, second = np.transpose([(a.index, b.index) for a, b in pdb.topology.bonds()])
    lengths = [10 * np.linalg.norm(x[first] - x[second], axis=1) for x in (before, after)]
    np.testing.assert_allclose(*lengths, atol=0.15)


def test_water_under_a_barostat(water, tmp_path):
    _, kelvin, densities = reported(tmp_path, "barostat.py", water, 200)
    assert len(set(densities)) > 1
    assert 0.78 < densities[-1] < 0.98  # from 0.88, in a tenth of a picosecond
    assert 350 < kelvin[-5:].mean() < 620  # the start's strain has become heat


def test_water_in_both_engines(water, real_data, tmp_path):
    pytest.importorskip("lammps")
    script = [sys.executable, EXAMPLES / "water/run_dynamics.py", "--picoseconds", 0.1]
    printed = succeeded(run(*script, water, real_data / "water/test.xyz", tmp_path)).stdout
    for engine in ("OpenMM", "LAMMPS"):
        longest = re.search(rf"{engine}: 0 O-H bonds broke; the longest was (\S+)", printed)[1]
        peak = re.search(rf"{engine}: first O-O peak at (\S+) Å, height (\S+)", printed)
        assert 1.02 < float(longest) < 1.22
        assert float(peak[1]) == pytest.approx(2.75, abs=0.12)  # as in the DFT frames
        assert float(peak[2]) == pytest.approx(2.9, abs=0.8)
