import importlib.util
import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from support.engines import (
    ase_results,
    assert_same_results,
    openmm_context,
    openmm_results,
    results_in,
    topology_of,
)
from support.models import STATISTICS
from support.programs import REPOSITORY, run, succeeded
from support.structures import ethanol, packing, thin, triclinic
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


@pytest.fixture(params=["Reference", "CPU"])
def platform(request):
    return request.param


def context_of(system, integrator, atoms, platform):
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform))
    context.setPositions(atoms.positions / 10)
    return context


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


def test_a_new_box_and_unwrapped_positions(model_file, backend, platform):
    atoms = triclinic()
    system = create_system(model_file(), topology_of(atoms), backend)
    atoms.set_cell(0.95 * atoms.cell, scale_atoms=True)
    expected = ase_results(MLIPCalculator(model_file()), atoms)
    atoms.positions[4] += 3 * atoms.cell[1]
    assert_same_results(openmm_results(system, atoms, platform), expected)


@pytest.mark.parametrize("make", [thin, lambda: molecule("H2O")])
def test_all_images_count_and_units_are_converted(model_file, backend, platform, make):
    system = create_system(model_file(), topology_of(make()), backend)
    expected = ase_results(MLIPCalculator(model_file()), make())
    assert_same_results(openmm_results(system, make(), platform), expected)


def test_a_barostat_moves_the_box_that_the_model_sees(model_file, backend, platform):
    atoms = packing(12, [5.5, 5.5, 5.5])
    system = create_system(model_file(), topology_of(atoms), backend)
    system.addForce(openmm.MonteCarloBarostat(1e6, 300, 1))
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 1e-4)
    context = context_of(system, integrator, atoms, platform)
    integrator.step(30)
    state = context.getState(getPositions=True, getEnergy=True)
    atoms.cell = 10 * state.getPeriodicBoxVectors(asNumpy=True)._value
    atoms.positions = 10 * state.getPositions(asNumpy=True)._value
    assert atoms.get_volume() < 0.98 * 5.5**3
    expected = MLIPCalculator(model_file()).get_potential_energy(atoms)
    assert state.getPotentialEnergy()._value / 96.48533212331 == pytest.approx(expected, abs=1e-8)


def test_a_subset_across_a_face_among_four_site_water(model_file, backend, platform):
    atoms, chosen = Atoms(), [7, 3, 12]
    for corner in ([0.3, 4, 4], [19.2, 5, 5], [9, 9, 9], [19.5, 3, 3]):
        atoms += Atoms("OHHX", np.add(corner, [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.1, 0.1, 0]]))
    atoms.symbols[[3, 7]] = "CH"
    atoms.cell, atoms.pbc = [20, 20, 20], True
    system, springs = openmm.System(), openmm.CustomExternalForce("50 * y^2")
    system.setDefaultPeriodicBoxVectors(*atoms.cell.array / 10)
    for index, symbol in enumerate(atoms.symbols):
        system.addParticle(0.0 if symbol == "X" else 1.0)
        if symbol == "X":
            sites = (index - 3, index - 2, index - 1, 0.8, 0.1, 0.1)
            system.setVirtualSite(index, openmm.ThreeParticleAverageSite(*sites))
        else:
            springs.addParticle(index)
    system.addForce(springs)
    expected = openmm_results(system, atoms, platform)
    own = ase_results(MLIPCalculator(model_file()), atoms[chosen])
    expected["energy"] += own["energy"]
    expected["forces"][chosen] += own["forces"]
    assert np.abs(own["forces"]).min() > 1e-6  # each feels the others, through the face

    system.addForce(create_force(model_file(), topology_of(atoms), chosen, backend))
    assert_same_results(openmm_results(system, atoms, platform), expected, 1e-6)
    with pytest.raises(MLIPError, match=r"Particle 11 \(X of MOL\) has no element"):
        create_force(model_file(), topology_of(atoms), [7, 11], backend)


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
    context = context_of(system, integrator, triclinic(), "Reference")
    before = context.getState(getEnergy=True).getPotentialEnergy()
    integrator.step(150)
    state = context.getState(getEnergy=True)
    assert (before - state.getPotentialEnergy()) / state.getKineticEnergy() == pytest.approx(
        1, abs=0.02
    )


def test_a_saved_system_needs_no_model_file(model_file, backend, platform, tmp_path):
    copy = tmp_path / "model.pt"  # a small one, as OpenMM parses XML slowly
    copy.write_bytes(model_file("pace-both_boosters").read_bytes())
    system = create_system(copy, topology_of(ethanol()), backend)
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(system))
    copy.unlink()
    imports = "import torchmlip.openmm, openmmtorch" if backend == "torchforce" else ""
    script = f"""{imports}
import openmm
from support.engines import openmm_results
from support.structures import ethanol
system = openmm.XmlSerializer.deserialize(open("system.xml").read())
print(openmm_results(system, ethanol(), "{platform}")["energy"])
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


def test_a_broken_openmm_torch_gives_one_warning(model_file, tmp_path, monkeypatch, caplog):
    (tmp_path / "openmmtorch.py").write_text('raise ImportError("undefined symbol: _ZN3c10")')
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "openmmtorch", raising=False)
    for _ in range(2):
        assert isinstance(create_force(model_file(), topology_of(ethanol())), openmm.PythonForce)
    assert caplog.text.count("(undefined symbol: _ZN3c10), so PythonForce is used") == 1


def test_a_box_that_is_given_later(model_file, backend):
    def force_of(system):
        if backend == "pythonforce":
            return system.getForce(0)
        return sys.modules["openmmtorch"].TorchForce.cast(system.getForce(0))

    atoms, without_box = triclinic(), triclinic()
    without_box.pbc = False
    system = create_system(model_file(), topology_of(without_box), backend)
    force_of(system).setUsesPeriodicBoundaryConditions(True)
    system.setDefaultPeriodicBoxVectors(*atoms.cell.array / 10)
    expected = ase_results(MLIPCalculator(model_file()), atoms)
    assert_same_results(openmm_results(system, atoms), expected)
    system = create_system(model_file(), topology_of(atoms), backend)
    force_of(system).setUsesPeriodicBoundaryConditions(False)
    with pytest.raises(Exception, match="the force gets no box"):
        openmm_results(system, atoms)


def test_molecules_stay_whole_and_frameworks_free(model_file, backend):
    atoms = molecule("H2O", cell=[6, 6, 6], pbc=True) + molecule("H2O")
    atoms.positions[3:] += 3
    topology = topology_of(atoms)
    particles = list(topology.atoms())
    for first, second in [(0, 1), (0, 2), (3, 4), (3, 5)]:
        topology.addBond(particles[first], particles[second])
    context = openmm_context(create_system(model_file(), topology, backend))
    assert_same_results(
        results_in(context, atoms), ase_results(MLIPCalculator(model_file()), atoms)
    )
    wrapped = context.getState(getPositions=True, enforcePeriodicBox=True).getPositions(
        asNumpy=True
    )
    assert np.linalg.norm(wrapped._value[1:3] - wrapped._value[0], axis=1).max() < 0.1
    for first, second in [(0, 3), (1, 4), (2, 5), (1, 5)]:
        topology.addBond(particles[first], particles[second])
    assert len(openmm_context(create_system(model_file(), topology, backend)).getMolecules()) == 6


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_mabnet_runs_for_many_steps(backend, version):
    run = REPOSITORY / f"tests/release/format_{version}/mabnet"
    atoms, calculator = ase.io.read(run.parent / "probe.xyz"), MLIPCalculator(run / "model.pt")
    context = openmm_context(create_system(run / "model.pt", topology_of(atoms), backend))
    for step in range(4):
        atoms.rattle(0.05, seed=step)
        assert_same_results(results_in(context, atoms), ase_results(calculator, atoms), 1e-3)
