import importlib.util
import sys

import numpy as np
import pytest
from ase import Atoms
from support.engines import ase_results, assert_same_results, openmm_results, topology_of
from support.models import STATISTICS
from support.programs import REPOSITORY, run, succeeded
from support.structures import ethanol, triclinic
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator

openmm = pytest.importorskip("openmm")

from torchmlip.openmm import create_force, create_system  # noqa: E402

HAS_TORCHFORCE = importlib.util.find_spec("openmmtorch") is not None


@pytest.fixture(params=["pythonforce", "torchforce"])
def backend(request):
    if request.param == "torchforce":
        pytest.importorskip("openmmtorch")
    return request.param


def test_the_default_backend(model_file):
    force = create_force(model_file(), topology_of(ethanol()))
    assert type(force).__name__ == ("TorchForce" if HAS_TORCHFORCE else "PythonForce")
    assert not force.usesPeriodicBoundaryConditions()


def test_the_system_has_masses_and_the_box(model_file, backend):
    atoms = triclinic()
    system = create_system(model_file(), topology_of(atoms), backend)
    masses = [system.getParticleMass(i)._value for i in range(len(atoms))]
    np.testing.assert_allclose(masses, atoms.get_masses(), rtol=1e-3)
    box = [vector._value for vector in system.getDefaultPeriodicBoxVectors()]
    np.testing.assert_allclose(box, atoms.cell.array / 10)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_a_new_box_and_unwrapped_positions(model_file, backend, platform):
    atoms = triclinic()
    system = create_system(model_file(), topology_of(atoms), backend)
    atoms.set_cell(0.95 * atoms.cell, scale_atoms=True)
    expected = ase_results(MLIPCalculator(model_file()), atoms)
    atoms.positions[4] += 3 * atoms.cell[1]
    assert_same_results(openmm_results(system, atoms, platform), expected)


def test_a_subset_of_particles(model_file, backend):
    atoms, chosen = triclinic(), [7, 3, 11, 5]
    atoms.symbols[0] = "X"  # a particle without an element, outside the set
    system = openmm.System()
    for _ in atoms:
        system.addParticle(1.0)
    system.addForce(create_force(model_file(), topology_of(atoms), chosen, backend))
    found = openmm_results(system, atoms)
    assert not np.delete(found["forces"], chosen, 0).any()
    found["forces"] = found["forces"][chosen]
    assert_same_results(found, ase_results(MLIPCalculator(model_file()), atoms[chosen]))


def test_reference_energies_can_be_left_out(model_file):
    atoms = ethanol()
    energies = [
        openmm_results(
            create_system(model_file(), topology_of(atoms), reference_energies=flag), atoms
        )["energy"]
        for flag in (True, False)
    ]
    assert energies[0] - energies[1] == pytest.approx(
        np.dot([6, 2, 1], STATISTICS.reference_energies)
    )


def test_dynamics_conserve_energy(model_file, backend):
    integrator = openmm.VerletIntegrator(0.00005)
    system = create_system(model_file(), topology_of(triclinic()), backend)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(triclinic().positions / 10)
    before = context.getState(getEnergy=True).getPotentialEnergy()
    integrator.step(150)
    state = context.getState(getEnergy=True)
    assert (before - state.getPotentialEnergy()) / state.getKineticEnergy() == pytest.approx(
        1, abs=0.02
    )


def test_a_saved_system_needs_no_model_file(model_file, backend, tmp_path):
    copy = tmp_path / "model.pt"
    copy.write_bytes(model_file().read_bytes())
    system = create_system(copy, topology_of(ethanol()), backend)
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(system))
    copy.unlink()
    imports = "import torchmlip.openmm, openmmtorch" if backend == "torchforce" else ""
    script = f"""{imports}
import openmm
from support.engines import openmm_results
from support.structures import ethanol
system = openmm.XmlSerializer.deserialize(open("system.xml").read())
print(openmm_results(system, ethanol())["energy"])
"""
    process = run(
        sys.executable, "-c", script, cwd=tmp_path, env={"PYTHONPATH": str(REPOSITORY / "tests")}
    )
    assert float(succeeded(process).stdout) == pytest.approx(
        openmm_results(system, ethanol())["energy"], abs=1e-9
    )


def test_overlapping_atoms_are_an_error(model_file, backend):
    atoms = Atoms("CO")
    with pytest.raises(Exception, match="not finite"):
        openmm_results(create_system(model_file(), topology_of(atoms), backend), atoms)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("SiO2", {}, "does not know Si: its elements are H, C, O"),
        ("OX", {}, r"Particle 1 \(X of MOL\) has no element"),
        ("OH", {"atoms": [0, 2]}, "from 0 to 1"),
        ("OH", {"atoms": [0, 0]}, "at most once"),
        ("OH", {"backend": "torch"}, "not 'torch'"),
    ],
)
def test_mistakes_are_named(model_file, formula, arguments, message):
    with pytest.raises(MLIPError, match=message):
        create_force(model_file(), topology_of(Atoms(formula)), **arguments)


def test_asking_for_torchforce_without_openmm_torch(model_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "openmmtorch", None)
    with pytest.raises(MLIPError, match="needs openmm-torch"):
        create_force(model_file(), topology_of(ethanol()), backend="torchforce")
