"""`mlip-deploy openmm`. `make test-torchforce` runs the tests that need openmm-torch."""

import sys

import ase.io
import numpy as np
import pytest
import torch
from support.engines import (
    TOTALS_ONLY,
    Partial,
    ase_results,
    assert_same_results,
    openmm_results,
    topology_of,
)
from support.programs import run, succeeded
from support.structures import ethanol, packing
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator
from torchmlip.data.units import KILOJOULE_PER_MOLE
from torchmlip.deployment import torchscript
from torchmlip.deployment.torchforce_file import write_torchforce_file

openmm = pytest.importorskip("openmm")
app = pytest.importorskip("openmm.app")


def box():
    return packing(12, [5.5, 6.0, 6.5])


def write_pdb(atoms, path):
    topology = topology_of(atoms)
    for atom in topology.atoms():
        atom.name += str(atom.index)  # a reader drops a second atom of one name
    with path.open("w") as file:
        app.PDBFile.writeFile(topology, atoms.positions, file)
    return path


def written(model, atoms, folder, portable=False):
    write_torchforce_file(model, write_pdb(atoms, folder / "a.pdb"), folder / "a.pt", portable)
    return folder / "a.pt"


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@pytest.mark.parametrize(("make", "portable"), [(ethanol, False), (box, False), (box, True)])
def test_a_plain_torchforce_equals_ase(model_file, tmp_path, make, portable, platform):
    openmmtorch = pytest.importorskip("openmmtorch")
    atoms, system = make(), openmm.System()
    for _ in atoms:
        system.addParticle(1.0)
    force = openmmtorch.TorchForce(str(written(model_file(), atoms, tmp_path, portable)))
    force.setUsesPeriodicBoundaryConditions(bool(atoms.pbc.all()))
    system.addForce(force)
    expected = ase_results(MLIPCalculator(model_file()), atoms)
    assert_same_results(openmm_results(system, atoms, platform), expected, 1e-8)


STOCK_TORCH = """
import sys, torch
positions = torch.load("positions.pt").requires_grad_()
energy = torch.jit.freeze(torch.jit.load("a.pt"))(positions)  # as TorchForce does
energy.backward()
assert "torchmlip" not in sys.modules
print(energy.item(), *positions.grad.flatten().tolist())
"""


def test_the_portable_file_needs_nothing_of_ours(model_file, tmp_path):
    write_pdb(ethanol(), tmp_path / "a.pdb")
    command = ["mlip-deploy", "openmm", model_file(), "a.pdb", "-o", "a.pt", "--portable"]
    printed = succeeded(run(*command, cwd=tmp_path)).stdout
    assert "TorchForce('a.pt')" in printed
    assert "import" not in printed
    torch.save(torch.tensor(ethanol().positions / 10), tmp_path / "positions.pt")
    printed = succeeded(run(sys.executable, "-c", STOCK_TORCH, cwd=tmp_path)).stdout
    numbers = np.array(printed.split(), float) * KILOJOULE_PER_MOLE
    found = Partial(TOTALS_ONLY, energy=numbers[0], forces=-numbers[1:].reshape(-1, 3) / 10)
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), ethanol()), 1e-8)


def test_a_missing_box_or_another_topology_is_refused(model_file, tmp_path):
    module = torchscript.from_bytes(written(model_file(), box(), tmp_path).read_bytes())
    positions = torch.tensor(box().positions / 10)
    with pytest.raises(torch.jit.Error, match="setUsesPeriodicBoundaryConditions"):
        module(positions)
    with pytest.raises(torch.jit.Error, match="another number of particles"):
        module(positions.repeat(2, 1), torch.eye(3))


@pytest.mark.parametrize(
    ("text", "output", "message"),
    [("words", "a.pt", "finds no atoms in"), ("", "a.pt", "no atoms"), ("", "a.pdb", "an input")],
)
def test_bad_files_are_explained(model_file, tmp_path, text, output, message):
    (tmp_path / "a.pdb").write_text(text)
    with pytest.raises(MLIPError, match=message):
        write_torchforce_file(model_file(), tmp_path / "a.pdb", tmp_path / output, False)


def test_atoms_that_openmm_would_drop_are_refused(model_file, tmp_path):
    ase.io.write(tmp_path / "a.pdb", ethanol())  # which names each atom after its element
    with pytest.raises(MLIPError, match="share a name"):
        write_torchforce_file(model_file(), tmp_path / "a.pdb", tmp_path / "a.pt", False)
